"""A hypothesis that persists, against a sum over the paths of its chain."""

import itertools
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxdet as jd
from tests.support import assert_rate, assert_slopes, quick_jit

KEY, N, LEVEL, FRACTION = jax.random.key(0), 6, 7.5, 0.2
NETWORK = jd.Network.from_rates(0.15, 0.7, N)


class LastThree:
    """Fires if the ones of the last three rounds pass a level."""

    def init(self, network):
        return jnp.zeros(2)

    def decide(self, network, state, counts):
        ones = counts.words[1].sum()
        total = ones + state.sum()
        return jnp.stack([ones, state[0]]), jd.Decision(total, LEVEL, total > LEVEL)


def truth(persistence, prior=0.3, attack=None):
    return jd.Scenario(NETWORK, 1.0, attack, prior=prior, persistence=persistence)


def exact(persistence, prior=0.3, fraction=0.0, flips=(1, 1, 1)):
    """Pf and Pd in the last of these rounds, in each of which the liars flip all or nothing."""
    rates, first = np.zeros(2), np.array([1 - prior, prior])
    moves = persistence * np.eye(2) + (1 - persistence) * first
    for path in itertools.product((0, 1), repeat=len(flips)):
        chance = first[path[0]] * np.prod([moves[pair] for pair in itertools.pairwise(path)])
        for liars in range(N + 1):
            law = [1.0]
            for present, flip in zip(path, flips, strict=True):
                one = (0.15, 0.7)[present]
                for n, p in ((N - liars, one), (liars, 1 - one if flip else one)):
                    law = np.convolve(law, stats.binom.pmf(np.arange(n + 1), n, p))
            share = chance / first[path[-1]] * stats.binom.pmf(liars, N, fraction)
            rates[path[-1]] += share * law[int(LEVEL) + 1 :].sum()
    return rates


@pytest.mark.parametrize("persistence", [0.0, 0.6, 1.0])
def test_each_rounds_rates_are_given_its_own_hypothesis(persistence):
    scenario = truth(persistence, attack=jd.FlipAttack(FRACTION, 1.0))
    result = jd.simulate(KEY, LastThree(), scenario, trials=40_000, warmup=1, rounds=4)
    expected = [exact(persistence, 0.3, FRACTION, (1,) * rounds) for rounds in (2, 3, 3, 3)]
    assert_rate(np.stack([result.false_alarms, result.detections], 1), 40_000, expected)


def test_an_attacks_memory_follows_its_branch():
    scenario = truth(0.8, attack=jd.Scheduled(jd.FlipAttack(FRACTION, 1.0), [1, 1, 0, 1]))
    rates = jd.estimate_rates(KEY, LastThree(), scenario, trials=40_000, warmup=3)
    assert_rate(np.array(rates[:2]) * 40_000, 40_000, exact(0.8, 0.3, FRACTION, (1, 0, 1)))


def test_the_gradient_in_persistence_and_prior_holds_at_the_ends_too():
    def gap(points, key):
        def one(point):
            rates = jd.estimate_rates(key, LastThree(), truth(*point), trials=4000, warmup=2)
            return rates.pd - 2 * rates.pf

        return jax.vmap(one)(points).sum()

    points = np.array([[0.0, 0.3], [0.6, 0.5], [1.0, 0.3]])
    expected = [
        [(exact(*point + d) - exact(*point - d)) @ [-2, 1] / 2e-5 for d in 1e-5 * np.eye(2)]
        for point in points
    ]
    assert_slopes(gap, points, expected, resolves=0.06)


def test_objective_and_audit_obey_it():
    options = {"sparsity": 1.0, "prior": 0.3, "method": "monte_carlo", "rounds": 3}
    objective = jd.Objective("pf", LastThree(), trials=40_000, persistence=1.0, **options)
    assert_rate(objective(NETWORK, None) * 40_000, 40_000, exact(1.0)[0])
    found = jd.audit(KEY, LastThree(), truth(1.0), fraction=0.0, rounds=3, steps=0, tactics=())
    assert_rate(np.array([found.pf, found.pd]) * found.trials, found.trials, exact(1.0))


def test_whole_trials_follow_the_chain():
    def both(trial):
        return jnp.stack([trial.present[3], trial.present[1] & trial.present[3]])

    expected = [0.3, 0.3 * (0.6**2 + (1 - 0.6**2) * 0.3)]
    mean = jd.estimate_mean(KEY, both, truth(0.6), trials=40_000, rounds=4)
    assert_rate(mean.value * 40_000, 40_000, expected)
    one = jax.vmap(lambda key: both(jd.sample_trial(key, truth(0.6), rounds=4)))
    assert_rate(quick_jit(one)(jax.random.split(KEY, 40_000)).sum(0), 40_000, expected)


def test_what_contradicts_it_is_refused():
    with pytest.raises(ValueError, match=r"persistence is 1\.5"):
        truth(1.5)
    with pytest.raises(ValueError, match=r"present says .* persistence=None"):
        jd.simulate(KEY, LastThree(), truth(0.5), trials=10, rounds=2, present=True)
    with pytest.raises(ValueError, match=r"change says .* persistence=None"):
        jd.run_lengths(KEY, LastThree(), truth(0.5), trials=10, limit=5)
    held = jd.simulate(KEY, jd.CountingRule(2), truth(1.0), trials=10)
    with pytest.raises(ValueError, match="another experiment"):
        afresh = replace(truth(1.0), persistence=None)
        jd.simulate(KEY, jd.CountingRule(2), afresh, trials=20, resume=held)
