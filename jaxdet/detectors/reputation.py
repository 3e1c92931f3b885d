"""A detector that learns each sensor's own flip rate.

Each sensor is either honest or flips with one probability P_A, whose prior is uniform on [x, 1];
the share of liars is x / P_A. The posterior is summed on a grid, because EM collapses when P_A is
small, and the grid goes where the posterior is.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdet._core import checks
from jaxdet._core.compiling import stored
from jaxdet._core.shapes import ByWord, Scalar, State, Words
from jaxdet.detectors.base import AtRate, OnReports
from jaxdet.detectors.estimates import History, estimate_flip_rate, estimate_sparsity
from jaxdet.detectors.protocols import Decision
from jaxdet.detectors.weights import score_weights
from jaxdet.model.counts import count_words, one_hot, pool
from jaxdet.model.network import MAX_CELLS, Network
from jaxdet.model.pmfs import deviation_split
from jaxdet.model.sensors import Sensors, sensors_of
from jaxdet.numerics import normal, safe, sums

SURVEY_POINTS, GRID_POINTS = 8, 10
_NEGLIGIBLE = 6.0  # this far below its peak, the log likelihood holds next to no mass


class Beliefs(NamedTuple):
    """The pmfs of a sensor that never flips, and of one that always does."""

    truthful: ByWord
    contrary: ByWord


class Posterior(NamedTuple):
    """Values of P_A, the share of liars that each implies, and their probabilities."""

    flip_probs: Array
    fractions: Array
    weights: Array


class Suspicion(NamedTuple):
    """Each sensor's probability of being a liar, and its mean flip rate."""

    liars: Array
    rates: Array


def _guesses(x: Scalar, places: Array) -> tuple[Array, Array]:
    """P_A and alpha at places from 0 to 1. On this scale the peak's width varies little."""
    flip_probs = x + (1 - x) * jnp.sin(np.pi / 2 * places) ** 2
    return flip_probs, safe.ratio(x, flip_probs)


def _log_joints(
    words: Array, beliefs: Beliefs, flip_probs: Array, fractions: Array
) -> tuple[Array, Array]:
    """`(guesses, sensors)` log probabilities of lying and of not, over the honest likelihood."""
    truthful, contrary = (pmf[:, None] for pmf in beliefs)
    rates, shares = flip_probs[:, None], fractions[:, None]
    evidence = safe.log((1 - rates[None]) * truthful + rates[None] * contrary) - safe.log(truthful)
    return safe.log(shares) + sums.sum_products(words[:, None], evidence), safe.log(1 - shares)


def _log_likelihoods(words: Array, beliefs: Beliefs, flip_probs: Array, fractions: Array) -> Array:
    lying, truthful = _log_joints(words, beliefs, flip_probs, fractions)
    # Not logaddexp: on a CPU its log1p doubles the cost, for digits that the sum loses.
    either = jnp.maximum(lying, truthful) + jnp.log(1 + jnp.exp(-abs(lying - truthful)))
    return stored(either).sum(1)


def _window(heights: Array) -> tuple[Scalar, Scalar]:
    """The places between which the posterior lies, from log likelihoods at even steps."""
    last, best = len(heights) - 1, heights.argmax()
    # The scale folds back at both ends. A parabola through three points gives the peak and width.
    top = heights[best]
    left, right = top - heights[abs(best - 1)], top - heights[last - abs(last - best - 1)]
    bend = left + right + 1e-2
    peak, reach = best + (left - right) / (2 * bend), jnp.maximum(3.5 / jnp.sqrt(bend), 0.5)
    steps = jnp.where(heights > top - _NEGLIGIBLE, jnp.arange(last + 1), best)
    low, high = jnp.minimum(peak - reach, steps.min()), jnp.maximum(peak + reach, steps.max())
    return jnp.maximum(low / last, 0), jnp.minimum(high / last, 1)


def fit_mixture(words: Array, beliefs: Beliefs, x: Scalar) -> Posterior:
    """The posterior of P_A, given the `(K, sensors)` counts of words and the flip rate."""
    survey = _guesses(x, jnp.linspace(0, 1, SURVEY_POINTS))
    low, high = _window(_log_likelihoods(words, beliefs, *survey))
    places = low + (high - low) * (jnp.arange(GRID_POINTS) + 0.5) / GRID_POINTS
    grid, prior = _guesses(x, places), jnp.sin(np.pi * places)
    weights = jax.nn.softmax(_log_likelihoods(words, beliefs, *grid) + safe.log(prior))
    return Posterior(*grid, weights)


