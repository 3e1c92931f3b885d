"""The detectors that use no reference sensors: LRT, GLRT and LMPT."""

from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import jax.numpy as jnp
from jax import Array, vmap

from jaxdet import checks
from jaxdet.detectors.base import CountDetector, Decision, LinearTest
from jaxdet.detectors.estimates import estimate_sparsity
from jaxdet.detectors.weights import WEIGHTS, gaussian_test, ratio_weights, score_weights
from jaxdet.model.attacks import Attack, check_attack, is_informed
from jaxdet.model.counts import Counts, expected_counts
from jaxdet.model.network import Network, Real
from jaxdet.model.pmfs import attacked, sensors_of, true_pmf
from jaxdet.model.scenario import Scenario
from jaxdet.numerics import safe
from jaxdet.numerics.saddlepoint import StandardSum
from jaxdet.pytree import STATIC

CALIBRATIONS = ("gaussian", "saddlepoint")


@dataclass(frozen=True, eq=False)
class _FixedWeights(CountDetector):
    _: KW_ONLY
    calibration: str = field(default="gaussian", metadata=STATIC)

    fixed_weights = True

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.choice("calibration", self.calibration, CALIBRATIONS)

    def _weights(self, network: Network) -> tuple[Array, Array]:
        """The weights and the believed null pmf."""
        raise NotImplementedError

    def _linear_test(self, network: Network, counts: Counts, sparsity: Array) -> LinearTest:
        weights, null = self._weights(network)
        test = gaussian_test(weights, null, counts.sizes, self.pfa)
        if self.calibration == "gaussian":
            return test
        return test._replace(
            threshold=StandardSum.of(weights, null, counts.sizes).threshold(self.pfa)
        )

    def _rule(self, network: Network, state: Any, counts: Counts) -> tuple[Any, Decision]:
        return state, self._linear_test(network, counts, jnp.zeros(())).decide(counts)


def fixed_statistics(detector: Any, scenario: Scenario, size: Any) -> tuple[StandardSum, Array]:
    """The true laws of a fixed-weight statistic, stacked by hypothesis, and its threshold."""
    counts = expected_counts(scenario, False, size)
    test = detector._linear_test(scenario.network, counts, scenario.sparsity)
    pmfs = jnp.stack([true_pmf(scenario, present) for present in (False, True)])
    return vmap(StandardSum.of, (None, 0, None))(test.weights, pmfs, counts.sizes), test.threshold


@dataclass(frozen=True, eq=False)
class LRT(_FixedWeights):
    """The likelihood-ratio test, which is told the sparsity and the attack: the benchmark.

    Its weights are `log f(p) / f(0)`, with f the pmf under the attack.

    Attributes:
        pfa: The false-alarm rate asked for.
        sparsity: The sparsity that it assumes (p), above 0.
        attack: The attack that it assumes.
        calibration: As in `LMPT`.
    """

    _: KW_ONLY
    sparsity: Real
    attack: Attack | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        cure = "give the LRT a sparsity above 0 and at most 1, or use LMPT, its limit at 0"
        self._set(
            sparsity=checks.real("sparsity", self.sparsity, lambda p: (p > 0) & (p <= 1), cure)
        )

    def _check(self, network: Network) -> None:
        super()._check(network)
        check_attack(self.attack, network.n_words)

    def _weights(self, network: Network) -> tuple[Array, Array]:
        sensors = sensors_of(network)
        null = attacked(sensors.pmf(0.0), self.attack, False)
        change = attacked(sensors.change(self.sparsity), self.attack, True)
        if is_informed(self.attack):
            change += attacked(sensors.pmf(0.0), self.attack, True) - null
        return safe.log_ratio(change, null), null


@dataclass(frozen=True, eq=False)
class LMPT(_FixedWeights):
    """The locally most powerful test, which assumes no attack. Its weights are `A'(0) / A(0)`.

    Attributes:
        pfa: The false-alarm rate asked for.
        calibration: How the threshold is set. `"gaussian"` is the paper's. `"saddlepoint"` holds
            a small `pfa` too; with one bit, where Pf moves in steps, it takes the step below.
    """

    def _weights(self, network: Network) -> tuple[Array, Array]:
        return score_weights(sensors_of(network), 0.0)


@dataclass(frozen=True, eq=False)
class GLRT(CountDetector):
    """The generalised likelihood-ratio test, which assumes no attack.

    Its weights are `log A(p^) / A(0)`, with p^ the round's maximum-likelihood sparsity.
    At p^ = 0 it decides that there is no signal.

    Attributes:
        pfa: The false-alarm rate asked for.
        weights: `"log"`, or `"difference"` for the preprint's `A(p^) - A(0)`.
    """

    _: KW_ONLY
    weights: str = field(default="log", metadata=STATIC)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.choice("weights", self.weights, WEIGHTS)

    def _linear_test(self, network: Network, counts: Counts, sparsity: Array) -> LinearTest:
        weights, null = ratio_weights(sensors_of(network), 0.0, sparsity, self.weights)
        return gaussian_test(weights, null, counts.sizes, self.pfa)

    def _rule(self, network: Network, state: Any, counts: Counts) -> tuple[Any, Decision]:
        sparsity = estimate_sparsity(sensors_of(network), counts.words, 0.0)
        return state, self._linear_test(network, counts, sparsity).decide(counts, sparsity=sparsity)
