import csv
import json
from pathlib import Path

import numpy as np
import pytest

from jaxdet.cli.objects import DETECTORS, KEYED
from tests.support import ROOT


def test_prints_a_table_and_writes_a_plot_and_a_csv(command):
    result = command("compare --bits 1 --flip-prob 0,0.5 --trials 4000 --out here")
    assert (result.code, result.err) == (0, "")
    assert all((name in result.out) == (name not in KEYED) for name in DETECTORS)
    assert Path("here/compare.png").read_bytes().startswith(b"\x89PNG")
    rows = csv.DictReader(Path("here/compare.csv").read_text().splitlines())
    pe = {row["detector"]: float(row["pe"]) for row in rows if row["flip_prob"] == "0.5"}
    # An independent prototype's figures, to two decimals; the standard error here is 0.0055.
    expected = {"LMPT": 0.50, "LMPTRS": 0.38, "ELMPTRS": 0.31}
    assert {name: pe[name] for name in expected} == pytest.approx(expected, abs=0.005 + 4 * 0.0055)


def test_json_is_reproducible_and_follows_the_seed(command):
    line = "compare --json --detector lmpt --flip-prob 0 --pfa 0.05 --seed "
    first, again, other = (json.loads(command(line + seed).out)["results"] for seed in "112")
    assert first == again != other
    assert first[0]["pf_low"] < first[0]["pf"] < first[0]["pf_high"] < 0.1


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--pfa 2", "pfa is 2.0; give"),
        ("--sparsity nan", "sparsity is nan; give"),
        ("--references 280", "n_reference is 280"),
        ("--references 0", "n_reference is 0"),
        ("--bits 0", "bits is 0; give"),
        ("--rounds 0", "rounds is 0; give"),
        ("--trials 0", "trials is 0; give"),
        ("--seed -1", "seed is -1; give"),
        ("--trials many", "--trials"),
        ("--detector best", "detector is 'best'; give"),
        ("--flip-prob 0;1", "flip_prob is '0;1'; give"),
        ("--out taken", "cannot be written"),
        ("--nonsense", "--nonsense"),
    ],
)
def test_bad_input_is_one_line_and_exit_code_2(refusal, flags, message):
    Path("taken").write_text("")
    assert message in refusal(f"compare {flags}")


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("checkpoint_1", "--flip-prob 0 --pfa 0.05"),
        (
            "checkpoint_1_over",
            "--bits 1 --rounds 1 --fraction 0 --over n_sensors=200,300 --over pfa=0.1,0.2",
        ),
    ],
)
def test_a_stored_checkpoint_keeps_its_trials_and_gains_the_next(command, name, flags):
    def alarms(path):
        records = json.loads(Path(path).read_text())["simulations"]
        return np.array([[record["false_alarms"], record["detections"]] for record in records])

    stored = ROOT / f"tests/files/stored/{name}.json"
    Path("kept.json").write_text(stored.read_text())
    for path, trials in (("kept.json", 5000), ("start.json", 3000), ("whole.json", 5000)):
        line = f"compare --json --detector lmpt {flags} --trials {trials} --checkpoint {path}"
        assert command(line).code == 0
    gained = alarms("whole.json") - alarms("start.json")
    np.testing.assert_array_equal(alarms("kept.json"), alarms(stored) + gained)


def test_a_terminal_gets_a_bar_over_all_the_cases(command, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    result = command("compare --json --detector lmpt --flip-prob 0,1 --pfa 0.05")
    assert len(json.loads(result.out)["results"]) == 2
    assert "4000/4000" in result.err
