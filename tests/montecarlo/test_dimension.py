from dataclasses import replace

import jax
import numpy as np
import pytest

import jaxdet as jd
from tests.oracle import Plain
from tests.support import assert_rate, assert_same_rate, honest, small_network

KEY = jax.random.key(0)


def test_agrees_with_a_literal_simulation_of_the_vectors():
    network, trials, dimension = small_network(unequal=True), 20_000, 6
    rng, plain = np.random.default_rng(0), Plain(network)
    h = rng.normal(size=(trials, 40, dimension))
    h *= np.sqrt(np.float64(network.gain)[:, None] / (h**2).sum(-1, keepdims=True))
    support = rng.random((trials, 1, dimension)) < 0.3
    # Each sensor has amplitudes of its own, on the support that all share.
    x = support * rng.normal(0, 5**0.5, h.shape)
    words = plain.quantize((h * x).sum(-1) + rng.normal(size=(trials, 40)) * plain.noise**0.5)
    statistic, threshold, _ = plain.decide("LMPT", 0.05, words[:, None], {})
    literal = np.mean(statistic > threshold)

    truth, detector = jd.Scenario(network, 0.3, dimension=dimension), jd.LMPT(0.05)
    assert_same_rate(jd.simulate(KEY, detector, truth, trials=trials).pd, trials, literal, trials)
    reports = jd.sample_reports(KEY, truth, np.ones(trials, bool))
    assert_same_rate(jd.detect(detector, network, reports).detected.mean(), trials, literal, trials)


@pytest.mark.parametrize(("dimension", "pd"), [(100, 0.67), (None, 0.75)])
def test_matches_independent_figures_of_two_decimals(dimension, pd):
    result = jd.simulate(KEY, jd.LMPT(0.05), replace(honest(), dimension=dimension), trials=8000)
    assert_rate(result.detections, 8000, pd, accuracy=0.005)
