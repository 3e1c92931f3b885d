"""Kernels that work out decisions or weights once give what the rule itself gives."""

import itertools
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxdet as jd
from jaxdet.montecarlo import lookups
from jaxdet.montecarlo.loop import Alarms
from jaxdet.montecarlo.simulate import prepare
from tests.support import assert_rate, scenario

KEY = jax.random.key(0)


def summary(detector, truth, trials=1, rounds=None):
    return type(prepare(KEY, detector, truth, trials, rounds).kernel.summary)


class Scrambled(NamedTuple):
    """A rule with a loop, whose verdict changes with every count."""

    def init(self, network):
        return ()

    def decide(self, network, state, counts):
        mixed = 29 * counts.deviant + counts.words[:, 0] @ jnp.arange(3.0, 3 + network.n_words) ** 3
        total = lax.while_loop(lambda x: x > 100, lambda x: x % 101, mixed)
        return state, jd.Decision(total, 50.0, total > 50)


@pytest.mark.parametrize("deviations", [0.5, 4.0])
def test_a_table_of_decisions_changes_no_count(deviations, monkeypatch):
    """With the narrow box most rounds are left to the rule."""
    truth, trials = scenario(flip_prob=0.02), 500_001
    plain = jd.simulate(KEY, Scrambled(), truth, trials=trials)
    monkeypatch.setattr(lookups, "LEAST_TRIALS", 1)
    monkeypatch.setattr(lookups, "_DEVIATIONS", deviations)
    assert summary(Scrambled(), truth, trials) is lookups.VerdictTable
    tabulated = jd.simulate(KEY, Scrambled(), truth, trials=trials)
    assert (tabulated.false_alarms, tabulated.detections) == (plain.false_alarms, plain.detections)


@pytest.mark.parametrize(
    ("detector", "n_sensors", "rounds", "trials"),
    [
        (jd.LMPTRS(0.05), 280, 1, 10**9),
        (Scrambled(), 280, 1, 10**6),
        (Scrambled(), 280, 2, 10**9),
        (Scrambled(), 3000, 1, 10**9),
    ],
)
def test_no_table_of_decisions_where_none_pays(detector, n_sensors, rounds, trials):
    truth = replace(scenario(), network=replace(scenario().network, n_sensors=n_sensors))
    assert summary(detector, truth, trials, rounds) is Alarms


class Tilted(NamedTuple):
    """A linear rule with one weight for each word, that counts the references too."""

    def init(self, network):
        return ()

    def linear_test(self, network, counts, sparsity):
        return jd.LinearTest(jnp.array([1.0, 0.0, 2.0]), 2.0, deviant_weight=-1.0)

    def decide(self, network, state, counts):
        return state, self.linear_test(network, counts, 0.0).decide(counts)


def unequal_truth():
    noise_var = np.array([0.5, 2.0, 0.6, 1.0, 1.7])
    network = jd.Network([-0.9, 1.1], 5, n_reference=2, signal_var=5.0, noise_var=noise_var)
    return jd.Scenario(network, 0.4, jd.FlipAttack(0.5, 0.6))


@pytest.mark.parametrize("detector", [jd.LMPTRS(0.2), jd.LMPT(0.2), Tilted()])
def test_a_table_of_weights_gives_the_rates_of_all_reports_enumerated(detector):
    truth, trials = unequal_truth(), 200_000
    network = truth.network
    assert summary(detector, truth) is lookups.WeightTable
    reports = np.array([*itertools.product(range(3), repeat=5)])
    alarms = np.asarray(jax.vmap(lambda r: jd.detect(detector, network, r).detected)(reports))
    reference = [0.15, 0.15, 0.7]  # the top word, flipped at the rate 0.3
    result = jd.simulate(KEY, detector, truth, trials=trials)
    for count, sparsity in ((result.false_alarms, 0.0), (result.detections, truth.sparsity)):
        pmfs = np.vstack([reference, reference, jd.report_pmf(network, sparsity, truth.attack)])
        assert_rate(count, trials, pmfs[np.arange(5), reports].prod(1) @ alarms)


@pytest.mark.filterwarnings("ignore:placement=.exact. rounds")
def test_a_table_of_weights_serves_exact_placement_and_changes_no_count(monkeypatch):
    case = KEY, Tilted(), replace(unequal_truth(), placement="exact")
    assert summary(*case[1:]) is lookups.WeightTable
    tabulated = jd.simulate(*case, trials=20_000)
    monkeypatch.setattr(lookups, "_MAX_WEIGHTS", 0)
    plain = jd.simulate(*case, trials=20_000)
    assert (tabulated.false_alarms, tabulated.detections) == (plain.false_alarms, plain.detections)


def test_no_table_of_weights_for_tests_or_reports_that_it_cannot_hold():
    truth = unequal_truth()
    assert summary(jd.EfficientScore(0.2), truth) is Alarms
    assert summary(jd.LMPT(0.2), replace(truth, dimension=10)) is Alarms
