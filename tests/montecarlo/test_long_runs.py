from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy import stats

import jaxdet as jd
from jaxdet.model import draws
from tests.support import assert_rate, honest, scenario

KEY = jax.random.key(0)


def run(trials, key=KEY, pfa=0.05, **options):
    return jd.simulate(key, jd.LMPT(pfa), honest(), trials=trials, **options)


def counts(result):
    return result.trials, int(result.false_alarms), int(result.detections)


def test_a_run_resumed_anywhere_ends_as_an_unbroken_one(tmp_path):
    seen = []
    whole = run(2_000_000, progress=seen.append)
    assert 0 < seen[0].trials < seen[-1].trials == 2_000_000
    for part in (seen[0], run(12_345), whole):
        jd.save_simulation(tmp_path / "part.json", part)
        resumed = run(2_000_000, resume=jd.load_simulation(tmp_path / "part.json"))
        assert counts(resumed) == counts(whole)


def test_it_stops_soon_after_the_intervals_are_narrow_enough():
    result = run(10**12, width=0.002)
    assert 0.00197 < np.ptp(result.pd_interval) <= 0.002
    assert counts(result) == counts(run(result.trials))


@pytest.mark.parametrize("method", ["plain", "importance"])
def test_merging_pools_the_trials(method, tmp_path):
    first, second = run(1000, method=method), run(3000, jax.random.key(1), method=method)
    jd.save_simulation(tmp_path / "second.json", second)
    merged = first.merge(jd.load_simulation(tmp_path / "second.json"))
    assert counts(merged) == tuple(np.add(counts(first), counts(second)))
    np.testing.assert_allclose(merged.pf, (first.pf + 3 * second.pf) / 4, rtol=1e-6)
    with pytest.raises(ValueError, match="count twice"):
        merged.merge(second)


def test_other_experiments_are_refused():
    first = run(100)
    with pytest.raises(ValueError, match="no result of this experiment"):
        first.merge(run(100, jax.random.key(1), pfa=0.06))
    for change in ({"pfa": 0.06}, {"key": jax.random.key(1)}):
        with pytest.raises(ValueError, match="another experiment or key"):
            run(200, resume=first, **change)
    with pytest.raises(ValueError, match="at least the 100"):
        run(50, resume=first)


def test_counts_and_chunks_go_on_past_32_bits():
    start = 2**32 - 5000
    earlier = replace(run(1), trials=start, false_alarms=np.int64(0), detections=np.int64(start))
    result = run(start + 10**5, resume=earlier)
    assert result.trials == start + 10**5
    assert_rate(
        result.detections - start, 10**5, jd.predict(jd.LMPT(0.05), honest(), method="exact").pd
    )


def test_a_whole_run_past_2_to_the_31():
    truth, trials = honest(1), 2**31 + 2**28
    result = jd.simulate(KEY, jd.LMPT(0.9), truth, trials=trials)
    assert result.detections > 2**31
    exact = jd.predict(jd.LMPT(0.9), truth, method="exact")
    assert_rate(np.array([result.false_alarms, result.detections]), trials, exact[:2])


@pytest.mark.parametrize(
    "truth",
    [
        replace(honest(n_sensors=10**6), sparsity=5e-4),
        jd.Scenario(jd.Network(stats.norm.ppf(np.arange(1, 256) / 256), 280, signal_var=5), 0.05),
    ],
    ids=["a million sensors", "8 bits"],
)
def test_rates_are_right_at_large_sizes(truth):
    result = jd.simulate(KEY, jd.LMPT(0.05), truth, trials=10**5)
    expected = jd.predict(jd.LMPT(0.05), truth, method="saddlepoint")
    assert_rate(np.array([result.false_alarms, result.detections]), 10**5, expected[:2])


def test_sizes_past_the_limits_are_refused():
    huge = jd.Scenario(jd.Network(np.arange(1023), 2**24, n_reference=1), 0.1)
    for detector in (jd.LMPT(0.1), jd.ELMPTRS(0.1, fraction=0.3), jd.Reputation(0.1)):
        with pytest.raises(ValueError, match=r"n_sensors is .*16,?777,?21"):
            jd.simulate(KEY, detector, huge, trials=1)
    with pytest.raises(ValueError, match="too many to hold"):
        jd.sample_reports(KEY, scenario(), np.zeros(10**7, bool))


def test_paired_uniforms_decide_independently():
    first, second = np.asarray(draws.paired_uniforms(KEY, (10**6,))) / 2**31
    joint = np.histogram2d(first, second, [[0, 0.01, 0.3, 1]] * 2)[0]
    assert_rate(joint, 10**6, np.outer(*[[0.01, 0.29, 0.7]] * 2))
