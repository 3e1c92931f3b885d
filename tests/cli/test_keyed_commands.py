import json
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxdet as jd
from jaxdet.cli.commands import CompareCommand, DesignCommand
from jaxdet.cli.compare import chosen_detectors
from jaxdet.cli.objects import ScenarioFlags
from jaxdet.cli.tuning import design_start

NETWORK = jd.Network([0.8, 1.4, 1.4], 40, signal_var=5.0, folded=True, keyed=True)


@pytest.fixture
def keyed(command):
    jd.save_scenario("keyed.toml", jd.Scenario(NETWORK, 0.3, jd.FlipAttack(0.3, 0.5)))
    return lambda line: command(f"{line} --scenario keyed.toml")


def test_keyed_is_written_only_when_true(keyed):
    assert jd.load_scenario("keyed.toml").network == NETWORK
    jd.save_scenario("plain.toml", jd.paper_scenario())
    assert "keyed" not in Path("plain.toml").read_text()


def test_design_gives_a_network_on_which_certified_is_strong(command):
    result = command("design --keyed --trials 2000 --json")
    assert result.code == 0, result
    record, network = json.loads(result.out), jd.load_scenario("results/design.toml").network
    assert (record["detector"], record["objective"]) == ("Certified", "efficient")
    assert (network.keyed, network.folded, network.n_reference) == (True, True, 0)
    assert network.thresholds[0] < network.thresholds[1] == network.thresholds[2]
    by_hand = replace(network, thresholds=[0.8, 1.4, 1.4])
    tuned, other = (
        jd.guarantee(jd.Certified(0.05), jd.Scenario(n, 0.05)).pd for n in (network, by_hand)
    )
    # It is tuned for 42 tampered with, and pays for that when none is.
    assert (tuned[[42, 84]] >= other[[42, 84]]).all()
    assert tuned[0] >= 0.9 * other[0]


@pytest.mark.parametrize(("observation", "folded"), [("gaussian", True), ("mean_shift", False)])
def test_design_folds_only_where_the_sign_says_nothing(observation, folded):
    flags = ScenarioFlags(keyed=True, sensors=40, observation=observation)
    network = design_start(flags, DesignCommand())[0].network
    assert (network.folded, network.n_reference) == (folded, 0)


@pytest.mark.parametrize(
    ("line", "cure"),
    [
        ("design --keyed --bits 1", "--bits 2"),
        ("design --keyed --unused 3", "at most 2"),
        ("design --keyed --objective pd", "--objective efficient"),
        ("compare --detector cusum", "design --keyed"),
        ("detect words.csv --baseline 5 --secret 1", "--secret is for a file of words"),
    ],
)
def test_refusals_name_the_cure(refusal, line, cure):
    assert cure in refusal(line)


def test_all_is_every_detector_that_applies(keyed):
    names, notes = chosen_detectors(ScenarioFlags(Path("keyed.toml")), CompareCommand(), [{}])
    assert {"LRT", "LMPT", "Certified", "Cusum"} <= set(names)
    assert "LMPTRS" not in names
    assert any("Left out LMPTRS" in note for note in notes)


def test_compare_runs_and_records_the_keyed_detectors(keyed):
    flags = "--trials 64 --rounds 2 --flip-prob 0.5 --captured 1 --json"
    result = keyed(f"compare --detector certified,cusum {flags}")
    record = json.loads(result.out)
    assert [row["detector"] for row in record["results"]] == ["Certified", "Cusum"]
    assert (record["captured"], record["run_length"]) == (1, 1e6)
    assert "run_lengths" in result.err


def test_detect_warns_that_silence_is_not_calm(keyed):
    np.savetxt("calm.csv", [[0] * 40, [3] * 40], fmt="%d", delimiter=",")
    np.savetxt("cut.csv", [[0] * 40, [2] * 40, [0] * 30 + [-1] * 10], fmt="%d", delimiter=",")
    calm, cut = keyed("detect calm.csv"), keyed("detect cut.csv --plot run.png")
    assert "Certified at pfa 0.05: alarms in 1 of 2" in calm.err
    assert "Warning" not in calm.err
    assert "or a wrong key) in 1 of 3 rounds" in cut.err
    assert "were missing in 1 of 3 rounds" in cut.err
    assert cut.out.splitlines()[2].split(",")[2:4] == ["inf", "0"]


def test_detect_decodes_across_blocks(keyed):
    readings = np.random.default_rng(0).normal(size=(1100, 40))
    readings[1090:] *= 2
    sent = jd.encode(jax.random.key(7), NETWORK, readings)
    np.savetxt("sent.csv", sent, fmt="%d", delimiter=",")
    np.savetxt("plain.csv", jd.quantize(NETWORK, readings), fmt="%d", delimiter=",")
    flags = "--detector cusum --run-length 1e8"
    decoded, plain = (
        keyed(f"detect sent.csv --secret 7 {flags}"),
        keyed(f"detect plain.csv {flags}"),
    )
    assert decoded.out == plain.out
    assert "Cusum at run length 1e+08" in decoded.err
    alarms = np.flatnonzero([row.split(",")[3] == "1" for row in decoded.out.splitlines()[1:]])
    assert alarms.min() >= 1090
