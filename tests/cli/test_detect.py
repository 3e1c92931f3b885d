import io
import sys
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxdet as jd
from jaxdet.recordings.monitor import Envelope
from tests.support import THRESHOLDS, small_network

TRUTH = jd.Scenario(small_network(), 0.3, jd.FlipAttack(0.3, 0.8))


@pytest.fixture
def words(command):
    """More rounds than fit one block, in words.csv, with their scenario in s.toml."""
    jd.save_scenario("s.toml", TRUTH)
    words = np.asarray(jd.sample_reports(jax.random.key(0), TRUTH, np.arange(1500) % 2))
    np.savetxt("words.csv", words, "%d", ",")
    return words


def assert_decides_as(result, expected):
    assert result.code == 0, result.err
    table = np.genfromtxt(io.StringIO(result.out), delimiter=",", names=True)
    assert table.dtype.names[:4] == ("round", "statistic", "threshold", "detected")
    np.testing.assert_array_equal(table["round"], np.arange(len(expected.detected)))
    np.testing.assert_array_equal(table["detected"], expected.detected)
    for name in set(table.dtype.names) & set(expected._fields):
        np.testing.assert_allclose(table[name], getattr(expected, name), rtol=1e-5, atol=1e-5)


def test_the_command_decides_as_the_library_does(command, words, monkeypatch):
    expected = jd.detect(jd.LMPTRS(0.05), TRUTH.network, words)
    result = command("detect words.csv --scenario s.toml --detector lmptrs --pfa 0.05 --plot a.png")
    assert_decides_as(result, expected)
    assert f"alarms in {expected.detected.sum()} of 1,500 rounds" in result.err
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(Path("words.csv").read_bytes())))
    assert command("detect - --scenario s.toml").out == result.out


def test_words_can_have_a_saddlepoint_level(command, words):
    result = command("detect words.csv --scenario s.toml --detector lmpt --calibration saddlepoint")
    detector = jd.LMPT(0.05, calibration="saddlepoint")
    assert_decides_as(result, jd.detect(detector, TRUTH.network, words))


def test_raw_readings_with_an_injected_attack(command):
    readings = 1e7 + np.random.default_rng(0).normal(size=(1500, 42)) * np.arange(42)
    readings[:, 5], readings[::7, 9] = 127, 127
    np.savetxt("raw.txt", readings)
    result = command(
        "detect raw.txt --baseline 50 --missing 127 --references 10 --inject --flip-prob 0.8 "
        "--calibration gaussian"
    )
    assert "column 1, column 6." in result.err

    readings[readings == 127] = np.nan
    kept = np.delete(readings, [0, 5], axis=1)
    standard = (kept - np.nanmean(kept[:50], 0)) / np.nanstd(kept[:50], 0, ddof=1)
    np.testing.assert_allclose(jd.fit_baseline(readings[:50]).standardize(readings), standard, 1e-6)
    network = replace(TRUTH.network, thresholds=THRESHOLDS[2])
    reports = jd.corrupt(jax.random.key(0), network, TRUTH.attack, jd.quantize(network, standard))
    assert_decides_as(result, jd.detect(jd.LMPTRS(0.05), network, reports))


def test_suspects_are_named_and_their_names_stay_text(command, words):
    names = [f"=s{i}\x1b[2J$" for i in range(40)]
    np.savetxt(r"$\x$.csv", words[:100], "%d", ",", header=",".join(names), comments="")
    result = command(
        r"detect $\x$.csv --scenario s.toml --detector elmptrs --suspects who.csv --plot a.svg"
    )
    flagged = jd.detect(jd.ELMPTRS(0.05, fraction=0.3), TRUTH.network, words[:100]).flagged[-1]
    assert flagged.any()
    assert "\x1b" not in result.err
    assert [rf"=s{i}\x1b" in result.err for i in range(40)] == flagged.tolist()
    rows = Path("who.csv").read_text().splitlines()[1:]
    assert rows == [f"'{name},{int(flag)}" for name, flag in zip(names, flagged, strict=True)]


def test_the_plots_envelope_keeps_every_spike():
    envelope, values = Envelope(), np.zeros((20_000, 2))
    values[[3, 19_999], 0] = 7, -7
    for rounds in np.split(np.arange(20_000), 20):
        envelope.add(rounds, values[rounds])
    assert (envelope.high[0, 0], envelope.low[19_999 // envelope.step, 0]) == (7, -7)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "give --scenario FILE"),
        ("--scenario s.toml --suspects words.csv", "is an input"),
        ("--scenario s.toml --suspects who.csv", "--detector reputation"),
        ("--scenario s.toml --flip-prob 0.5", "add --inject"),
        ("--scenario s.toml --plot a.txt", "'.png'"),
        ("--scenario s.toml --sensors 39", "40 columns, but n_sensors is 39"),
        ("--scenario s.toml --calibration saddlepoint", "--detector lmpt or lrt"),
        ("--scenario s.toml --difference", "give --baseline ROWS"),
        ("--scenario s.toml --no-whiten", "--no-whiten is for raw readings"),
        ("--baseline 2000", "only 1500 rounds"),
        ("--baseline 50 --drop-columns 0", "from 1 to 40"),
        ("--baseline 50 --detector lmptrs", "n_reference is 0"),
    ],
)
def test_bad_input_is_one_line(refusal, words, flags, message):
    assert message in refusal(f"detect words.csv {flags}")


def test_repeated_flags_add_up_and_rounds_before_a_bad_line_are_printed(command, words):
    lines = [",".join([*map(str, row), "7", "9"]) for row in words[:1100]]
    lines[1030], lines[1031] = "x" + lines[1030][1:], "y" + lines[1031][1:]
    Path("gaps.csv").write_text("\n".join(lines))
    line = "detect gaps.csv --scenario s.toml --drop-columns 41 --drop-columns 42 --missing x"
    stopped, whole = command(line), command(f"{line} --missing y")
    assert (stopped.code, whole.code) == (2, 0) and "line 1032" in stopped.err
    assert stopped.out.splitlines() == whole.out.splitlines()[:1032]
