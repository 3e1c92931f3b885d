import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxdet as jd
from tests.oracle import Plain
from tests.support import SIGMAS, assert_gradient, make_detector, scenario, small_network

KEY = jax.random.key(0)


@pytest.mark.parametrize("name", ["LRT", "GLRT", "LMPT", "GLRTRS", "LMPTRS", "EGLRTRS", "ELMPTRS"])
def test_decisions_match_plain_numpy_on_unequal_sensors_with_gaps(name):
    truth = jd.Scenario(small_network(unequal=True), 0.3, jd.FlipAttack(0.3, 0.8))
    reports = np.array(jd.sample_reports(KEY, truth, np.arange(30) % 3 > 0))
    reports[np.random.default_rng(0).random(reports.shape) < 0.1] = -1
    decisions = jd.detect(make_detector(name, 0.1, truth), truth.network, reports)
    # The oracle's grid finds the sparsity to 5e-4, which moves a statistic by up to 0.03.
    tolerance = 0.03 if "GLRT" in name else 1e-4
    for t in (0, 13, 29):
        statistic, threshold, flagged = Plain(truth.network).decide(
            name, 0.1, reports[None, : t + 1], {"p": 0.3, "x": 0.24}, grid=2001
        )
        assert decisions.statistic[t] == pytest.approx(statistic[0], abs=tolerance)
        assert decisions.threshold[t] == pytest.approx(threshold[0], abs=tolerance)
        if name.startswith("E"):
            assert decisions.flagged[t].tolist() == [False] * 10 + flagged[0].tolist()


@pytest.mark.parametrize("folded", [False, True])
@pytest.mark.parametrize(("detector", "x"), [(jd.LMPT, 0.0), (jd.LMPTRS, 0.25)])
def test_score_weights_equal_autodiff_of_the_log_likelihood(detector, x, folded):
    network = jd.Network([0.3, 1.1, 2.0], 5, n_reference=4, signal_var=3, gain=0.7, folded=folded)
    score = jax.jacfwd(lambda p: jnp.log(jd.report_pmf(network, p, jd.FlipAttack(1, x))))(0.0)
    one_word_each = [[0, 3, 3, 3, word] for word in range(4)]
    weights = jd.detect(detector(0.1), network, one_word_each).statistic
    np.testing.assert_allclose(weights, score, rtol=1e-5)


def test_difference_weights_are_the_difference_of_the_pmfs():
    network, reports = jd.Network([-1.0, 1.0], 10), [0, 0, 2, 2] + [1] * 6
    decision = jd.detect(jd.GLRT(0.1, weights="difference"), network, reports)
    change = Plain(network).pmf(float(decision.sparsity))[0] - Plain(network).pmf(0.0)[0]
    assert decision.statistic == pytest.approx(change[reports].sum(), abs=1e-5)


@given(
    thresholds=st.lists(st.floats(-5, 5), min_size=3, max_size=3).map(sorted),
    words=st.lists(st.integers(0, 3), min_size=30, max_size=30),
    deviant=st.integers(1, 10),
    signal_var=st.sampled_from([0.01, 1.0, 5.0, 100.0, 1e4]),
)
def test_the_sparsity_estimate_is_the_global_maximiser(thresholds, words, deviant, signal_var):
    network = small_network(thresholds=np.round(thresholds, 3), signal_var=signal_var)
    reports = [0] * deviant + [3] * (10 - deviant) + words
    estimate = float(jd.detect(jd.GLRTRS(0.1), network, reports).sparsity)
    assert 0 <= estimate <= 1
    candidates = np.concatenate([[estimate, 0], np.geomspace(1e-7, 1, 1000)])
    pmfs = Plain(network).pmf(candidates, deviant / 10)[:, 0]
    likelihood = np.log(np.maximum(pmfs, 1e-30))[:, words].sum(1)
    assert likelihood[0] >= likelihood.max() - 1e-4


def test_the_sparsity_estimate_has_an_implicit_gradient(x64):
    reports = [0, 1] + [3] * 8 + [0] * 6 + [1] * 16 + [2] * 5 + [3] * 3
    assert_gradient(lambda n: jd.detect(jd.GLRTRS(0.1), n, reports).sparsity, small_network())


def test_no_signal_is_decided_at_zero_sparsity_whatever_the_pfa():
    decision = jd.detect(jd.GLRT(0.9), small_network(), np.ones(40, int))
    assert (decision.sparsity, decision.detected) == (0, False)


def test_no_signal_is_decided_when_every_sensor_is_flagged():
    decision = jd.detect(jd.ELMPTRS(0.9, fraction=0.3), small_network(), np.full(40, 3))
    assert (decision.flagged.sum(), decision.detected) == (30, False)


def test_the_attack_estimate_is_unbiased_and_attains_its_bound():
    truth, trials = scenario(), 40_000

    def estimate(key):
        return jd.detect(
            jd.LMPTRS(0.1), truth.network, jd.sample_reports(key, truth, True)
        ).flip_rate

    estimates = np.float64(jax.jit(jax.vmap(estimate))(jax.random.split(KEY, trials)))
    bound = float(jd.cramer_rao_bound(0.15, 80))
    assert estimates.mean() == pytest.approx(0.15, abs=SIGMAS * np.sqrt(bound / trials))
    assert estimates.var() == pytest.approx(bound, rel=SIGMAS * np.sqrt(2 / trials))


def test_the_lrt_of_a_faint_signal_is_the_lmpt():
    reports = np.arange(40) % 4
    faint = jd.detect(jd.LRT(0.1, sparsity=1e-9), small_network(), reports)
    local = jd.detect(jd.LMPT(0.1), small_network(), reports)
    assert faint.statistic / 1e-9 == pytest.approx(float(local.statistic), rel=1e-5)


@pytest.mark.parametrize("detector", [jd.LMPTRS, jd.GLRTRS])
def test_no_signal_is_decided_where_the_estimate_is_the_blinding_point(detector):
    network = jd.Network([-1.0, 1.0], 40, n_reference=30)  # 20 / 30 is not exact in binary
    rounds = [[0] * 20 + [2] * 10 + [word] * 10 for word in (0, 1, 2)]
    assert jd.detect(detector(0.4), network, rounds).statistic.tolist() == [0, 0, 0]


def test_sensors_that_never_report_do_not_change_the_filters_estimate():
    truth = jd.Scenario(small_network(), 0.3, jd.FlipAttack(0.3, 0.8))
    reports = jd.sample_reports(KEY, truth, np.arange(24) % 2)
    padded = np.pad(reports, ((0, 0), (0, 30)), constant_values=-1)
    detector = jd.ELMPTRS(0.1, fraction=0.3)
    wider = jd.detect(detector, small_network(n_sensors=70), padded)
    np.testing.assert_allclose(
        wider.flip_rate, jd.detect(detector, truth.network, reports).flip_rate, atol=1e-6
    )
