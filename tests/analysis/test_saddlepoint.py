from dataclasses import replace
from functools import partial, reduce
from itertools import product
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import binom

import jaxdet as jd
from jaxdet.numerics.counting import count_law, window_for
from tests.support import (
    THRESHOLDS,
    assert_finite,
    assert_gradient,
    assert_rate,
    brief_jit,
    honest,
    scenario,
    small_network,
)


def saddlepoint(detector, truth):
    return jd.predict(detector, truth, method="saddlepoint")


@pytest.mark.parametrize(
    ("bits", "tolerance", "precision"),
    [(1, 0.05, "float32"), (2, 0.01, "float32"), (1, 0.05, "float64")],
    indirect=["precision"],
)
def test_follows_the_exact_figures_into_the_tail(bits, tolerance, precision):
    for pfa in (0.05, 1e-3, 1e-6, 1e-9, 1e-11):
        arguments = jd.LMPT(pfa), honest(bits)
        exact = jd.predict(*arguments, method="exact")
        np.testing.assert_allclose(saddlepoint(*arguments), exact, rtol=tolerance)


def test_is_smooth_through_the_mean_under_vmap_and_grad():
    def pf(pfa):
        return saddlepoint(jd.LMPT(pfa), honest()).pf

    pfa = np.sort(0.5 + np.outer([-1, 1], [0, 1e-7, 1e-5, 1e-3, 0.1, 0.124, 0.125, 0.2]).ravel())
    values, slopes = brief_jit(jax.vmap(jax.value_and_grad(pf)))(pfa)
    np.testing.assert_allclose(values, jd.roc(jd.LMPT(0.5), honest(), pfa, method="exact").pf, 0.01)
    assert np.ptp(slopes[4:12]) < 1e-3
    np.testing.assert_allclose(slopes, 1, atol=0.05)


def test_unequal_sensors_agree_with_simulation():
    truth = jd.Scenario(small_network(unequal=True), 0.2, jd.FlipAttack(0.3, 0.2))
    detector, trials = jd.LRT(1e-3, sparsity=0.2, attack=truth.attack), 10**6
    result, predicted = (
        jd.simulate(jax.random.key(0), detector, truth, trials=trials),
        saddlepoint(detector, truth),
    )
    assert_rate(result.false_alarms, trials, predicted.pf)
    assert_rate(result.detections, trials, predicted.pd)


def test_gradients_through_the_calibration_match_finite_differences(x64):
    pair = jd.LMPT(1e-3, calibration="saddlepoint"), scenario(flip_prob=0.05)
    assert_gradient(lambda pair: saddlepoint(*pair).pe, pair)


def test_gradients_are_finite_at_the_edges():
    gradient = brief_jit(jax.value_and_grad(lambda d, s: saddlepoint(d, s).pe, (0, 1)))
    for thresholds in ([-1, 1, 1], [-8, 0, 8], [8, 8.5, 9], [-40, 1, 40], [0, 0, 0]):
        for x in (0.0, 0.75, 1.0):
            truth = jd.Scenario(small_network(thresholds=thresholds), 0.05, jd.FlipAttack(1, x))
            assert_finite(gradient(jd.LRT(1e-3, sparsity=0.05, attack=truth.attack), truth))


def test_calibration_delivers_the_pfa_asked_for():
    detector = jd.LMPT(1e-6, calibration="saddlepoint")
    assert float(jd.predict(detector, honest(), method="exact").pf) == pytest.approx(1e-6, rel=0.05)


def test_calibration_on_a_lattice_takes_the_step_below():
    pfa, truth = np.array([0.9, 0.5, 0.05, 1e-3, 1e-6]), honest(1)
    pf = jd.roc(jd.LMPT(0.5, calibration="saddlepoint"), truth, pfa, method="exact").pf
    assert np.all((pfa / 4 < pf) & (pf <= pfa))
    few = replace(truth, network=replace(truth.network, n_sensors=3))
    assert jd.predict(jd.LMPT(1e-6, calibration="saddlepoint"), few, method="exact").pf == 0


def test_estimated_weights_are_refused():
    with pytest.raises(ValueError, match=r"fixed weights.*GLRTRS.*method='exact'"):
        saddlepoint(jd.GLRTRS(0.1), scenario())


def resized(n_sensors, n_reference, flip_prob=0.5, **options):
    network = replace(scenario().network, n_sensors=n_sensors, n_reference=n_reference, **options)
    return jd.Scenario(network, 0.05, jd.FlipAttack(0.3, flip_prob))


@pytest.mark.parametrize("sizes", [(280, 80), (220, 20), (500, 100)])
def test_lmptrs_is_within_half_a_percent_of_exact(sizes):
    for flip_prob, pfa in product((0.0, 0.1, 0.5, 1.0), (0.05, 1e-3)):
        arguments = jd.LMPTRS(pfa), resized(*sizes, flip_prob)
        exact = jd.predict(*arguments, method="exact")
        np.testing.assert_allclose(saddlepoint(*arguments), exact, rtol=0.005)