def liars_and_rates(words: Array, beliefs: Beliefs, posterior: Posterior) -> Suspicion:
    """What the posterior says of the sensors with these `(K, sensors)` counts."""
    flip_probs, fractions, weights = posterior
    lying, truthful = _log_joints(words, beliefs, flip_probs, fractions)
    chances, weights = jax.nn.sigmoid(lying - truthful), jnp.where(fractions > 0, weights, 0)
    liars = jnp.minimum(sums.sum_products(weights[:, None], chances), 1)  # it may round above 1
    return Suspicion(liars, sums.sum_products((weights * flip_probs)[:, None], chances))


_CELLS_PER_SENSOR = 50  # room for the mixture's grids


class _Past(NamedTuple):
    """The history, and each reference's `(2, R)` counts of other words and of the top word."""

    history: History
    references: Array


def _beliefs(sensors: Sensors, honest: ByWord) -> Beliefs:
    return Beliefs(sensors.truthful(honest), sensors.flipped(honest, 1.0))


@dataclass(frozen=True, eq=False)
class Reputation(AtRate, OnReports):
    r"""`LMPTRS` with a flip rate for each sensor, learnt from its reports before this round.

    It needs neither the share of Byzantines nor a tolerance. It weighs a grid of flip probabilities
    $P_A$, each with $\alpha = \hat{x} / P_A$, by how well a mixture of honest and flipping sensors
    explains the past. Sensor $i$'s flip rate is then the posterior mean

    $$ x_i = \sum_{P_A} P_A \cdot P(P_A, i \text{ is Byzantine} \mid \text{the past}). $$

    This round's references move all the rates by as much as they move $\hat{x}$.
    `Decision.byzantine_prob` is the posterior probability that a sensor is Byzantine.

    Attributes:
        pfa: The false-alarm rate asked for.

    Examples:
        >>> import jaxdet as jd
        >>> network = jd.Network([1.5], n_sensors=8, n_reference=4)
        >>> reports = [[1, 1, 1, 0, 0, 0, 0, 1]] * 20  # the fourth and the last always lie
        >>> decision = jd.detect(jd.Reputation(pfa=0.05), network, reports)
        >>> print(*(f"{chance:.1f}" for chance in decision.byzantine_prob[-1]))
        0.0 0.0 0.0 1.0 0.0 0.0 0.0 1.0
    """

    needs_references = True

    def _check(self, network: Network) -> None:
        super()._check(network)
        checks.integer("n_sensors", network.n_sensors, 1, MAX_CELLS // _CELLS_PER_SENSOR)

    def _initial_state(self, network: Network) -> _Past:
        return _Past(History.empty(network), jnp.zeros((2, network.n_reference), jnp.int32))

    def _step(self, network: Network, state: State, reports: Words) -> tuple[State, Decision]:
        past, past_references = state
        counts = count_words(network, reports)
        sensors, references = sensors_of(network), sensors_of(network, reference=True)

        # The mixture reads the past alone, so a simulation fits it once for both hypotheses.
        x_past = estimate_flip_rate(sensors, past.references.pooled(counts))
        words = past.words.astype(float)
        long_run = sensors.honest(estimate_sparsity(sensors, pool(network, words), x_past))
        beliefs = _beliefs(sensors, long_run)
        posterior = fit_mixture(words, beliefs, x_past)
        liars, rates = liars_and_rates(words, beliefs, posterior)

        history = past.add(network, reports)
        x = estimate_flip_rate(sensors, history.references.pooled(counts))
        rates = jnp.clip(stored(rates) + (x - x_past), 0, 1)[None]
        seen_references, seen = jnp.split(one_hot(network, reports), [network.n_reference], axis=1)
        weights = score_weights(sensors, rates).weights
        information = sensors.contrast(rates[0]) * sums.sum_products(sensors.slope(0.0), weights)
        heard = reports[network.n_reference :] >= 0
        statistic = stored(sums.sum_products(seen, weights)).sum()
        variance = stored(jnp.where(heard, information, 0)).sum()
        level = normal.inverse_tail(self.pfa) * safe.sqrt(variance)

        beliefs = Beliefs(*map(deviation_split, _beliefs(references, references.honest(0.0))))
        liars = jnp.append(liars_and_rates(past_references, beliefs, posterior).liars, liars)
        # With no past, the prior mean of alpha = x / P_A.
        prior = jnp.where(x < 1, safe.ratio(-x * safe.log(x), 1 - x), 1)
        liars = jnp.where(past.references.total.value > 0, liars, prior)
        decision = Decision(statistic, level, statistic > level, x, byzantine_prob=liars)
        splits = deviation_split(seen_references.astype(jnp.int32))
        return _Past(history, past_references + splits), decision
