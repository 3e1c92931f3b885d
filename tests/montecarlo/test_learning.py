"""Gradients through attackers with memory, against closed forms; and networks that are trained."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats

import jaxdet as jd
from tests.support import SIGMAS, assert_slopes

KEY, N, PF = jax.random.key(0), 4, 0.2
NETWORK = jd.Network.from_rates(PF, 0.7, N)


def quiet(attack):
    return jd.Scenario(NETWORK, 1.0, attack, prior=0.0)


def ones(attack, key, rounds, trials=2000):
    """The mean number of ones that a sensor sends in a trial without the signal."""
    mean = jd.estimate_mean(
        key, lambda trial: trial.reports.sum() / N, quiet(attack), trials=trials, rounds=rounds
    )
    return mean.value


def chosen(key, logits, liars):
    """Words of these log odds, and the log probability of the liars'."""
    words = jax.random.bernoulli(key, jax.nn.sigmoid(logits))
    each = jax.nn.log_sigmoid(jnp.where(words, logits, -logits))
    return words.astype(int), jnp.where(liars, each, 0).sum()


class Table(NamedTuple):
    """Log odds for each round, last report and true word."""

    logits: Any
    fraction: float = 0.5

    def init(self, network):
        return jnp.zeros((), int), jnp.zeros(N, int)

    def step(self, key, network, state, words, liars, present):
        turn, last = state
        reports, log_prob = chosen(key, self.logits[turn, last, words], liars)
        return (turn + 1, reports), reports, log_prob


def test_the_gradient_in_a_policy_of_100_numbers():
    def closed_form(logits):
        one, total = 0.0, 0.0
        for chances in jax.nn.sigmoid(logits) @ jnp.array([1 - PF, PF]):
            one = (1 - one) * chances[0] + one * chances[1]
            total += one
        return 0.5 * total

    logits = jnp.asarray(np.random.default_rng(0).normal(size=(25, 2, 2)), float)
    expected = jax.jit(jax.grad(closed_form))(logits)
    assert_slopes(lambda x, key: ones(Table(x), key, 25), logits, expected, resolves=0.2)


def test_the_gradient_in_a_schedule_of_100_rounds_with_chances_of_0_and_1():
    active = np.random.default_rng(0).random(100).round(1)
    assert {0, 1} < set(active)

    def alarms(active, key):
        attack = jd.Scheduled(jd.FlipAttack(1.0, 1.0), active)
        return jd.estimate_rates(key, jd.CountingRule(3), quiet(attack), trials=1000, rounds=100).pf

    scale = np.linspace(0.5, 1, 100)
    expected = scale * (stats.binom.sf(2, N, 1 - PF) - stats.binom.sf(2, N, PF))
    assert_slopes(lambda x, key: alarms(x, key) @ scale, active, expected, resolves=0.5)


def test_the_gradient_through_both_wrappers_at_the_ends():
    def attack(point):
        return jd.Scheduled(jd.Watchful(jd.FlipAttack(point[0], point[1]), 2), point[2:])

    def closed_form(point):
        spared = jnp.array([0, PF**2, PF**2])  # its last two words were ones
        return point[0] * point[1] * point[2:] @ (1 - PF - (PF - spared))

    for point in jnp.array([[1.0, 1.0, 0.0, 1.0, 0.5], [0.6, 0.0, 1.0, 1.0, 0.0]]):
        expected = jax.grad(closed_form)(point)
        assert_slopes(lambda x, key: ones(attack(x), key, 3, 8000), point, expected, resolves=0.06)


def test_the_wrappers_own_step_gives_two_values():
    attack, words = jd.Scheduled(jd.Watchful(jd.FlipAttack(1.0, 1.0)), [1.0]), jnp.zeros(N, int)
    _, reports = attack.step(KEY, NETWORK, attack.init(NETWORK), words, words == 0, False)
    assert reports.tolist() == [1] * N


class Gated(NamedTuple):
    """Lies only while a number that it sees is under `limit`, which is in its log odds too."""

    limit: Any
    fraction: float = 1.0

    def init(self, network):
        return ()

    def step(self, key, network, state, words, liars, present):
        seen_key, key = jax.random.split(key)
        seen = jax.random.randint(seen_key, (N, 12), 0, 2) > 0
        seen = seen @ 0.5 ** jnp.arange(1, 13)  # uniform, and made of earlier choices
        lies, log_prob = chosen(key, jnp.full(N, self.limit.mean()), liars)
        return state, jnp.where(seen < self.limit.mean(), lies, words), log_prob


class Unlisted(Gated):
    """Leaves a choice out of its log probability."""

    def step(self, key, network, state, words, liars, present):
        return state, jax.random.bernoulli(key, self.limit.mean(), (N,)).astype(int), 0.0


