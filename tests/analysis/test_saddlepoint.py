from dataclasses import replace

import jax
import numpy as np
import pytest

import jaxdet as jd
from tests.support import (
    assert_finite,
    assert_gradient,
    assert_rate,
    honest,
    scenario,
    small_network,
)


def saddlepoint(detector, truth):
    return jd.predict(detector, truth, method="saddlepoint")


@pytest.mark.parametrize(("bits", "tolerance"), [(1, 0.05), (2, 0.01)])
def test_follows_the_exact_figures_into_the_tail(bits, tolerance, precision):
    for pfa in (0.05, 1e-3, 1e-6, 1e-9, 1e-11):
        arguments = jd.LMPT(pfa), honest(bits)
        exact = jd.predict(*arguments, method="exact")
        np.testing.assert_allclose(saddlepoint(*arguments), exact, rtol=tolerance)


def test_is_smooth_through_the_mean_under_vmap_and_grad():
    def pf(pfa):
        return saddlepoint(jd.LMPT(pfa), honest()).pf

    pfa = np.sort(0.5 + np.outer([-1, 1], [0, 1e-7, 1e-5, 1e-3, 0.1, 0.124, 0.125, 0.2]).ravel())
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(pf)))(pfa)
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


@pytest.mark.slow
def test_gradients_through_the_calibration_match_finite_differences(x64):
    pair = jd.LMPT(1e-3, calibration="saddlepoint"), scenario(flip_prob=0.05)
    assert_gradient(lambda pair: saddlepoint(*pair).pe, pair)


def test_gradients_are_finite_at_the_edges():
    gradient = jax.jit(jax.value_and_grad(lambda d, s: saddlepoint(d, s).pe, (0, 1)))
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
    with pytest.raises(ValueError, match=r"fixed weights.*LMPTRS.*method='exact'"):
        saddlepoint(jd.LMPTRS(0.1), scenario())
