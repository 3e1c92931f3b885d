"""The weight of each word, and the decision level that goes with the weights."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array
from jax.typing import ArrayLike

from jaxdet._core.shapes import ByGroup, ByWord, Scalar
from jaxdet.detectors.estimates import estimate_sparsity
from jaxdet.detectors.linear import LinearTest
from jaxdet.detectors.protocols import Decision
from jaxdet.model.attacks import Attack
from jaxdet.model.counts import Counts
from jaxdet.model.sensors import Sensors
from jaxdet.numerics import normal, safe, sums


class Weighing(NamedTuple):
    """Each word's weight, and the null pmf that the detector believes."""

    weights: ByWord
    null: ByWord


def gaussian_test(
    weights: ByWord, null: ByWord, sizes: ByGroup, pfa: Scalar, flip_rate: Array | None = None
) -> LinearTest:
    """level = sum of means + Qinv(pfa) sqrt(sum of variances), under the believed null."""
    mean, variance = sums.moments(weights, null)
    centre = (sizes * mean).sum()
    level = centre + normal.inverse_tail(pfa) * safe.sqrt((sizes * variance).sum())
    return LinearTest(weights, level, centre=centre, flip_rate=flip_rate)


def score_weights(sensors: Sensors, flip_rate: ArrayLike) -> Weighing:
    """w = (1 - c x) A'(0) / f(0, x), and the null f(0, x)."""
    null = sensors.pmf(0.0, flip_rate)
    return Weighing(safe.ratio(sensors.contrast(flip_rate) * sensors.slope(0.0), null), null)


def likelihood_weights(sensors: Sensors, sparsity: Scalar, attack: Attack | None) -> Weighing:
    """w = log f(p) / f(0) under a known attack, and the null f(0)."""
    null = sensors.reported(sensors.honest(0.0), attack, False)
    there = sensors.reported(sensors.honest(sparsity), attack, True)
    return Weighing(safe.log_quotient(there, null, sensors.reported_change(sparsity, attack)), null)


def score_test(sensors: Sensors, flip_rate: Scalar, sizes: ByGroup, pfa: Scalar) -> LinearTest:
    """`gaussian_test` of `score_weights`, in fewer passes: a score's mean is 0."""
    weights, slopes = score_weights(sensors, flip_rate).weights, sizes[None] * sensors.slope(0.0)
    spread = safe.sqrt(sensors.contrast(flip_rate) * sums.dot(slopes, weights))
    return LinearTest(weights, normal.inverse_tail(pfa) * spread, flip_rate=flip_rate)


def ratio_test(
    sensors: Sensors, x: Scalar | None, sparsity: Scalar, sizes: ByGroup, pfa: Scalar, kind: str
) -> LinearTest:
    """w = log f(p, x) / f(0, x), or the difference of the two. None for x is no attack."""
    rate = 0.0 if x is None else x
    null, change = sensors.pmf(0.0, rate), sensors.contrast(rate) * sensors.change(sparsity)
    weights = safe.log_ratio(change, null) if kind == "log" else change
    return gaussian_test(weights, null, sizes, pfa, x)


def decide_at_best_sparsity(
    sensors: Sensors, counts: Counts, flip_rate: ArrayLike, test: Callable[[Scalar], LinearTest]
) -> Decision:
    """The GLRT kinds' round: the test for the most likely sparsity."""
    sparsity = estimate_sparsity(sensors, counts.words, flip_rate)
    return test(sparsity).decide(counts)._replace(sparsity=sparsity)
