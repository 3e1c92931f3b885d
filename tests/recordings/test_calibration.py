"""The false-alarm rate after the baseline, at a pfa of 0.01, on readings that the model misses."""

from pathlib import Path

import numpy as np
import pytest
from scipy import signal

import jaxdet as jd
from jaxdet.cli.app import main
from tests.support import THRESHOLDS

DETECTOR, AFTER = jd.LMPT(0.01), 2000


def network(n_sensors, **options):
    return jd.Network(THRESHOLDS[2], n_sensors, **options)


def alarms(readings, rows, detector=DETECTOR, difference=False, **options):
    sensors = network(readings.shape[1], **options)
    fit = jd.calibrate(detector, sensors, readings[:rows], difference=difference)
    return fit, np.mean(fit.detect(readings)[1].detected[rows:])


def ideal(rng, shape):
    return rng.normal(size=shape)


def correlated(rng, shape):
    return rng.normal(size=shape) + rng.normal(size=(shape[0], 1))


def slow_moving(rng, shape):
    return signal.lfilter([1], [1, -0.995], rng.normal(size=(shape[0] + 2000, shape[1])), axis=0)[
        2000:
    ]


def gappy(rng, shape):
    return np.where(rng.random(shape) < 0.2, np.nan, correlated(rng, shape))


@pytest.mark.parametrize(
    ("noise", "n_sensors", "rows", "most"),
    [
        (ideal, 720, 50, 0.025),
        (ideal, 8, 500, 0.025),
        (correlated, 100, 1000, 0.025),
        (gappy, 100, 1000, 0.025),
        (lambda rng, shape: rng.standard_t(3, shape), 100, 1000, 0.025),
        (slow_moving, 100, 500, 0.035),
    ],
    ids=["720 ideal", "8 ideal", "correlated", "with gaps", "student", "lag 1"],
)
def test_pf_is_held(noise, n_sensors, rows, most):
    for seed in range(5):
        fit, pf = alarms(noise(np.random.default_rng(seed), (rows + AFTER, n_sensors)), rows)
        assert pf <= most, seed
        assert not fit.drifting.any(), seed
        assert fit.rounds_short == max(99 - rows, 0)


def test_pf_is_held_with_references():
    readings = correlated(np.random.default_rng(0), (1000 + AFTER, 100))
    assert alarms(readings, 1000, jd.LMPTRS(0.01), n_reference=20)[1] <= 0.025


@pytest.mark.parametrize("variance", [1.4, 2.0])
def test_a_long_baseline_costs_little_pd(variance):
    losses, told = [], jd.LMPT(0.01, calibration="saddlepoint")
    known = jd.predict(told, jd.Scenario(network(100), variance - 1), method="saddlepoint").pd
    for seed in range(10):
        readings = ideal(np.random.default_rng(seed), (2000 + AFTER, 100))
        readings[2000:] *= variance**0.5
        losses.append(known - alarms(readings, 2000)[1])
    assert abs(np.mean(losses)) <= 0.05 < known


def test_blocks_give_the_decisions_of_the_whole():
    readings = slow_moving(np.random.default_rng(0), (2500, 100))
    fit = alarms(readings, 500, difference=True)[0]
    state, first = fit.detect(readings[:500])
    second = fit.detect(readings[500:1000], state)[1]
    whole = fit.detect(readings)[1].statistic[:1000]
    np.testing.assert_allclose(np.append(first.statistic, second.statistic), whole, atol=1e-4)


@pytest.fixture
def summary(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(readings, flags):
        np.save("readings.npy", readings)
        assert main(f"detect readings.npy --pfa 0.01 {flags}".split()) == 0
        out, err = capsys.readouterr()
        Path("out.csv").write_text(out)
        return np.genfromtxt("out.csv", delimiter=",", names=True)["detected"], err

    return run


def test_drift_gets_a_warning_and_differences_cure_it(summary):
    steady = ideal(np.random.default_rng(0), (2500, 100))
    drifting = steady + np.arange(2500)[:, None] / 400
    fired, text = summary(drifting, "--baseline 500")
    assert "drifts" in text and "--difference" in text
    assert f"After the baseline: {fired[500:].sum():,.0f} of 2,000" in text
    fired, text = summary(drifting, "--baseline 500 --difference")
    assert fired[500:].mean() <= 0.025 and "Warning" not in text
    assert "--difference" not in summary(steady, "--baseline 500")[1]
    assert "--baseline 99 or more" in summary(steady, "--baseline 50")[1]


def test_the_command_warns_of_an_event_that_passes_for_lying(summary):
    readings, flags = ideal(np.random.default_rng(0), (800, 100)), "--references 20 --baseline 200"
    assert "Warning" not in summary(readings, f"{flags} --detector elmptrs --inject")[1]
    readings[200:] *= 3
    assert "lasting event" in summary(readings, f"{flags} --detector elmptrs")[1]


def test_a_wrapped_detector_is_calibrated_to_the_pfa_inside_it():
    shared, own = np.split(np.random.default_rng(0).normal(size=(500, 21)), [1], axis=1)
    detector, network = jd.LMPT(pfa=0.01), jd.Network([-1.5, 1.2, 2.0], n_sensors=20)
    bare, wrapped = (
        jd.calibrate(given, network, shared + own)
        for given in (detector, jd.Mismatched(detector, network))
    )
    assert bare.offset > 0
    assert wrapped.offset == pytest.approx(bare.offset)
