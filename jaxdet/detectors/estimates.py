"""What the detectors learn from the reports: tallies, the flip rate and the sparsity."""

from collections.abc import Callable
from functools import reduce
from operator import add
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxdet._core import checks
from jaxdet._core.compiling import stored
from jaxdet._core.shapes import ByWord, Real, Scalar
from jaxdet.model.counts import Counts, count_words, one_hot
from jaxdet.model.network import MAX_SENSORS, Network, check_per_sensor_size
from jaxdet.model.sensors import Sensors
from jaxdet.numerics import safe, sums
from jaxdet.numerics.roots import highest_peak

_GRID_POINTS = 16
_UNROLLED_WORDS = 8


class ReferenceTally(NamedTuple):
    """The reference reports of all rounds so far."""

    deviant: sums.RunningSum
    total: sums.RunningSum

    @classmethod
    def empty(cls) -> "ReferenceTally":
        """The tally before any report."""
        zero = sums.RunningSum(jnp.zeros(()), jnp.zeros(()))
        return cls(zero, zero)

    def add(self, counts: Counts) -> "ReferenceTally":
        """The tally after one more round."""
        return ReferenceTally(self.deviant.add(counts.deviant), self.total.add(counts.references))

    def pooled(self, counts: Counts) -> Counts:
        """A round's counts, with the references of all rounds so far."""
        return counts._replace(deviant=self.deviant.value, references=self.total.value)


def estimate_flip_rate(sensors: Sensors, counts: Counts) -> Scalar:
    """The share of deviant references, less what the link explains; 0 until there is one."""
    if sensors.link is None:
        return safe.ratio(counts.deviant, counts.references)
    unflipped, rise = sensors.deviation_line()
    excess = counts.deviant - unflipped * counts.references
    return jnp.clip(safe.ratio(excess, rise * counts.references), 0, 1)


def cramer_rao_bound(flip_rate: Real, n_reference: int) -> Array:
    r"""The least variance of an unbiased estimate of the flip rate, from $R$ reference reports.

    $$ \mathrm{Var}(\hat{x}) \ge \frac{x (1 - x)}{R} $$

    The detectors' estimate, `Decision.flip_rate`, attains it under random placement, over a
    perfect link ([Quan 2024][quan2024], section IV-A). With a `loss`, $R$ is the number of reports
    that arrive. With a fraction for each sensor, $x$ is the references' mean flip rate, and the
    bound is that of references that share it.

    Examples:
        >>> import jaxdet as jd
        >>> float(jd.cramer_rao_bound(0.5, n_reference=4))
        0.0625
    """
    x = checks.probability("flip_rate", flip_rate, scalar=False)
    return x * (1 - x) / checks.integer("n_reference", n_reference, 1, MAX_SENSORS)


def estimate_sparsity(sensors: Sensors, words: ByWord, flip_rate: ArrayLike) -> Scalar:
    """The p in [0, 1] that makes the counts most likely, given the flip rate."""
    contrast, over_reports = sensors.contrast(flip_rate), sum_over_reports(words)

    @jax.jit  # the search traces it five times
    def likelihood_and_score(p: Array) -> tuple[Array, Array]:
        pmf, slope = sensors.pmf_and_slope(p, flip_rate)
        return over_reports(safe.log, pmf), contrast * over_reports(safe.ratio, slope, pmf)

    # Flips and unequal sensors can give the likelihood several peaks. They are about equally wide
    # in the log of the reading's variance, so the grid is even in that.
    snr = lax.stop_gradient(jnp.maximum(sensors.snr.max(), safe.epsilon(words)))
    grid = jnp.expm1(jnp.linspace(0, 1, _GRID_POINTS) * jnp.log1p(snr)) / snr
    return highest_peak(likelihood_and_score, grid.at[-1].set(1.0))


def sum_over_reports(words: ByWord) -> Callable[..., Scalar]:
    """Gives `total(words * function(*arrays))`, for an elementwise function."""
    if words.shape[1] > 1 or len(words) > _UNROLLED_WORDS:
        return lambda function, *arrays: sums.total(words * function(*arrays))
    # Word by word, a batch of trials is one contiguous loop that keeps nothing in between.
    counts = stored(list(words[:, 0]))
    return lambda function, *arrays: reduce(
        add, (n * function(*(array[k, 0] for array in arrays)) for k, n in enumerate(counts))
    )


class History(NamedTuple):
    """The `(K, M)` word counts of each ordinary sensor so far, and the references' tally."""

    words: Array
    references: ReferenceTally

    @classmethod
    def empty(cls, network: Network) -> "History":
        """The history before any report."""
        check_per_sensor_size(network)
        words = jnp.zeros((network.n_words, network.n_ordinary), jnp.int32)
        return cls(words, ReferenceTally.empty())

    def add(self, network: Network, reports: Array) -> "History":
        """The history after one more round."""
        words = self.words + one_hot(network, reports[network.n_reference :])
        return History(words, self.references.add(count_words(network, reports)))
