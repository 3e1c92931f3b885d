"""Reputation's moving grid, against a dense one, and the counts that the detectors rest on."""

import jax
import numpy as np
import pytest
from scipy.special import softmax

from jaxdet.detectors.reputation import Beliefs, fit_mixture, liars_and_rates
from jaxdet.model.counts import tally

HONEST = np.array([0.09, 0.77, 0.11, 0.03])
CONTRARY = (1 - HONEST) / 3


@jax.jit
def fitted(words, x):
    beliefs = Beliefs(HONEST[:, None], CONTRARY[:, None])
    return liars_and_rates(words, beliefs, fit_mixture(words, beliefs, x))


def dense(words, x):
    flip_probs = x + (1 - x) * (np.arange(4000)[:, None] + 0.5) / 4000
    lying = np.log1p(flip_probs * (CONTRARY / HONEST - 1)) @ words + np.log(x / flip_probs)
    either = np.logaddexp(lying, np.log1p(-x / flip_probs))
    chances = softmax(either.sum(1))[:, None] * np.exp(lying - either)
    return chances.sum(0), (flip_probs * chances).sum(0)


@pytest.mark.parametrize("rounds", [1, 10, 100, 10**5])
@pytest.mark.parametrize("fraction", [0.05, 0.3, 1.0])
def test_rates_are_as_close_to_the_dense_grids_as_50_even_points_can_promise(rounds, fraction):
    rng, errors = np.random.default_rng(0), []
    for flip_prob in (0.02, 0.05, 0.1, 0.2, 0.3, 0.5, 0.7, 0.9, 0.999):
        rates = flip_prob * (np.arange(200)[:, None] < 200 * fraction)
        words = rng.multinomial(rounds, HONEST + rates * (CONTRARY - HONEST)).T.astype(float)
        x = fraction * flip_prob
        errors.append(abs(fitted(words, x)[1] - dense(words, x)[1]).max())
    assert max(errors) < 0.5 / 49


@pytest.mark.parametrize("size", [0, 1, 255, 256, 4095, 4096])
def test_packed_counts_do_not_spill_into_each_other(size):
    mixed = np.random.default_rng(0).integers(-3, 9, size)
    labels = np.stack([mixed, *(np.full(size, label) for label in range(7))])
    expected = (labels[..., None] == np.arange(7)).sum(1)
    counts = jax.jit(jax.vmap(lambda row: tally(row, 7)))(labels)
    np.testing.assert_array_equal(counts, expected)
