"""Observations, links and attacks with memory, as flags and in the commands."""

import json
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import stats

import jaxdet as jd
from jaxdet.cli.commands import AttackCommand, CompareCommand
from jaxdet.cli.objects import DETECTORS, ScenarioFlags
from jaxdet.cli.tuning import Study
from jaxdet.recordings.monitor import Passage
from tests.cli.test_detect import assert_decides_as
from tests.support import assert_rate, small_network

FLIPS = jd.FlipAttack(0.3, 0.8)
LINKED = small_network(link=jd.bit_errors(2, 0.05))
CUNNING = jd.Scheduled(jd.Watchful(FLIPS, 2), np.append(np.zeros(1100), 0.5))
KEY = jax.random.key(0)


def test_the_default_thresholds_follow_the_observation_and_a_files_stay():
    flags = ScenarioFlags(observation="mean-shift")
    np.testing.assert_allclose(flags.scenario().network.thresholds, [-0.9816, 0, 0.9816], atol=2e-3)
    changed = flags.applied_to(jd.Scenario(LINKED, 0.1)).network
    assert changed == replace(LINKED, observation=jd.MeanShift())
    assert ScenarioFlags().scenario("exact") == jd.paper_scenario()


def test_bits_keep_a_bit_error_rate_and_refuse_another_link():
    network = ScenarioFlags(bits=1).applied_to(jd.Scenario(LINKED, 0.1)).network
    np.testing.assert_allclose(network.link, [[0.95, 0.05], [0.05, 0.95]], rtol=1e-6)
    lopsided = jd.Scenario(replace(LINKED, link=np.eye(4)[[0, 0, 2, 3]]), 0.1)
    assert ScenarioFlags(bits=2).applied_to(lopsided) == lopsided
    assert ScenarioFlags(bits=1, bit_error_rate=0).applied_to(lopsided).network.link is None
    with pytest.raises(ValueError, match="matrix for 4 words; leave out --bits"):
        ScenarioFlags(bits=1).applied_to(lopsided)


def test_attack_flags_reach_inside_and_add_no_second_layer():
    flags = ScenarioFlags(fraction=0.1, flip_prob=1, spare_references=True, patience=7, sleep=2)
    inner = jd.FlipAttack(0.1, 1, spare_references=True)
    for attack in (None, FLIPS, CUNNING):
        changed = flags.applied_to(jd.Scenario(LINKED, 0.1, attack)).attack
        assert changed == jd.Scheduled(jd.Watchful(inner, 7), [0, 0, 1])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("compare --observation laplace", "observation is 'laplace'; give"),
        ("attack --observation generalized_gaussian", "--shape is missing"),
        ("design --observation mean_shift --shape 1", "--shape means nothing"),
        ("compare --observation energy", "--samples is missing"),
        ("compare --signal rayleigh", "--samples is missing"),
        ("compare --samples 5 --shape 1", "--samples means nothing"),
        ("compare --samples 5 --signal loud", "signal is 'loud'"),
        ("audit --loss 2", "loss is 2.0"),
        ("design --persistence -1", "persistence is -1.0"),
        ("detect x --baseline 9 --persistence 1", "--persistence"),
        ("compare --shape 0", "shape is 0.0"),
        ("compare --bit-error-rate nan", "bit_error_rate is nan"),
        ("compare --sleep -1", "sleep is -1"),
        ("compare --sleep 5 --active 0,2", "active[1] is 2.0"),
        ("compare --active often", "active is 'often'"),
        ("compare --patience 0", "patience is 0"),
        ("detect x --baseline 9 --detector lrt --sleep 3", "add --inject"),
    ],
)
def test_bad_input_is_one_line(refusal, line, message):
    assert message in refusal(line)


def test_compare_sweeps_a_sleeper_who_does_nothing_until_it_wakes(command):
    line = "compare --json --detector lmpt --pfa 0.05 --rounds 3 --flip-prob 0,1 --sleep "
    asleep, awake = (json.loads(command(line + rounds).out)["results"] for rounds in "32")
    assert max(asleep[0]["pf"], asleep[1]["pf"], awake[0]["pf"]) < 0.1
    assert awake[1]["pf"] > 0.99
    assert DETECTORS["LRT"](CompareCommand(), jd.Scenario(LINKED, 0.1, CUNNING)).attack == FLIPS


def test_tuning_on_a_divergence_keeps_link_and_memory(command):
    flags = "--bits 1 --bit-error-rate 0.02 --patience 3 --sleep 1 --rounds 2 --trials 500"
    result = command(f"attack --objective kl --detector lmptrs {flags}")
    assert (result.code, "always on" in result.out) == (0, True), result.err
    *_, before, after = json.loads(Path("results/attack.json").read_text())["results"]
    assert after["value"] < before["value"]
    answer = jd.load_scenario("results/attack.toml")
    np.testing.assert_array_equal(answer.network.link, jd.bit_errors(1, 0.02))
    assert (answer.attack.active.tolist(), answer.attack.attack.patience) == ([0, 1], 3)
    value = jd.kl_divergence(replace(answer, attack=answer.attack.attack.attack))
    assert after["value"] == pytest.approx(float(value), rel=1e-4)


