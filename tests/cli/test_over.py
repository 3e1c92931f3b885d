"""`jaxdet compare --over`."""

import csv
import json
from pathlib import Path

import jax
import pytest
from scipy import stats

import jaxdet as jd
from jaxdet import plots
from jaxdet.cli.compare import parse_over

LINE = "compare --detector lmpt --bits 1 --rounds 1"


def results(result):
    assert (result.code, result.err) == (0, "")
    return json.loads(result.out)["results"]


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("sensors=100:1050:50", list(range(100, 1051, 50))),
        ("n-sensors=1e3,5:7", [1000, 5, 6, 7]),
        ("flip_prob=0:0.3:0.1", [0.0, 0.1, 0.2, 0.3]),
        ("pfa=0.9:0.4:-0.2", [0.9, 0.7, 0.5]),
        ("spare_references=true,False", [True, False]),
        ("placement=exact, random", ["exact", "random"]),
    ],
)
def test_lists_and_ranges(text, values):
    (found,) = parse_over([text], False).values()
    assert repr(found) == repr(values)


def test_a_sweep_has_the_librarys_rates(command):
    flags = "--over n_sensors=200,300 --over signal_var=4,6 --over pfa=0.1,0.2"
    rows = results(command(f"{LINE} --json {flags}"))
    over = {"n_sensors": [200, 300], "signal_var": [4, 6], "pfa": [0.1, 0.2]}
    scenario = jd.paper_scenario(bits=1, n_reference=0)
    table = jd.sweep(jax.random.key(0), jd.LMPT(0.4), scenario, over=over, trials=2000)
    for name in table.keys() - {"detector"}:
        assert [row[name] for row in rows] == pytest.approx(table[name].tolist(), rel=1e-6)


def test_a_roc_is_the_binomials(command):
    result = command(f"{LINE} --fraction 0 --over pfa=0.05,0.5 --trials 20000")
    assert result.out.splitlines()[1].split()[:2] == ["pfa", "detector"]
    assert "pfa" not in result.out.splitlines()[0]
    absent, present = stats.norm.sf(1.575), stats.norm.sf(1.575 / 1.25**0.5)
    rows = list(csv.DictReader(Path("results/compare.csv").read_text().splitlines()))
    assert [row["pfa"] for row in rows] == ["0.05", "0.5"]
    for row in rows:
        most = stats.norm.isf(float(row["pfa"]), 280 * absent, stats.binom.std(280, absent))
        for rate, chance in (("pf", absent), ("pd", present)):
            p = stats.binom.sf(most, 280, chance)
            assert abs(float(row[rate]) - p) < 4 * (p * (1 - p) / 20000) ** 0.5


def test_the_plot_of_a_roc_is_pd_against_the_measured_pf():
    def row(pfa, bits):
        rates = {"pf": pfa / 2, "pd": pfa + bits / 10, "pe": 0.3}
        ends = {f"{rate}_{end}": rates[rate] for rate in rates for end in ("low", "high")}
        return {"detector": "LMPT", "pfa": pfa, "bits": bits} | rates | ends

    rows = [row(pfa, bits) for pfa in (0.4, 0.2) for bits in (1, 2)]
    one, two = plots.comparison(rows, None, "", "pfa", ["bits"]).axes[1].lines
    assert two.get_xydata().ravel() == pytest.approx([0.1, 0.4, 0.2, 0.6])
    assert one.get_linestyle() != two.get_linestyle()


def test_a_flags_name_acts_as_the_flag(command):
    (swept,) = results(command(f"{LINE} --json --over bit-error-rate=0.1 --flip-prob 0.1"))
    (plain,) = results(command(f"{LINE} --json --bit-error-rate 0.1 --flip-prob 0.1"))
    assert swept == plain | {"bit_error_rate": 0.1}


def test_a_checkpoint_resumes_its_own_sweep_alone(command, refusal):
    one, two = "--over pfa=0.1,0.2", "--over sparsity=0.05,0.1"
    line, kept = f"{LINE} --json --checkpoint kept.json", Path("kept.json")
    whole = results(command(f"{line} {one} {two} --grid"))
    assert [(row["pfa"], row["sparsity"]) for row in whole[:2]] == [(0.1, 0.05), (0.1, 0.1)]
    # Detectors run side by side, so the cases that have begun need not be the first.
    document = json.loads(kept.read_text())
    document["simulations"] = document["simulations"][1::2]
    document["settings"]["begun"] = [1, 3]
    kept.write_text(before := json.dumps(document))
    for other in ("", one, f"{one} {two}", f"{two} {one} --grid", f"{one},0.3 {two} --grid"):
        assert "another experiment" in refusal(f"{line} {other}")
    assert kept.read_text() == before
    assert results(command(f"{line} {one} {two} --grid")) == whole

    kept.unlink()
    command(f"{line} --flip-prob 0.5")
    assert "another over" in refusal(f"{line} --flip-prob 0.5 {one}")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--over pfa", "give NAME=VALUES"),
        ("--over pfa=0.1,", "give NAME=VALUES"),
        ("--over pfa=0.1,2", "pfa is 2"),
        ("--over pfa=low", "pfa is 'low'"),
        ("--over pfa=0:1:0", "START:STOP:STEP"),
        ("--over pfa=0:nan:1", "START:STOP:STEP"),
        ("--over sensors=9:1", "START:STOP:STEP"),
        ("--over sensors=1:1e30", "START:STOP:STEP"),
        ("--over bits=1.5", "whole numbers"),
        ("--over rounds=0", "rounds is 0"),
        ("--over signal_vr=1", "did you mean 'signal_var'"),
        ("--over network=1", "network is 1"),
        ("--over attack=flip", "attack"),
        ("--over sensors=100 --over n_sensors=200", "twice"),
        ("--over bits=1,2 --over pfa=0.1", "--grid"),
        ("--over sensors=1:200 --over sleep=1:200 --grid", "40,000 points"),
        ("--over flip_prob=0 --flip-prob 1", "leave out one"),
        ("--grid", "--over"),
    ],
)
def test_a_bad_sweep_is_refused(refusal, flags, message):
    assert message in refusal(f"{LINE} {flags}")


def test_a_sensors_pd_does_not_take_the_column_of_the_detectors(command):
    jd.save_scenario("s.toml", jd.Scenario(jd.Network.from_rates(0.1, 0.7, 280), 1.0))
    weak, strong = results(
        command("compare --json --scenario s.toml --detector lmpt --rounds 1 --over pd=0.11,0.5")
    )
    assert (weak["scenario.pd"], strong["scenario.pd"]) == (0.11, 0.5)
    assert weak["pd"] < 0.9 < strong["pd"]
