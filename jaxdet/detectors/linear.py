"""Tests that compare a weighted sum of the counts with a decision level."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol, cast

import jax.numpy as jnp
import numpy as np
from jax import Array, vmap

from jaxdet._core import capabilities
from jaxdet._core.pytree import Pytree, filter_jit
from jaxdet._core.shapes import Real, Scalar
from jaxdet.detectors.protocols import AnyDetector, Decision, counts_for
from jaxdet.model.counts import Counts, expected_counts, full_counts
from jaxdet.model.network import Network, is_lossy
from jaxdet.model.pmfs import true_outcomes
from jaxdet.model.scenario import Scenario
from jaxdet.model.sizes import Sizes, without_sizes
from jaxdet.numerics import sums
from jaxdet.numerics.saddlepoint import StandardSum


@dataclass(frozen=True, eq=False)
class LinearTest(Pytree):
    """The test `sum(weights * counts.words) + deviant_weight * counts.deviant > level`.

    Attributes:
        weights: `(K,)`, or `(K, groups)` where they differ between sensors.
        level: The decision level, which the statistic must strictly exceed.
        deviant_weight: None if the references are not in the sum.
        centre: The statistic's mean under the null that the detector believes. Only `deflection`
            reads it, and only if it changes with the counts.
        flip_rate: The estimate of the flip rate that the weights rest on, if any.

    Examples:
        >>> import jaxdet as jd
        >>> import numpy as np
        >>> counts = jd.Counts(np.array([[7.0], [3.0]]), np.array([10.0]), 0.0, 0.0)
        >>> float(jd.LinearTest([-1.0, 2.0], level=0.0).decide(counts).statistic)
        -1.0
    """

    weights: Real
    level: Real
    deviant_weight: Real | None = None
    centre: Real = 0.0
    flip_rate: Real | None = None

    def __post_init__(self) -> None:
        weights, level = jnp.asarray(self.weights, float), jnp.asarray(self.level, float)
        if weights.ndim not in (1, 2) or level.size != 1:
            raise ValueError(
                f"weights has shape {weights.shape} and level {level.shape}; "
                "give (K,) or (K, groups), and one number"
            )
        weights = weights if weights.ndim == 2 else weights[:, None]
        self._set(weights=weights, level=level.reshape(()))

    def decide(self, counts: Counts) -> Decision:
        """Apply the test."""
        statistic = linear_statistic(self, counts)
        return Decision(statistic, self.level, statistic > self.level, self.flip_rate)


class _LinearRule(Protocol):
    def linear_test(self, network: Network, counts: Counts, sparsity: Scalar) -> LinearTest: ...


def linear_test_of(
    detector: AnyDetector, network: Network, counts: Counts, sparsity: Scalar
) -> LinearTest:
    """The test of a detector that offers one."""
    counts = counts_for(detector, network, counts)
    return cast(_LinearRule, detector).linear_test(network, counts, sparsity)


def linear_statistic(test: LinearTest, counts: Counts) -> Scalar:
    """The test's weighted sum."""
    shape = counts.words.shape
    if test.weights.shape not in (shape, (shape[0], 1)):
        raise ValueError(f"weights has shape {test.weights.shape}; give ({shape[0]},) or {shape}")
    statistic = sums.total(test.weights * counts.words)
    if test.deviant_weight is None:
        return statistic
    return statistic + test.deviant_weight * counts.deviant


class Dependence(NamedTuple):
    """What a linear test's weights and level are computed from."""

    words: bool
    deviant: bool
    sparsity: bool
    heard: bool  # the numbers of reports, which count only if some may be lost


def dependence(detector: AnyDetector, network: Network) -> Dependence:
    """Found by tracing `linear_test`. A `deviant_weight` counts as reading `deviant`."""
    groups = 1 if network.equal_sensors else network.n_ordinary
    words, sizes = np.zeros((network.n_words, groups)), Sizes.of(network)
    return _dependence(detector, without_sizes(network, detector), words, sizes)


@filter_jit
def _dependence(detector: AnyDetector, network: Network, words: Real, sizes: Sizes) -> Dependence:
    def test(words: Array, deviant: Scalar, sparsity: Scalar, lost: Scalar) -> tuple[Array, Scalar]:
        heard = Sizes(*(n - lost for n in sizes)) if is_lossy(network) else sizes
        test = linear_test_of(detector, network, full_counts(words, deviant, heard), sparsity)
        shift = 0 if test.deviant_weight is None else test.deviant_weight * deviant
        return test.weights, test.level - shift

    return Dependence(*capabilities.reads(test, words, 0.0, 0.0, 0.0))


def fixed_statistics(
    detector: AnyDetector, scenario: Scenario, sizes: Sizes
) -> tuple[StandardSum, LinearTest]:
    """The true laws of a fixed-weight statistic, stacked by hypothesis, and its test."""
    counts = expected_counts(scenario, False, sizes)
    test = linear_test_of(detector, scenario.network, counts, scenario.sparsity)
    pmfs = jnp.stack([true_outcomes(scenario, present) for present in (False, True)])
    return vmap(lambda pmf: statistic_of(test, pmf, sizes.ordinary))(pmfs), test


def statistic_of(test: LinearTest, pmf: Array, size: Real) -> StandardSum:
    """The ordinary sensors' part, for groups of this size. A lost report, last, weighs nothing."""
    weights = test.weights
    if len(pmf) > len(weights):
        weights = jnp.pad(weights, ((0, 1), (0, 0)))
    return StandardSum.of(weights, pmf, jnp.full(pmf.shape[1], size, float))