@pytest.mark.parametrize(
    "kind, closed_form", [(Gated, lambda x: x * (jax.nn.sigmoid(x) - PF)), (Unlisted, lambda x: x)]
)
def test_a_setting_that_acts_outside_the_log_prob_is_not_lost(kind, closed_form):
    expected = jax.grad(closed_form)(0.5)
    assert_slopes(lambda x, key: ones(kind(x), key, 1), jnp.array(0.5), expected, resolves=0.06)
    with pytest.raises(ValueError, match=r"attack\.limit acts through .* each of 100 numbers"):
        jax.eval_shape(jax.grad(lambda x: ones(kind(x), KEY, 1)), jnp.full(100, 0.5))


class Faulty(Table):
    def step(self, key, network, state, words, liars, present):
        return state, words, jnp.log(self.logits)


def test_a_log_prob_that_is_no_finite_number_is_an_error():
    def pf(value):
        return jd.estimate_rates(KEY, jd.CountingRule(3), quiet(Faulty(value)), trials=100).pf

    with pytest.raises(ValueError, match=r"log_prob of shape \(4,\)"):
        pf(jnp.ones(N))
    for run in (
        lambda: pf(0.0),
        lambda: jax.grad(pf)(-1.0),
        lambda: jd.simulate(KEY, jd.CountingRule(3), quiet(Faulty(0.0)), trials=10),
    ):
        with pytest.raises(ValueError, match="log_prob that is not finite"):
            run()
    for traced in (jax.jit(pf), jax.jit(jax.grad(pf))):
        assert np.isfinite(traced(1.0))
        with pytest.raises((ValueError, RuntimeError), match="log_prob that is not finite"):
            traced(0.0).block_until_ready()


def trained(model, loss, steps):
    optimizer = optax.adam(0.1)

    @eqx.filter_jit
    def step(model, state, key):
        updates, state = optimizer.update(eqx.filter_grad(loss)(model, key), state)
        return eqx.apply_updates(model, updates), state

    state = optimizer.init(eqx.filter(model, eqx.is_inexact_array))
    for key in jax.random.split(KEY, steps):
        model, state = step(model, state, key)
    return model


class Attacker(eqx.Module):
    """Sees the round, through a network of more numbers than differences allow."""

    policy: eqx.nn.MLP
    fraction: float = 1.0

    def init(self, network):
        return jnp.zeros(())

    def step(self, key, network, turn, words, liars, present):
        logit = self.policy(jnp.array([turn - 0.5]))[0]
        return turn + 1, *chosen(key, jnp.full(N, logit), liars)


def test_an_equinox_attacker_learns_to_wait_and_then_strike():
    def gain(attack, key):
        def figure(trial):
            return trial.reports[1].mean() - trial.reports[0].mean()

        return jd.estimate_mean(key, figure, quiet(attack), trials=256, rounds=2).value

    start = Attacker(eqx.nn.MLP(1, 1, 32, 1, jax.nn.leaky_relu, key=KEY))
    best = trained(start, lambda attack, key: -gain(attack, key), 60)
    assert gain(best, jax.random.key(7)) > 0.95  # of at most 1, from about 0


class Rule(eqx.Module):
    weights: eqx.nn.Linear

    def init(self, network):
        return ()

    def step(self, network, state, reports):
        score = self.weights(2.0 * reports - 1)[0]
        return state, jd.Decision(score, 0.0, score > 0)


def test_an_equinox_fusion_rule_learns_the_optimal_one():
    pf, pd = np.linspace(0.05, 0.45, 12), np.linspace(0.6, 0.75, 12)[::-1]
    scenario = jd.Scenario(jd.Network.from_rates(pf, pd, 12), 1.0)
    words = (np.arange(2**12)[:, None] >> np.arange(12)[None]) & 1
    absent, there = (stats.bernoulli.pmf(words, p).prod(1) for p in (pf, pd))

    def exact_pe(rule):
        fires = (2 * words - 1) @ np.asarray(rule.weights.weight)[0] + rule.weights.bias > 0
        return (absent @ fires + there @ ~fires) / 2

    def pe(rule, key):
        return jd.estimate_rates(key, rule, scenario, trials=4096).pe

    start = Rule(eqx.nn.Linear(12, 1, key=KEY))
    best, least = trained(start, pe, 150), np.minimum(absent, there).sum() / 2
    assert exact_pe(best) < 1.15 * least < exact_pe(start) / 3
    assert abs(pe(best, jax.random.key(7)) - exact_pe(best)) < SIGMAS * (least / 8192) ** 0.5
