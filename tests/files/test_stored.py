"""What the releases wrote opens, whole, and goes on."""

import json
from contextlib import nullcontext

import jax
import numpy as np
import pytest

import jaxdet as jd
from tests.files.own_classes import Stuck, TopWords
from tests.support import ROOT, honest, small_network

STORED = ROOT / "tests/files/stored"
KEY = jax.random.key(0)


def keyed():
    link = jd.bit_errors(2, 0.125)
    network = jd.Network([0.8, 1.4, 1.4], 40, signal_var=5.0, folded=True, keyed=True, link=link)
    attack = jd.Scheduled(jd.Watchful(jd.FlipAttack(0.25, 0.5), 3), [0, 0.5, 1])
    return jd.Scenario(network, 0.25, attack, placement="exact")


def test_scenarios_open():
    network = jd.Network([1.575], 280, n_reference=80, signal_var=5)
    attack = jd.ChannelAttack(0.3, [[0.25, 0.75], [1, 0]], spare_references=True)
    plain = jd.Scenario(network, 0.05, attack, dimension=9)
    assert jd.load_scenario(STORED / "scenario_1.toml") == plain
    assert jd.load_scenario(STORED / "scenario_1_keyed.toml") == keyed()


def unequal():
    return jd.Scenario(small_network(gain=np.linspace(0.5, 2, 40)), 0.2, jd.FlipAttack(0.3, 0.5))


def stuck():
    return jd.Scenario(jd.Network([1.575], 40, signal_var=5.0), 0.25, Stuck(0.1))


RESULTS = {
    "simulation_1": (jd.LMPT(0.05), honest, {}),
    "simulation_1_unequal": (jd.LMPTRS(0.05), unequal, {}),
    "simulation_1_keyed": (jd.Cusum(20.0), keyed, {"rounds": 2, "warmup": 2}),
    "simulation_1_importance": (jd.LMPT(1e-6), honest, {"method": "importance"}),
    "simulation_1_own": (TopWords(7.0), stuck, {}),
}


def counts(result):
    return np.array([result.false_alarms, result.detections])


@pytest.mark.parametrize("name", RESULTS)
def test_a_result_keeps_its_trials_and_gains_the_next(name):
    detector, truth, options = RESULTS[name]
    stored = jd.load_simulation(STORED / f"{name}.json")
    (record,) = json.loads((STORED / f"{name}.json").read_text())["simulations"]
    assert stored.trials == record["trials"]
    assert counts(stored).tolist() == [record["false_alarms"], record["detections"]]

    def run(trials, **more):
        return jd.simulate(KEY, detector, truth(), trials=trials, **options, **more)

    own = name == "simulation_1_own"
    with pytest.warns(UserWarning, match="cannot be compared") if own else nullcontext():
        resumed = run(2 * stored.trials, resume=stored)
    whole = run(2 * stored.trials)
    gained = counts(whole) - counts(run(stored.trials))
    assert resumed.trials == whole.trials
    np.testing.assert_array_equal(counts(resumed), counts(stored) + gained)
    # A 95% interval is four standard errors wide.
    assert (abs(resumed.pf - whole.pf) < np.ptp(np.asarray(whole.pf_interval), -1)).all()


def test_a_secret_gives_the_words_that_it_gave_in_the_releases():
    secret, network = jax.random.key(7), jd.Network([-1.0, 0.0, 1.0], 8, keyed=True)
    readings = np.linspace(-2, 2, 24).reshape(3, 8)
    sent = [[2, 3, 2, 2, 3, 0, 0, 1], [1, 1, 2, 1, 1, 3, 1, 2], [2, 0, 1, 3, 2, 2, 0, 0]]
    assert jd.encode(secret, network, readings, first_round=5).tolist() == sent
    words = jd.decode(secret, network, sent, first_round=5)
    np.testing.assert_array_equal(words, jd.quantize(network, readings))
