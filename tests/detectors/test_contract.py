"""What every detector must do."""

from dataclasses import replace

import chex
import jax
import numpy as np
import pytest

import jaxdet as jd
from tests.keyed import keyed
from tests.support import assert_finite, brief_jit, make_detector, small_network

NAMES = [
    "LRT",
    "GLRT",
    "LMPT",
    "GLRTRS",
    "LMPTRS",
    "EGLRTRS",
    "ELMPTRS",
    "EfficientScore",
    "Reputation",
    "Certified",
    "Cusum",
]


@pytest.fixture(params=NAMES, scope="module")
def case(request):
    truth = jd.Scenario(small_network(), 0.3, jd.FlipAttack(0.3, 0.8))
    if request.param in ("Certified", "Cusum"):
        truth = jd.Scenario(keyed(40), 0.3, jd.FlipAttack(0.3, 0.3))
    reports = np.array(jd.sample_reports(jax.random.key(0), truth, np.arange(30) % 2))
    reports[np.random.default_rng(0).random(reports.shape) < 0.1] = -1
    reports[[0, 7]] = -1
    asked = 100.0 if request.param == "Cusum" else 0.1
    return make_detector(request.param, asked, truth), truth.network, reports


def assert_same(first, second):
    first, second = jax.tree.map(lambda x: np.asarray(x, float), (first, second))
    chex.assert_trees_all_close(first, second, rtol=1e-4, atol=1e-4)


def test_detect_equals_step_round_by_round(case):
    detector, network, reports = case
    state, decisions = detector.init(network), []
    for words in reports:
        state, decision = detector.step(network, state, words)
        decisions.append(decision)
    whole = jd.detect(detector, network, reports)
    assert_same(whole, jax.tree.map(lambda *fields: np.stack(fields), *decisions))
    np.testing.assert_array_equal(whole.detected, whole.statistic > whole.threshold)
    assert whole.detected.any()


def test_jit_vmap_and_grad_over_reports_and_settings(case):
    detector, network, reports = case

    def margin(detector, network, reports):
        decisions = jd.detect(detector, network, reports)
        return (decisions.statistic - decisions.threshold).sum(), decisions

    # The second of each pair differs in every setting, which all stay valid when scaled down.
    pairs = [(detector, network), jax.tree.map(lambda leaf: 0.8 * leaf, (detector, network))]
    batch = np.stack([reports, reports[::-1]])
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *pairs)
    gradients, together = brief_jit(jax.vmap(jax.grad(margin, (0, 1), has_aux=True)))(
        *stacked, batch
    )
    for index, (pair, words) in enumerate(zip(pairs, batch, strict=True)):
        row = jax.tree.map(lambda field, index=index: np.asarray(field)[index], together)
        assert_same(row, jd.detect(*pair, words))
    assert_finite(gradients)
    unchanged = jd.detect(detector, pairs[1][1], batch[1])
    assert not np.allclose(unchanged.threshold, row.threshold, rtol=0.01)
    if isinstance(detector, jd.Cusum):  # the level of each round is log(run_length)
        assert_same(gradients[0].run_length, -len(reports) / stacked[0].run_length)
    elif isinstance(detector, jd.Certified):  # its table holds whole numbers
        assert not np.asarray(gradients[0].pfa).any()
    else:
        assert (np.asarray(gradients[0].pfa) > 0).all()


def test_a_missing_round_is_quiet_and_changes_nothing(case):
    detector, network, reports = case
    decisions = jd.detect(detector, network, reports)
    assert_finite(decisions)
    assert not np.asarray(decisions.detected)[[0, 7]].any()
    moved = jd.detect(detector, network, reports[[*range(1, 7), *range(8, 30), 0, 7]])
    assert_same(moved.statistic[:28], np.delete(decisions.statistic, [0, 7]))


def test_equal_sensors_given_one_by_one_decide_the_same(case):
    detector, network, reports = case
    ones = np.ones(40)
    apart = replace(
        network, thresholds=np.outer(ones, network.thresholds), noise_var=ones, gain=ones
    )
    if isinstance(detector, jd.Certified):
        with pytest.raises(ValueError, match="needs equal sensors"):
            jd.detect(detector, apart, reports)
        return
    assert_same(jd.detect(detector, apart, reports), jd.detect(detector, network, reports))