@pytest.mark.parametrize(
    "truth",
    [
        replace(
            resized(280, 80, link=jd.bit_errors(2, 0.05)),
            attack=jd.InformedAttack(0.1, [[0.5, 0.5, 0, 0], [0, 0, 0.1, 0.9]]),
        ),
        resized(3200, 3000),
    ],
    ids=["informed, over a link", "window"],
)
def test_lmptrs_follows_the_exact_figures_in_other_scenarios(truth):
    exact = jd.predict(jd.LMPTRS(0.01), truth, method="exact")
    np.testing.assert_allclose(saddlepoint(jd.LMPTRS(0.01), truth), exact, rtol=0.005)


def test_lmptrs_has_the_gradients_of_the_exact_rates_without_flips_too():
    def predicted(method, point):
        rates = jd.predict(
            jd.LMPTRS(0.05), resized(280, 80, point[3], thresholds=point[:3]), method=method
        )
        return jnp.array([rates.pf, rates.pd])

    jacobian = brief_jit(jax.jacobian(partial(predicted, "saddlepoint")))
    # The exact rates' central differences, from an independent program.
    table = [[-0.052, 0.038, -0.001, 0.045], [0.027, 0.003, -0.031, -0.254]]
    np.testing.assert_allclose(jacobian(np.array([*THRESHOLDS[2], 0.5])), table, atol=0.015)
    # The exact rates are polynomials in flip_prob, so a short one-sided difference will do.
    at = [np.float64(predicted("exact", np.array([*THRESHOLDS[2], x]))) for x in (0, 1e-3, 2e-3)]
    at_0 = jacobian(np.array([*THRESHOLDS[2], 0.0]))
    assert_finite(at_0)
    np.testing.assert_allclose(at_0[:, 3], np.dot([-3, 4, -1], at) / 2e-3, rtol=0.02)


def test_lmptrs_on_unequal_sensors_and_references_agrees_with_simulation():
    network = resized(380, 80, gain=np.linspace(0.3, 2, 380), reference_offset=0.1).network
    truth, trials = jd.Scenario(network, 0.05, jd.FlipAttack(0.3, 0.2)), 200_000
    result = jd.simulate(jax.random.key(0), jd.LMPTRS(0.05), truth, trials=trials)
    predicted = saddlepoint(jd.LMPTRS(0.05), truth)
    assert_rate(np.array([result.false_alarms, result.detections]), trials, predicted[:2])


@pytest.mark.parametrize("chance", [0.0, 0.3, 0.999, 1.0])
@pytest.mark.parametrize("unequal", [False, True])
def test_the_references_count_has_scipys_law_and_the_slope_of_its_mean(unequal, chance):
    n = 700
    chances = chance ** np.linspace(0.5, 2, n) if unequal else np.array([chance])
    law, slope = _law_and_slope(np.stack([chances, 1 - chances]), 1.0 if unequal else float(n))
    whole = reduce(np.convolve, np.resize(np.column_stack([1 - chances, chances]), (n, 2)))
    assert len(law.counts) < n
    found = np.bincount(np.int64(law.counts), law.masses, n + 1)
    np.testing.assert_allclose(found, whole, rtol=2e-3, atol=1e-22)
    assert slope == pytest.approx(n, rel=1e-3)


@jax.jit
def _law_and_slope(chances, each):
    def mean(shift):
        law = count_law(chances + shift * jnp.array([[1], [-1]]), each, window_for(700))
        return law.counts @ law.masses, law

    return jax.grad(mean, has_aux=True)(0.0)[::-1]


class TopWords(NamedTuple):
    limit: float

    def init(self, network):
        return ()

    def linear_test(self, network, counts, sparsity):
        return jd.LinearTest(jnp.eye(4)[3], self.limit, deviant_weight=-1.0)

    def decide(self, network, state, counts):
        return state, self.linear_test(network, counts, 0.0).decide(counts)


def test_a_tie_with_the_threshold_is_no_alarm():
    truth, deviant = scenario(), np.arange(81)
    tops = [float(jd.report_pmf(truth.network, p, truth.attack)[3]) for p in (0.0, 0.05)]
    for limit in np.arange(-4.0, 12):
        # 200 ordinary sensors, and 80 references of which 0.3 * 0.5 flip.
        pf, pd = (binom.pmf(deviant, 80, 0.15) @ binom.sf(limit + deviant, 200, p) for p in tops)
        expected = pf, pd, (pf + 1 - pd) / 2
        np.testing.assert_allclose(saddlepoint(TopWords(limit), truth), expected, rtol=0.005)
    exact = jd.predict(TopWords(limit), truth, method="exact")
    np.testing.assert_allclose(exact, expected, rtol=0.005)
