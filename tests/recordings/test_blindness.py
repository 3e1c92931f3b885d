"""A huge event raises alarms, or else the user is told why it may not."""

import io
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.signal import lfilter

import jaxdet as jd
from jaxdet.cli.app import main
from jaxdet.recordings.doubts import Watch
from jaxdet.recordings.monitor import Monitor
from tests.support import THRESHOLDS

BASELINE, START, ROUNDS, N = 500, 700, 900, 8
EVENT = (np.arange(ROUNDS) >= START)[:, None]
NETWORK = jd.Network(THRESHOLDS[2], N)


def noise(seed, shape=(ROUNDS, N)):
    return np.random.default_rng(seed).normal(size=shape)


def slow(seed, lag_one, shape=(ROUNDS, N)):
    return lfilter([1], [1, -lag_one], noise(seed, (shape[0] + 1000, shape[1])), axis=0)[1000:]


def shared(seed):
    return noise(seed, (ROUNDS, 1)) + 0.2 * noise(seed + 100)


@pytest.fixture
def detect(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(readings, flags=""):
        np.save("readings.npy", readings)
        assert main(f"detect readings.npy --baseline {BASELINE} --pfa 0.01 {flags}".split()) == 0
        out, err = capsys.readouterr()
        fired = np.genfromtxt(io.StringIO(out), delimiter=",", names=True)["detected"]
        return SimpleNamespace(pf=fired[BASELINE:START].mean(), pd=fired[START:].mean(), err=err)

    return run


@pytest.mark.parametrize(("seed", "size"), [(1, 30), (2, -30), (3, 8), (4, -1e6)])
def test_the_command_widens_thresholds_that_would_miss_everything(detect, seed, size):
    run = detect(shared(seed) + size * EVENT)
    assert run.pd > 0.99 and run.pf < 0.05
    assert "times as wide" in run.err and "Warning" not in run.err


def test_thresholds_that_the_user_chose_are_kept_with_a_warning(detect):
    jd.save_scenario(Path("s.toml"), jd.Scenario(NETWORK, 0.05))
    for flags in ("--bits 2", "--scenario s.toml"):
        run = detect(shared(1) - 30 * EVENT, flags)
        assert run.pd == 0 and "times as wide" not in run.err
        assert "fall of all sensors would raise no alarm" in run.err
    assert "times as wide" not in detect(noise(1)).err


def test_the_library_warns_of_what_it_would_miss_and_can_cure_it():
    readings, detector = shared(5), jd.LMPT(0.01)
    with pytest.warns(UserWarning, match="large fall.*widen=True"):
        blind = jd.calibrate(detector, NETWORK, readings[:BASELINE])
    wide = jd.calibrate(detector, NETWORK, readings[:BASELINE], widen=True)
    assert (blind.blind, wide.blind) == (("fall",), ())
    assert not blind.detect(readings[:BASELINE] - 40)[1].detected.any()
    with pytest.warns(UserWarning, match="large rise or fall"):
        jd.calibrate(jd.LMPT(1e-30), NETWORK, readings[:BASELINE], trust_model=True)
    for size in (-40, 40):
        assert wide.detect(readings[:BASELINE] + size)[1].detected.all()


@pytest.mark.parametrize(
    ("mark", "rounds", "flags"),
    [(-999, [7], ""), (65535, [0, 1, 499], "--difference"), (1e30, list(range(90, 110)), "")],
)
def test_wild_rows_are_named_and_decide_as_gaps_would(detect, mark, rounds, flags):
    readings = 5 + noise(6) * (1 + 9 * EVENT)
    readings[rounds] = mark
    wild, cured = detect(readings, flags), detect(readings, f"{flags} --missing {mark}")
    assert wild.pd == cured.pd > 0.9
    assert f"rounds ({rounds[0]}" in wild.err and f"give --missing {mark}." in wild.err
    assert "Warning" not in cured.err


def test_a_baseline_leaves_out_wild_readings_and_no_others():
    readings = noise(7)
    readings[:, 0], readings[:, 1] = 3, np.arange(ROUNDS) % 50 == 0  # constant, and seldom on
    clean = readings.copy()
    readings[11], clean[11] = -9999, np.nan
    baseline = jd.fit_baseline(readings)
    np.testing.assert_array_equal(baseline.wild, np.isnan(clean))
    np.testing.assert_allclose(baseline.noise_var, np.nanvar(clean[:, 1:], 0, ddof=1))
    assert jd.fit_baseline(clean).wild is None


def test_a_step_that_whitening_hides_is_named_and_found_without_it(detect):
    readings = slow(8, 0.98)
    readings -= 6 * readings[:BASELINE].std(0) * EVENT
    hidden, seen = detect(readings), detect(readings, "--no-whiten")
    assert hidden.pd < 0.2 and "stayed far outside" in hidden.err and "--no-whiten" in hidden.err
    assert seen.pd > 0.9 and "Whitened" not in seen.err and "stayed far" not in seen.err


def test_the_command_names_single_sensors_and_those_that_it_left_out(detect):
    readings = noise(9)
    readings[:, 0] = 0.1 - 0.2 * EVENT[:, 0]
    readings[START:, 4] = readings[START, 4]
    far, still = detect(readings).err.splitlines()[-2:]
    assert "1 of 8 sensors stayed far" in far and far.endswith(": column 1.")
    assert "1 of 8 sensors stopped changing" in still and still.endswith(": column 5.")


def watched(readings, rows=BASELINE, alarms=False, cuts=(), drifts=False):
    watch, later = Watch(readings[:rows], drifts), readings[rows:]
    alarms = np.broadcast_to(alarms, len(readings))[rows:]
    for block, rang in zip(np.split(later, cuts), np.split(alarms, cuts), strict=True):
        watch.add(block, rang)
    return watch.found


def test_the_watch_finds_each_trouble_in_blocks_of_any_length_unless_alarms_ring():
    readings = 1e6 + noise(10)
    readings[START:, 0] -= 12
    readings[START:, 1] += np.arange(ROUNDS - START) / 5
    readings[START:, 2] = 1e6
    readings[START:, 3] = np.nan
    readings[START:, 4] += 30 * noise(11)[START:, 4]
    readings[START : START + 20, 5] += 100  # too short to count
    found = watched(readings)
    assert [np.flatnonzero(row >= START).tolist() for row in found] == [[0, 1, 4], [2, 3]]
    assert ((found == -1) | (found >= START)).all() and found[0, 0] == START + 29
    np.testing.assert_array_equal(watched(readings, cuts=range(1, ROUNDS - BASELINE, 3)), found)
    assert (watched(readings, alarms=EVENT[:, 0]) == -1).all()
    assert (watched(readings, alarms=np.arange(ROUNDS) % 5 == 0) >= 0).sum() == 5
    assert watched(readings, drifts=True)[0, 1] == -1


SHAPE = 4000, 100


@pytest.mark.parametrize(
    "ordinary",
    [
        lambda seed: noise(seed, SHAPE),
        lambda seed: np.random.default_rng(seed).standard_t(3, SHAPE),
        lambda seed: slow(seed, 0.9, SHAPE),
        lambda seed: slow(seed, 0.99, SHAPE),
        lambda seed: np.round(slow(seed, 0.95, SHAPE) / 3),
        lambda seed: np.where(noise(seed + 9, SHAPE) > -0.5, np.nan, noise(seed, SHAPE)),
    ],
    ids=["white", "student", "slow", "slower", "whole numbers", "gaps"],
)
def test_the_watch_is_silent_on_ordinary_noise(ordinary):
    for seed in range(3):
        assert (watched(ordinary(seed), rows=1000) == -1).all(), seed


def test_a_monitor_does_not_pad_the_rounds_of_a_users_detector():
    class Clock:
        def init(self, network):
            return 0

        def step(self, network, count, reports):
            return count + 1, jd.Decision(count, 3, count > 3)

    monitor = Monitor(Clock(), jd.Scenario(NETWORK, 0.05), list("abcdefgh"))
    decisions = monitor.run(np.zeros((2, 3, N), int))
    assert np.concatenate([decision.statistic for decision in decisions]).tolist() == [*range(6)]
    assert monitor.alarms == 2
