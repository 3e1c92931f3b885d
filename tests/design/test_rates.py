"""Optimising a detector's rates: saturation, lattices, limits on Pf, and Monte Carlo."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats

import jaxdet as jd
from tests.support import SIGMAS, THRESHOLDS

KEY = jax.random.key(0)
ONE_BIT = jd.Network([0.5], 280, signal_var=5.0)
FLIPS = jd.FlipAttack(0.1, 0.5)
NOISY = jd.Objective("pd", jd.LMPT(0.05), sparsity=0.05, method="monte_carlo")


def test_a_saturated_pd_does_not_hide_the_worst_attack():
    network = jd.Network(THRESHOLDS[2], 2800, signal_var=5.0)
    objective = jd.Objective("pd", jd.LMPT(0.05), sparsity=0.05)
    obvious = objective(network, jd.ChannelAttack(0.3, np.eye(4)[[1] * 4]))
    # A single start is random, and saturated.
    worst = jd.optimize_attack(KEY, network, 0.3, objective=objective, starts=1)
    assert worst.converged
    assert worst.value <= 1.01 * obvious < 5e-4


def test_a_flat_objective_is_reported():
    best = jd.optimize_thresholds(
        KEY, ONE_BIT, objective=lambda n, a: jnp.tanh(50 + n.thresholds[0])
    )
    assert (best.converged, "flat" in best.message) == (False, True)


def one_bit_pd(edges):
    """The Pd of one bit from 280 sensors at the Gaussian level for 0.05, from binomial tails."""
    null, there = stats.norm.sf(edges), stats.norm.sf(edges / np.sqrt(1.25))
    count = np.floor(280 * null + stats.norm.isf(0.05) * np.sqrt(280 * null * (1 - null)))
    return stats.binom.sf(count, 280, there)


def test_one_bit_reaches_the_top_of_the_sawtooth():
    objective = jd.Objective("pd", jd.LMPT(0.05), sparsity=0.05, method="saddlepoint")
    best = jd.optimize_thresholds(KEY, ONE_BIT, objective=objective)
    top = one_bit_pd(np.linspace(0.5, 2.5, 20_000)).max()
    assert best.converged
    assert float(best.value) == pytest.approx(top, rel=0.01)
    assert float(objective(best.network, None)) == pytest.approx(float(best.value), rel=1e-4)


def test_a_limit_on_pf_is_met_by_tuning_pfa_or_reported():
    objective = jd.Objective("pd", jd.LMPT(0.05), sparsity=0.05)
    best = jd.optimize_thresholds(KEY, ONE_BIT, FLIPS, objective=objective, max_pf=0.02, tune="pfa")
    edges = np.linspace(0, 3, 3000)
    null, there = (0.05 + 0.9 * stats.norm.sf(edges / np.sqrt(v)) for v in (1, 1.25))
    gap = np.sqrt(280) * (there - null) - stats.norm.isf(0.02) * np.sqrt(null * (1 - null))
    assert best.converged
    assert float(best.value) == pytest.approx(
        stats.norm.cdf(gap / np.sqrt(there * (1 - there))).max(), rel=2e-3
    )
    assert 0.0199 < jd.predict(best.detector, jd.Scenario(best.network, 0.05, FLIPS)).pf <= 0.02
    stuck = jd.optimize_thresholds(
        KEY,
        ONE_BIT,
        objective=replace(objective, figure="pf"),
        max_pf=0.01,
        steps=5,
        optimizer=optax.sgd(0.0),
        starts=1,
    )
    assert (stuck.converged, "max_pf is not met" in stuck.message) == (False, True)


def test_monte_carlo_tunes_for_a_delivered_pf():
    network = jd.Network([-0.5, 0.0, 0.5], 280, n_reference=80, signal_var=5.0)
    objective = replace(NOISY, detector=jd.LMPTRS(0.05))
    best = jd.optimize_thresholds(
        KEY, network, FLIPS, objective=objective, max_pf=0.05, tune=["pfa"], steps=100, starts=2
    )
    truth = jd.predict(best.detector, jd.Scenario(best.network, 0.05, FLIPS), method="exact")
    error = SIGMAS * np.sqrt(np.array([0.05, 0.25]) / (32 * 1024))
    assert 0.05 - 2 * error[0] < truth.pf < 0.05 + error[0] / 2
    assert abs(best.value - truth.pd) < error[1]
    assert best.interval[0] < best.value < best.interval[1]
    paper = jd.Scenario(replace(network, thresholds=THRESHOLDS[2]), 0.05, FLIPS)
    curve = jd.roc(objective.detector, paper, np.array([0.01, 0.02, 0.04]), method="exact")
    assert truth.pd > np.interp(truth.pf, curve.pf, curve.pd) - error[1]


def test_monte_carlo_plays_the_game():
    network = jd.Network([0.2], 280, signal_var=20.0)
    objective = replace(NOISY, figure="pe")
    best = jd.optimize_minimax(KEY, network, 0.02, objective=objective, steps=80)

    def worst_pe(network):
        attacks = (jd.ChannelAttack(0.02, np.eye(2)[[i, j]]) for i in (0, 1) for j in (0, 1))
        scenarios = (jd.Scenario(network, 0.05, attack) for attack in attacks)
        return max(jd.predict(jd.LMPT(0.05), s, method="exact").pe for s in scenarios)

    assert worst_pe(best.network) < worst_pe(network) - 0.05
    assert abs(best.value - worst_pe(best.network)) < SIGMAS * np.sqrt(0.25 / (32 * 1024))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"objective": NOISY, "optimizer": optax.lbfgs()}, "line search"),
        ({"optimizer": optax.lookahead(optax.sgd(0.1), 5, 0.5)}, "optimizer needs more"),
        ({"optimizer": optax.contrib.sophia(0.1)}, "optimizer needs more"),
        ({"max_pf": 0.05}, "need a detector's rate"),
        ({"objective": NOISY, "max_pf": 2}, "max_pf is 2"),
        ({"objective": NOISY, "tune": ["tolerance"]}, r"tune has 'tolerance'.*\['pfa'\]"),
    ],
)
def test_what_cannot_work_is_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        jd.optimize_thresholds(KEY, ONE_BIT, **settings)


@pytest.mark.parametrize("settings", [{"figure": "kl"}, {"method": "gaussian", "rounds": 2}])
def test_an_objective_refuses_what_its_method_cannot_give(settings):
    with pytest.raises(ValueError, match="method"):
        replace(NOISY, **settings)