def test_injection_keeps_its_memory_across_blocks_and_skips_the_link(command):
    jd.save_scenario("s.toml", jd.Scenario(LINKED, 0.3, CUNNING))
    words = np.random.default_rng(0).choice(4, (1500, 40), p=[0.1, 0.2, 0.1, 0.6])
    np.savetxt("words.csv", words, "%d", ",")
    reports = jd.corrupt(KEY, small_network(), CUNNING, words)
    assert (reports != words).any(1).argmax() >= 1100
    result = command("detect words.csv --scenario s.toml --inject")
    assert_decides_as(result, jd.detect(jd.LMPTRS(0.05), LINKED, reports))
    assert "asleep for 1,100 rounds, active 0.5, patience 2" in result.err

    passage = Passage(KEY, jd.Scenario(LINKED, 0.3, CUNNING), attack=True, link=False)
    short = passage.deliver(np.pad(words[:476], ((0, 9), (0, 0)), constant_values=-1), 476)
    np.testing.assert_array_equal(
        np.vstack([short[:476], passage.deliver(words[476:], 1024)]), reports
    )


def test_words_made_from_readings_pass_the_link_once(command):
    readings = np.random.default_rng(0).normal(size=(1500, 40))
    np.savetxt("raw.txt", readings)
    result = command(
        "detect raw.txt --baseline 1500 --references 10 --bit-error-rate 0.05 "
        "--calibration gaussian"
    )
    words = jd.quantize(LINKED, jd.fit_baseline(readings).standardize(readings))
    reports = np.asarray(jd.corrupt(KEY, LINKED, None, words))
    assert_rate((reports != words).sum(), words.size, 1 - 0.95**2)
    assert_decides_as(result, jd.detect(jd.LMPTRS(0.05), LINKED, reports))
    assert "through the link" in result.err


def test_an_observations_flags_keep_a_files_other_settings():
    faded = jd.Scenario(replace(LINKED, observation=jd.Energy(10, "rayleigh")), 1.0)
    for flags, expected in [
        (ScenarioFlags(samples=20), jd.Energy(20, "rayleigh")),
        (ScenarioFlags(observation="energy", signal="steady"), jd.Energy(10)),
        (ScenarioFlags(shape=1), jd.GeneralizedGaussian(1)),
    ]:
        assert flags.applied_to(faded).network.observation == expected


def test_compare_varies_the_samples_and_the_loss_of_one_energy_sensor(command):
    jd.save_scenario("s.toml", jd.Scenario(jd.Network([2.0], 1), 1.0))
    line = "compare --scenario s.toml --detector lmpt --pfa 0.2 --rounds 1 --trials 20000"
    result = command(f"{line} --signal gaussian --over samples=4,9 --over loss=0.25,0.5")
    assert result.out.startswith("1 sensors, 2 words, energy, signal gaussian, random placement")
    for row in json.loads(Path("results/compare.json").read_text())["results"]:
        u = row["samples"]
        above = stats.gamma.sf((u + 2 * u**0.5) / np.array([1, 2]), u)
        assert_rate([row["false_alarms"], row["detections"]], 20000, above * (1 - row["loss"]))


def test_persistence_reaches_the_trials_and_the_objective(command):
    network = jd.Network([0.8, 1.4, 1.4], 40, signal_var=5.0, folded=True, keyed=True)
    jd.save_scenario("s.toml", truth := jd.Scenario(network, 0.1, FLIPS))
    line = "compare --json --scenario s.toml --detector cusum --run-length 20 --rounds 3"
    _, held = json.loads(command(f"{line} --over persistence=0,1").out)["results"]
    alone = jd.simulate(
        jax.random.fold_in(KEY, 1),
        jd.Cusum(20.0, sparsity=0.1),
        replace(truth, persistence=1.0),
        trials=2000,
        warmup=2,
    )
    assert (held["false_alarms"], held["detections"]) == (alone.false_alarms, alone.detections)
    flags = ScenarioFlags(persistence=0.5)
    truth = flags.applied_to(truth)
    goal = Study(flags, AttackCommand(method="monte_carlo", rounds=3), truth, "pe").goal(truth)
    assert goal.scenario(network, FLIPS) == truth


def test_the_commands_keep_to_the_liars_that_a_file_names(command):
    liars = np.arange(40) >= 37
    truth = jd.Scenario(small_network(), 0.2, jd.FlipAttack(liars, 0.5))
    jd.save_scenario("s.toml", truth)
    assert DETECTORS["ELMPTRS"](CompareCommand(), truth).fraction == pytest.approx(3 / 30)
    for line, answer in [
        ("attack --detector lmpt --trials 100", "attack"),
        ("audit --detector lmpt --trials 100 --tactics none --steps 0", "audit-pf-0.1"),
    ]:
        result = command(f"{line} --scenario s.toml")
        assert "3 named liars" in result.out.splitlines()[0], result
        found = jd.load_scenario(f"results/{answer}.toml").attack
        np.testing.assert_array_equal(found.fraction, liars)


def test_recorded_words_are_not_lost_again_and_those_made_from_readings_are(command):
    readings = np.random.default_rng(0).normal(size=(1500, 40))
    np.savetxt("raw.txt", readings)
    np.savetxt("words.csv", jd.quantize(LINKED, readings), "%d", ",")
    jd.save_scenario("s.toml", jd.Scenario(small_network(), 0.3, FLIPS))
    result = command("detect words.csv --scenario s.toml --loss 0.25 --inject")
    assert " 0.0% of the reports are missing" in result.err
    result = command("detect raw.txt --baseline 1500 --loss 0.25 --calibration gaussian")
    share = float(result.err.partition("% of the reports")[0].split()[-1]) / 100
    assert_rate(round(share * readings.size), readings.size, 0.25)
