import re
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxdet as jd
from experiments.benchmarks import gradient_error
from jaxdet.montecarlo.multinomial import Wanted, traced_tables
from tests.montecarlo.test_accelerators import faults
from tests.montecarlo.test_multinomial import decoded
from tests.support import SIGMAS, assert_rate, assert_same_rate, quick_jit, scenario, small_network

KEY = jax.random.key(0)


def mean_and_error(function, argument, repeats):
    """The Jacobian's mean over independent keys, and its standard error."""
    jacobian = quick_jit(jax.jacrev(function, 1))
    samples = np.array([jacobian(key, argument) for key in jax.random.split(KEY, repeats)])
    return samples.mean(0), samples.std(0, ddof=1) / repeats**0.5


def differences(function, point, steps):
    moves = np.diag(steps)
    slopes = [np.subtract(function(point + d), function(point - d)) / 2 / d.sum() for d in moves]
    return np.transpose(slopes)


def exact(detector, truth):
    return np.array(jd.predict(detector, truth, method="exact")[:2])


@pytest.mark.parametrize(("n", "n_draws"), [(200, 10**9), (3000, 10)])
def test_traced_tables_hold_the_binomials(n, n_draws):
    chances = np.array([0, 1e-4, 0.3, 0.5, 0.97, 1])
    bounds = n // 40, n  # built together, and the first may need fewer digits
    build = jax.jit(lambda pmfs: traced_tables([Wanted(pmfs, m, (0, m)) for m in bounds], n_draws))
    tables = build(jnp.stack([chances, 1 - chances]))
    for n, digit in ((m, d) for m, table in zip(bounds, tables, strict=True) for d in table.digits):
        values = np.arange(min(digit.mask, n >> digit.shift) + 1)
        rows = np.asarray(digit.starts) + values
        masses = (
            decoded(np.reshape(np.asarray(digit.entries), (-1, int(digit.columns))))[rows] / 2**32
        )
        counts = np.asarray(digit.offsets)[rows][..., None] + np.arange(digit.columns)
        sizes = (values << int(digit.shift))[:, None]
        expected = stats.binom.pmf(counts, sizes, chances[:, None, None])
        np.testing.assert_allclose(masses, expected, rtol=3e-4, atol=3e-7)


def test_a_steep_slope_in_an_exact_fraction_spans_whole_sensors():
    def pf(key, fraction):
        network, attack = jd.Network.from_rates(0.1, 0.9, 10), jd.FlipAttack(fraction, 1.0)
        truth = jd.Scenario(network, 1.0, attack, placement="exact")
        return jd.estimate_rates(key, jd.CountingRule(4), truth, trials=20_000).pf

    def exact_pf(liars):
        ones = np.arange(liars + 1)
        return stats.binom.pmf(ones, liars, 0.9) @ stats.binom.sf(3 - ones, 10 - liars, 0.1)

    mean, error = mean_and_error(pf, 0.3, 16)
    assert abs(mean - (exact_pf(4) - exact_pf(2)) / 0.2) < SIGMAS * error < 0.1


def paper(point, flips=jd.FlipAttack):
    network = replace(scenario().network, thresholds=point[:3])
    return jd.Scenario(network, 0.05, flips(0.3, point[3]))


def test_values_are_counts_and_gradients_are_those_of_the_exact_rates():
    def estimated(point, key):
        rates = jd.estimate_rates(key, jd.LMPTRS(0.05), paper(point), trials=100_000)
        return jnp.array([rates.pf, rates.pd])

    point, keys = jnp.array([-1.452, 1.1855, 2.0249, 0.5]), jax.random.split(KEY, 4)
    counts = np.float64([estimated(point, key) for key in keys]) * 100_000
    np.testing.assert_allclose(counts, counts.round(), atol=0.05)
    assert_rate(counts.round().sum(0), 400_000, exact(jd.LMPTRS(0.05), paper(point)))
    jacobian = jax.jit(jax.jacobian(estimated))
    # The exact rates' central differences, from an independent program.
    table = [[-0.052, 0.038, -0.001, 0.045], [0.027, 0.003, -0.031, -0.254]]
    np.testing.assert_allclose(
        np.mean([jacobian(point, key) for key in keys], 0), table, atol=0.035
    )


