import jax
import numpy as np
import pytest
from scipy import stats

import jaxdet as jd
from tests.support import SIGMAS, TAIL_TABLE, honest, scenario

KEY = jax.random.key(0)


def tilted(detector, truth, trials, key=KEY, **options):
    return jd.simulate(key, detector, truth, trials=trials, method="importance", **options)


def test_finds_a_rate_of_3e_8_with_1e5_trials():
    result = tilted(jd.LMPT(1e-9), honest(), 10**5)
    assert float(result.pf) == pytest.approx(TAIL_TABLE[1e-9], rel=0.02)
    assert np.ptp(result.pf_interval) < 0.04 * result.pf


@pytest.mark.parametrize("trials", [5, 400])
def test_the_interval_covers_the_truth(trials):
    runs = 150
    keys = jax.random.split(KEY, runs)
    low, high = np.transpose([tilted(jd.LMPT(1e-6), honest(), trials, k).pf_interval for k in keys])
    misses = np.sum((low > TAIL_TABLE[1e-6]) | (high < TAIL_TABLE[1e-6]))
    assert misses <= stats.binom.isf(stats.norm.sf(SIGMAS), runs, 0.05)


def test_rare_misses_of_sensors_given_one_by_one():
    detector = jd.LMPT(1e-9)
    equal, apart = (jd.Scenario(honest(gain=g).network, 0.5) for g in (1.0, np.ones(280)))
    result, exact = tilted(detector, apart, 20_000), jd.predict(detector, equal, method="exact")
    assert exact.pe < 1e-6
    assert abs(result.pe - exact.pe) < SIGMAS * np.ptp(result.pe_interval) / 3.92 < 0.1 * exact.pe


def test_a_detector_that_cannot_fire_has_rate_0():
    result = tilted(jd.LMPT(1e-30), honest(n_sensors=2), 1000)
    assert (result.pf, result.pd, result.pf_interval[0]) == (0, 0, 0)


def test_what_it_cannot_tilt_is_refused():
    with pytest.raises(ValueError, match=r"fixed weights.*LMPTRS.*'exact'"):
        tilted(jd.LMPTRS(0.1), scenario(), 10)
    with pytest.raises(ValueError, match=r"dimension=9.*plain"):
        tilted(jd.LMPT(0.1), scenario(dimension=9), 10)
    with pytest.raises(ValueError, match=r"rounds is 2.*'plain'"):
        tilted(jd.LMPT(0.1), scenario(), 10, rounds=2)
