from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxdet as jd
from tests.oracle import Plain
from tests.support import (
    assert_rate,
    assert_same_rate,
    make_detector,
    quick_jit,
    reference_cases,
    scenario,
    small_network,
)

KEY = jax.random.key(0)


@pytest.mark.parametrize("name", ["LRT", "GLRT", "LMPT", "GLRTRS", "LMPTRS", "EfficientScore"])
def test_matches_the_exact_reference_values(name, precision):
    accuracy, trials = 1e-3 if "GLRT" in name else 5e-5, 200_000
    for index, (row, detector, truth) in enumerate(reference_cases(name)):
        result = jd.simulate(jax.random.key(index), detector, truth, trials=trials)
        assert_rate(result.false_alarms, trials, row["exact_pf"], accuracy)
        assert_rate(result.detections, trials, row["exact_pd"], accuracy)


@pytest.mark.parametrize(
    ("name", "unequal", "placement", "rounds"),
    [
        ("LMPT", False, "exact", 1),
        ("GLRTRS", True, "exact", 1),
        ("EGLRTRS", False, "random", 12),
        ("LMPTRS", False, "random", 12),
        ("LMPTRS", False, "exact", 12),
        ("LRT", True, "random", 1),
        ("LMPTRS", True, "random", 12),
        ("ELMPTRS", True, "exact", 12),
    ],
)
def test_agrees_with_two_sensor_by_sensor_simulations(name, unequal, placement, rounds):
    attack = jd.FlipAttack(0.3, 0.9)
    truth = jd.Scenario(small_network(unequal), 0.4, attack, placement=placement, prior=0.8)
    detector, trials, slow_trials = make_detector(name, 0.2, truth), 40_000, 6_000
    result = jd.simulate(KEY, detector, truth, trials=trials, rounds=rounds)
    assert result.pf_interval.shape == (rounds, 2)
    fast = [result.pf[-1], result.pd[-1]]

    def last_decision(key, present):
        first, second = jax.random.split(key)
        hypotheses = jax.random.bernoulli(first, 0.8, (rounds,)).at[-1].set(present)
        reports = jd.sample_reports(second, truth, hypotheses)
        return jd.detect(detector, truth.network, reports).detected[-1]

    mapped, mapped_trials = quick_jit(jax.vmap(last_decision, (0, None))), 40_000 // rounds
    keys = jax.random.split(jax.random.key(1), mapped_trials)
    assert_same_rate(fast, trials, [mapped(keys, h).mean() for h in (False, True)], mapped_trials)
    plain = Plain(truth.network).simulate(name, 0.2, truth, slow_trials, rounds, seed=0)
    assert_same_rate(fast, trials, plain, slow_trials)


def test_warmup_leaves_out_the_first_rounds():
    arguments = KEY, jd.LMPTRS(0.05), scenario()
    whole = jd.simulate(*arguments, trials=3000, rounds=5)
    late = jd.simulate(*arguments, trials=3000, rounds=2, warmup=3)
    np.testing.assert_array_equal(late.detections, whole.detections[3:])


def test_counts_are_exact_and_intervals_are_clopper_pearson():
    result = jd.simulate(KEY, jd.LMPT(0.05), scenario(flip_prob=1.0), trials=70_001)
    assert result.detections == 70_001
    result = jd.simulate(KEY, jd.LMPT(0.05), replace(scenario(flip_prob=0), prior=0.2), trials=999)
    expected = stats.binomtest(int(result.false_alarms), 999).proportion_ci()
    np.testing.assert_allclose(result.pf_interval, expected, rtol=1e-6)
    assert result.pe == pytest.approx(0.8 * result.pf + 0.2 * (1 - result.pd))
    assert result.pe_interval[0] < result.pe < result.pe_interval[1]