def test_gradients_in_the_noise_the_signal_the_fraction_and_the_pfa():
    def build(x):
        network = replace(scenario().network, noise_var=x[0], n_sensors=160, n_reference=30)
        return jd.EfficientScore(x[3]), jd.Scenario(network, x[1], jd.FlipAttack(x[2], 0.03))

    def rates(key, x):
        return jnp.stack(jd.estimate_rates(key, *build(x), trials=30_000)[:2])

    point = np.array([1.0, 0.05, 0.3, 0.1])
    expected = differences(lambda x: exact(*build(x)), point, [0.08, 0.004, 0.1, 0.025])
    mean, error = mean_and_error(rates, point, 12)
    close = abs(mean - expected) <= np.maximum(0.1 * abs(expected), SIGMAS * error)
    assert (abs(expected[1, 1::2]) > 2 * SIGMAS * error[1, 1::2]).all()
    assert close.all(), mean
    assert abs(mean - expected)[0, 0] < 0.035, mean  # where the two terms nearly cancel


def test_the_smoothings_bias_falls_with_the_trials():
    true = gradient_error.similar_sensors_slope()
    few, many = (
        gradient_error.slopes(gradient_error.similar_sensors, gradient_error.GAP, trials)
        for trials in (1000, 500_000)
    )
    least = abs(few.mean() - true) - SIGMAS * stats.sem(few)
    most = abs(many.mean() - true) + SIGMAS * stats.sem(many)
    assert most < least / 20
    assert most < 0.03 * abs(true)


def test_a_rate_that_moves_in_fine_steps_gets_its_slope_across_them():
    def pf(key, level):  # the kernel alone would be half a step wide
        truth = jd.Scenario(jd.Network([0.0], 100), 0.0)
        return jd.estimate_rates(key, jd.CountingRule(level), truth, trials=10**6).pf

    mean, error = mean_and_error(pf, 54.0, 8)
    across = -stats.binom.pmf([53, 54], 100, 0.5).mean()
    assert abs(mean - across) < SIGMAS * error + 0.02 * abs(across)


@pytest.mark.parametrize("detector", [jd.Cusum(5.0, sparsity=0.3), jd.Certified(0.2)])
def test_merged_thresholds_move_together(detector):
    def truth(edge):
        edges = jnp.array([0.5, edge, edge])
        network = jd.Network(edges, 40, signal_var=5.0, folded=True, keyed=True)
        return jd.Scenario(network, 0.2, jd.FlipAttack(0.3, 0.5))

    def pd(key, edge):
        return jd.estimate_rates(key, detector, truth(edge), trials=10_000).pd

    # Over the same step, since Certified's table jumps within it.
    step, trials = 0.075, 200_000
    high, low = (
        jd.simulate(jax.random.key(seed), detector, truth(2.4 + move), trials=trials).pd
        for seed, move in enumerate([step, -step])
    )
    expected, (mean, error) = (high - low) / 2 / step, mean_and_error(pd, 2.4, 6)
    error = np.hypot(error, np.sqrt(2 * 0.25 / trials) / 2 / step)
    assert abs(mean - expected) < SIGMAS * error < abs(expected), (mean, expected)


def test_under_an_attack_with_memory_no_step_leaves_what_is_valid():
    """A channel's row has zeros, and some variances are smaller than a step for the others."""
    noise_var = np.repeat([0.02, 1.0], [4, 8])

    def pf(key, x):
        network = jd.Network(np.sqrt(noise_var)[:, None], 12, noise_var=x[1] * noise_var)
        channel = jnp.array([[1 - x[0], x[0]], [0.5, 0.5]])
        truth = jd.Scenario(network, 0.0, jd.Scheduled(jd.ChannelAttack(0.3, channel), [1.0]))
        return jd.estimate_rates(key, jd.CountingRule(3), truth, trials=40_000).pf

    def closed_form(x):
        one = stats.norm.sf(1 / np.sqrt(x[1]))
        return stats.binom.sf(2, 12, 0.7 * one + 0.3 * ((1 - one) * x[0] + one / 2))

    point = np.array([0.0, 1.0])
    expected, (mean, error) = (
        differences(closed_form, point, [1e-6] * 2),
        mean_and_error(pf, point, 8),
    )
    one_sided = abs(differences(closed_form, np.add(point, [0.0125, 0]), [0.0125, 1e-6]) - expected)
    assert (abs(mean - expected) < SIGMAS * error + one_sided).all(), (mean, expected)
    assert (SIGMAS * error + one_sided < 0.2 * abs(expected)).all()


