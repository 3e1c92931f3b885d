import jax
import numpy as np
import pytest
from scipy import optimize, stats

import jaxdet as jd

KEY = jax.random.key(0)
NETWORK = jd.Network([0.5, 1.0, 2.0], 1, folded=True, keyed=True)


def best_pair(x):
    """The two thresholds with the most Fisher information at the flip rate x, by SciPy."""

    def loss(pair):
        z = np.array([0, pair[0], pair[1], pair[1], 40])
        pmf, slope = -np.diff(2 * stats.norm.sf(z)), -np.diff(z * stats.norm.pdf(z))
        return -(slope**2 / ((1 - x) * pmf + x * (1 - pmf) / 3)).sum()

    return optimize.minimize(loss, [0.8, 1.5], method="Nelder-Mead").x


def test_an_unused_word_is_exact_and_the_rest_are_best():
    found = jd.optimize_thresholds(KEY, NETWORK, jd.FlipAttack(0.3, 0.5), unused=1)
    edges = np.asarray(found.network.thresholds)
    assert edges[1] == edges[2]
    np.testing.assert_allclose(edges[:2], best_pair(0.15), atol=0.01)


def test_the_keyed_game_is_against_constant_tampering():
    found = jd.optimize_minimax(KEY, NETWORK, 0.3, unused=1, starts=4)
    edges = np.asarray(found.network.thresholds)
    assert edges[1] == edges[2]
    assert np.trace(found.attack.channel) < 0.01
    np.testing.assert_allclose(edges[:2], best_pair(0.3), atol=0.02)


def test_stealth_limits_the_decoded_pmf():
    channel = jd.optimize_attack(KEY, NETWORK, 0.3, stealth=0.1).attack.channel
    honest = -np.diff(2 * stats.norm.sf([0, 0.5, 1, 2, np.inf]))
    distance = (1 - np.trace(channel) / 4) * np.abs((1 - honest) / 3 - honest).sum()
    assert distance == pytest.approx(0.1, abs=1e-3)
    deflection = jd.Objective("deflection", sparsity=0.05)
    with pytest.raises(ValueError, match="kind='channel'"):
        jd.optimize_attack(KEY, NETWORK, 0.3, kind="informed", stealth=0.1, objective=deflection)