@pytest.mark.parametrize("placement", ["random", "exact"])
def test_real_valued_changes_do_not_recompile(placement, caplog):
    jd.simulate(KEY, jd.LMPTRS(0.05), scenario(placement=placement), trials=100)
    network = replace(scenario().network, thresholds=np.array([-1, 0, 1]), noise_var=2)
    other = jd.Scenario(network, 0.3, jd.FlipAttack(0.9, 1), prior=0.1, placement=placement)
    with jax.log_compiles():
        jd.simulate(jax.random.key(1), jd.LMPTRS(0.2), other, trials=100_000)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(1.0)
        assert "Compiling" in caplog.text


def test_new_numbers_of_trials_and_of_warm_up_rounds_compile_nothing(caplog):
    case = KEY, jd.LMPTRS(0.05), scenario()
    for function in (jd.simulate, jd.estimate_rates):
        function(*case, trials=9000, warmup=3)
        with jax.log_compiles():
            function(*case, trials=12_345, warmup=7)
    jd.simulate(*case, trials=9000, warmup=2, present=[0, 1, 1])
    with jax.log_compiles():
        jd.simulate(*case, trials=9000, warmup=4, present=True)
    assert "Compiling" not in caplog.text


def test_estimate_rates_counts_the_same_trials_under_jit():
    def rates(key):
        return jd.estimate_rates(key, jd.LMPTRS(0.05), scenario(), trials=9000, warmup=3)

    np.testing.assert_allclose(jax.jit(rates)(KEY), rates(KEY), rtol=1e-6)


class Counting:
    """A user's detector: a plain, mutable object."""

    def __init__(self, limit):
        self.limit = limit

    def init(self, network):
        return ()

    def step(self, network, state, reports):
        count = (reports == 1).sum()
        return state, jd.Decision(count, jnp.asarray(self.limit), count > self.limit)


@dataclass
class AlwaysOne:
    fraction: float

    def transition(self, n_words, present):
        return jnp.zeros((n_words, n_words)).at[:, 1].set(1)


def test_users_own_detector_and_attack_need_no_registration():
    truth, detector = jd.Scenario(jd.Network([0.0], 20), 0.1, AlwaysOne(0.2)), Counting(10)
    for limit in (10, 14):
        detector.limit = limit
        result = jd.simulate(KEY, detector, truth, trials=20_000)
        assert_rate(result.false_alarms, 20_000, stats.binom.sf(limit, 20, 0.6))
    assert jd.detect(detector, truth.network, [[1] * 20, [0] * 20]).detected.tolist() == [1, 0]


def test_a_subclass_that_replaces_step_is_not_bypassed():
    class Never(jd.LMPT):
        def step(self, network, state, reports):
            state, decision = super().step(network, state, reports)
            return state, decision._replace(detected=jnp.array(False))

    assert jd.simulate(KEY, Never(0.5), scenario(), trials=100).detections == 0


def test_a_frozen_attacks_every_attribute_reaches_the_compiled_code():
    @dataclass(frozen=True)
    class Coin(jd.Attack):
        fraction: float
        bias: float = field(compare=False)

        def transition(self, n_words, present):
            return jnp.array([[1 - self.bias, self.bias]] * 2)

    assert [jd.report_pmf(jd.Network([0.0], 1), 0, Coin(1.0, bias))[1] for bias in (0, 1)] == [0, 1]


def test_a_detector_may_hold_a_key_and_its_closures_tell_experiments_apart():
    class Custom(NamedTuple):
        key: jax.Array
        rule: object

        def init(self, network):
            return ()

        def step(self, network, state, reports):
            value = jax.random.uniform(self.key)
            return state, jd.Decision(value, value, self.rule(value))

    def run(limit, **options):
        return jd.simulate(
            KEY, Custom(KEY, lambda x: x > limit), jd.Scenario(jd.Network([0.0], 2), 0.1), **options
        )

    first = run(-1, trials=10)
    assert first.pf == 1
    with pytest.raises(ValueError, match="another experiment"):
        run(2, trials=20, resume=first)