def test_under_an_attack_with_memory_a_network_of_any_size_needs_no_differences():
    def pf(key, edges):
        attack = jd.Watchful(jd.FlipAttack(0.0, 1.0))
        network = jd.Network(edges[:, None], 100, link=jd.bit_errors(1, 0.1))
        return jd.estimate_rates(
            key, jd.CountingRule(52), jd.Scenario(network, 0.0, attack), trials=20_000
        ).pf

    mean, error = mean_and_error(pf, np.zeros(100), 8)
    expected = -0.8 * stats.binom.pmf(51, 99, 0.5) * stats.norm.pdf(0)
    assert abs(mean.mean() - expected) < SIGMAS * np.sqrt((error**2).sum()) / 100 < 0.1 * -expected


def test_a_probability_of_0_has_its_one_sided_gradient():
    # Nobody sends a 1 but by flipping, so Pf is 1 - (1 - 0.3 flip_prob)^20.
    def pf(key, flip_prob):
        truth = jd.Scenario(jd.Network([30.0], 20), 0.0, jd.FlipAttack(0.3, flip_prob))
        return jd.estimate_rates(key, jd.CountingRule(1), truth, trials=20_000).pf

    mean, error = mean_and_error(pf, 0.0, 12)
    assert abs(mean - 6) < SIGMAS * error < 0.5


@pytest.mark.parametrize(
    ("name", "placement"),
    [("ELMPTRS", "exact"), ("Reputation", "random")],
)
def test_gradients_at_round_30_match_differences_of_simulate(name, placement):
    def build(x):
        settings = {"fraction": 0.3, "tolerance": x[3]} if name == "ELMPTRS" else {}
        network = small_network(thresholds=[-1.452, 1.1855, x[0]])
        # With the references spared, the filter is all that holds ELMPTRS's Pf.
        attack = jd.FlipAttack(0.3, x[2], spare_references=name == "ELMPTRS")
        truth = jd.Scenario(network, x[1], attack, placement=placement)
        return getattr(jd, name)(0.1, **settings), truth

    def rates(key, x):
        return jnp.stack(jd.estimate_rates(key, *build(x), trials=2000, warmup=29)[:2])

    def simulated(x):
        result = jd.simulate(KEY, *build(x), trials=trials, warmup=29)
        return result.pf, result.pd

    # At this tolerance the filter catches about half of the liars.
    point, steps = np.array([2.0, 0.15, 0.6, 0.9]), np.array([0.1, 0.02, 0.05, 0.045])
    trials = 20_000
    expected = differences(simulated, point, steps)
    mean, error = mean_and_error(rates, point, 16)
    error = np.hypot(error, np.sqrt(2 * 0.25 / trials) / 2 / steps[None])
    assert (abs(mean - expected) <= np.maximum(0.2 * abs(expected), SIGMAS * error)).all(), mean
    telling = abs(expected) > SIGMAS * error
    assert telling[1, 1], (expected, error)  # Pd in the sparsity
    assert telling[0, 3] == (name == "ELMPTRS"), (expected, error)  # Pf in the tolerance


@pytest.mark.parametrize(
    "truth",
    [
        jd.Scenario(small_network(True), 0.3, jd.FlipAttack(0.3, 0.9, spare_references=True)),
        jd.Scenario(small_network(), 0.3, jd.Scheduled(jd.FlipAttack(0.3, 0.9), [0, 0, 0, 1])),
    ],
    ids=["sensors", "memory"],
)
def test_each_round_agrees_with_simulate(truth):
    settings = {"trials": 20_001, "rounds": 3, "warmup": 2}
    ours, theirs = (
        f(jax.random.key(seed), jd.LMPTRS(0.1), truth, **settings)
        for seed, f in enumerate([jd.estimate_rates, jd.simulate])
    )
    assert_same_rate(ours[:2], 20_001, [theirs.pf, theirs.pd], 20_001)


