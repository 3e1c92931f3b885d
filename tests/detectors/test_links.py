"""Detectors that know the link and the noise, and ones that believe otherwise."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy import stats

import jaxdet as jd
from tests.oracle import Plain
from tests.outside import LOPSIDED, Impulsive
from tests.support import (
    assert_rate,
    assert_same_rate,
    make_detector,
    scenario,
    small_network,
)

KEY, ROUNDS = jax.random.key(0), (0, 13, 29)


def recording(observation):
    """30 rounds from unequal sensors over a lopsided link, with gaps."""
    network = small_network(unequal=True, link=LOPSIDED, observation=observation)
    rng, plain = np.random.default_rng(0), Plain(network)
    liars = np.tile(plain.liars(rng, 1, 0.3, "exact"), (30, 1))
    reports = plain.reports(rng, 0.3 * (np.arange(30)[:, None] % 3 > 0), liars, 0.8)
    reports[rng.random(reports.shape) < 0.1] = -1
    return jd.Scenario(network, 0.3, jd.FlipAttack(0.3, 0.8)), plain, reports


@pytest.mark.parametrize(
    ("name", "observation"),
    [
        *[(name, Impulsive(0.1, 10.0)) for name in ("LRT", "LMPTRS", "ELMPTRS")],
        ("GLRTRS", jd.MeanShift()),
    ],
)
def test_the_papers_detectors_match_plain_numpy(name, observation):
    truth, plain, reports = recording(observation)
    decisions = jd.detect(make_detector(name, 0.1, truth), truth.network, reports)
    tolerance = 0.03 if "GLRT" in name else 1e-4  # the oracle finds the sparsity on a grid
    for t in ROUNDS:
        statistic, threshold, flagged = plain.decide(
            name, 0.1, reports[None, : t + 1], {"p": 0.3, "x": 0.24}, grid=2001
        )
        assert decisions.statistic[t] == pytest.approx(statistic[0], abs=tolerance)
        assert decisions.threshold[t] == pytest.approx(threshold[0], abs=tolerance)
        if name.startswith("E"):
            assert decisions.flagged[t, 10:].tolist() == flagged[0].tolist()


def test_efficient_score_matches_plain_numpy():
    truth, plain, reports = recording(Impulsive(0.1, 10.0))
    decisions = jd.detect(jd.EfficientScore(0.1), truth.network, reports)
    expected = np.transpose([plain.efficient_score(words) for words in reports])
    np.testing.assert_allclose([decisions.statistic, decisions.flip_rate], expected, atol=1e-4)


def test_reputation_matches_plain_numpy():
    truth, plain, reports = recording(Impulsive(0.1, 10.0))
    decisions = jd.detect(jd.Reputation(0.1), truth.network, reports)
    for t in (1, 2, 8, 13, 20, 29):  # in round 5 two sparsities tie, to 3e-4 in log likelihood
        statistic, threshold, lying = plain.reputation(0.1, reports[: t + 1])
        assert decisions.statistic[t] == pytest.approx(statistic, abs=0.03)
        assert decisions.threshold[t] == pytest.approx(threshold, abs=0.03)
        np.testing.assert_allclose(decisions.byzantine_prob[t, 10:], lying, atol=3e-3)


def test_reputation_holds_its_pf_over_a_link_that_it_knows():
    truth = scenario()
    truth = replace(truth, network=replace(truth.network, link=jd.bit_errors(2, 0.05)))
    result = jd.simulate(KEY, jd.Reputation(0.05), truth, trials=10_000, warmup=99)
    assert result.pf_interval[1] <= 0.07
    assert result.pd > 0.2


@pytest.mark.parametrize(
    ("is_unequal", "believes_unequal"),
    [(False, False), (False, True), (True, False)],
)
def test_a_mismatched_detector_has_the_rates_of_its_belief_on_the_truth(
    is_unequal, believes_unequal
):
    network = small_network(is_unequal, link=LOPSIDED, observation=Impulsive(0.1, 10.0))
    believed, trials = small_network(believes_unequal), 20_000
    detector = jd.Mismatched(jd.LMPT(0.01), believed)
    truth = jd.Scenario(network, 0.2, jd.FlipAttack(0.3, 0.2))
    real, belief = Plain(network), Plain(believed)

    def fires(reports):
        statistic, threshold, _ = belief.decide("LMPT", 0.01, reports, None)
        return statistic > threshold

    def lies(rng, words, liars):
        return real.flip(rng, words[:, -1], 0.2)

    plain = real.rates_by_round(fires, lies, truth, [0], trials)[:, 0]
    result = jd.simulate(KEY, detector, truth, trials=trials)
    assert_same_rate([result.pf, result.pd], trials, plain, trials)

    weights, pmfs = belief.slope() / belief.pmf(0.0), real.pmf([0, 0.2], 0.06)
    means = (pmfs * weights).sum(-1)
    spread = np.sqrt(((pmfs * weights**2).sum(-1) - means**2).sum(-1))
    threshold = stats.norm.isf(0.01) * np.sqrt(belief.information())
    expected = stats.norm.sf(threshold, means.sum(-1), spread)
    np.testing.assert_allclose(jd.predict(detector, truth)[:2], expected, rtol=1e-4)

    if is_unequal or believes_unequal:
        with pytest.raises(ValueError, match="equal"):
            jd.predict(detector, truth, method="exact")
    else:
        exact = jd.predict(detector, truth, method="exact")[:2]
        assert_rate(np.round(plain * trials), trials, np.array(exact))


def test_a_mismatched_detector_on_reports_decides_as_on_the_network_that_it_believes():
    truth, _, reports = recording(jd.Gaussian())
    believed = small_network()
    detector = jd.Mismatched(jd.ELMPTRS(0.1, fraction=0.3), believed)
    decisions = jd.detect(detector, truth.network, reports)
    statistic, threshold, _ = Plain(believed).decide("ELMPTRS", 0.1, reports[None], None)
    assert decisions.statistic[-1] == pytest.approx(statistic[0], abs=1e-4)
    assert decisions.threshold[-1] == pytest.approx(threshold[0], abs=1e-4)


@pytest.mark.parametrize("other", [{"n_sensors": 41}, {"n_reference": 9}, {"thresholds": [1.0]}])
def test_a_belief_in_another_layout_is_refused(other):
    detector = jd.Mismatched(jd.LMPT(0.1), small_network(**other))
    with pytest.raises(ValueError, match="network"):
        jd.predict(detector, jd.Scenario(small_network(), 0.1))