class Gated(NamedTuple):
    """Fires on many ones, unless there are too many to be true."""

    limit: float
    cap: float

    def init(self, network):
        return ()

    def decide(self, network, state, counts):
        ones = counts.words[1].sum()
        statistic = jnp.where(ones > self.cap, 0, ones)
        return state, jd.Decision(statistic, self.limit, statistic > self.limit)


def test_a_users_setting_behind_a_comparison_has_its_gradient():
    truth = jd.Scenario(jd.Network([0.0], 5000), 0.0)

    def pf(key, x):
        return jd.estimate_rates(key, Gated(x[0], x[1]), truth, trials=20_000).pf

    mean, error = mean_and_error(pf, jnp.array([2490.5, 2520.5]), 12)
    density = stats.norm.pdf([2490.5, 2520.5], 2500, 5000**0.5 / 2) * [-1, 1]
    assert (abs(mean - density) <= np.maximum(0.1 * abs(density), SIGMAS * error)).all(), mean


class Plain:
    def __init__(self, limit):
        self.limit = limit

    init = Gated.init

    def decide(self, network, state, counts):
        return state, jd.Decision(counts.words[1, 0], self.limit, counts.words[1, 0] > self.limit)


class Drifting(NamedTuple):
    """Flips at a rate for each round, and gives no log probability."""

    rates: np.ndarray
    fraction: float = 0.3

    def init(self, network):
        return 0

    def step(self, key, network, state, words, liars, present):
        return state + 1, words ^ jax.random.bernoulli(key, self.rates[state], words.shape)


def test_a_gradient_that_it_cannot_give_is_an_error():
    truth = jd.Scenario(jd.Network([0.0], 20), 0.1)

    def pf(detector, truth=truth):
        return jd.estimate_rates(KEY, detector, truth, trials=10).pf

    for transform in (jax.grad, lambda f: jax.grad(jax.jit(f))):
        with pytest.raises(ValueError, match=r"plain object.*NamedTuples"):
            transform(lambda limit: pf(Plain(limit)))(3.0)
    with pytest.raises(ValueError, match="derivative of a gradient"):
        jax.eval_shape(jax.grad(jax.grad(lambda pfa: pf(jd.LMPT(pfa)))), 0.1)
    drifting = replace(truth, attack=Drifting(jnp.full(99, 0.5)))
    with pytest.raises(ValueError, match=r"attack.rates.*at most 64"):
        jax.eval_shape(jax.grad(lambda truth: pf(jd.LMPT(0.1), truth)), drifting)


def test_32_scenarios_compile_once_and_lower_cleanly(caplog):
    def pd(flip_prob, trials=2000):
        return jd.estimate_rates(KEY, jd.LMPTRS(0.05), scenario(1, flip_prob), trials=trials).pd

    flip_probs, mapped = jnp.linspace(0, 1, 32), quick_jit(jax.vmap(pd))
    with jax.log_compiles():
        rates = mapped(flip_probs)
    assert len(re.findall(r"Compiling jit\(pd\)|Compiling jit\(_rates_of\)", caplog.text)) == 1
    expected = [exact(jd.LMPTRS(0.05), scenario(1, flip_prob))[1] for flip_prob in flip_probs]
    assert_rate(np.round(rates * 2000), 2000, expected)
    assert not faults(jax.vmap(jax.grad(pd)), flip_probs)


def test_memory_does_not_grow_with_the_trials_under_grad():
    def memory(trials):
        def pd(truth):
            return jd.estimate_rates(KEY, jd.LMPT(0.05), truth, trials=trials).pd

        truth = jd.Scenario(small_network(unequal=True), 0.1)
        compiled = jax.jit(jax.grad(pd)).lower(truth).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert memory(10**7) < 1.1 * memory(10**5)
