"""The paper's detectors that learn the flip rate from reference sensors: GLRTRS and LMPTRS."""

from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from jax import Array

from jaxdet import checks
from jaxdet.detectors.base import CountDetector, Decision, LinearTest
from jaxdet.detectors.estimates import ReferenceTally, estimate_sparsity
from jaxdet.detectors.weights import WEIGHTS, gaussian_test, ratio_weights, score_test
from jaxdet.model.counts import Counts
from jaxdet.model.network import Network
from jaxdet.model.pmfs import sensors_of
from jaxdet.pytree import STATIC


class PlugInDetector(CountDetector):
    """A test for a known flip rate, run at the references' estimate of it."""

    needs_references = reads_references = True

    def _test_at(self, network: Network, counts: Counts, x: Array, sparsity: Any) -> LinearTest:
        raise NotImplementedError

    def _decide_at(self, network: Network, counts: Counts, x: Array) -> Decision:
        raise NotImplementedError

    def _initial_state(self, network: Network) -> ReferenceTally:
        return ReferenceTally.empty()

    def _linear_test(self, network: Network, counts: Counts, sparsity: Array) -> LinearTest:
        x = ReferenceTally.empty().add(counts).flip_rate
        return self._test_at(network, counts, x, sparsity)

    def _rule(self, network: Network, state: Any, counts: Counts) -> tuple[Any, Decision]:
        tally = state.add(counts)
        return tally, self._decide_at(network, counts, tally.flip_rate)


@dataclass(frozen=True, eq=False)
class LMPTRS(PlugInDetector):
    """The LMPT with reference sensors. Its weights are `(1 - c x^) A'(0) / f(0, x^)`.

    x^ is the share of reference reports that are not the top word, over all rounds so far. The
    threshold ignores the noise in x^, so the first rounds raise more false alarms than asked.

    Attributes:
        pfa: The false-alarm rate asked for.
    """

    def _test_at(self, network: Network, counts: Counts, x: Array, sparsity: Any) -> LinearTest:
        return score_test(sensors_of(network), x, counts.sizes, self.pfa)

    def _decide_at(self, network: Network, counts: Counts, x: Array) -> Decision:
        return self._test_at(network, counts, x, None).decide(counts, flip_rate=x)


@dataclass(frozen=True, eq=False)
class GLRTRS(PlugInDetector):
    """The GLRT with reference sensors. Its weights are `log f(p^, x^) / f(0, x^)`.

    x^ is as in `LMPTRS`, and p^ maximises the round's likelihood given x^.

    Attributes:
        pfa: The false-alarm rate asked for.
        weights: `"log"`, or `"difference"` for the preprint's `f(p^, x^) - f(0, x^)`.
    """

    _: KW_ONLY
    weights: str = field(default="log", metadata=STATIC)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.choice("weights", self.weights, WEIGHTS)

    def _test_at(self, network: Network, counts: Counts, x: Array, sparsity: Any) -> LinearTest:
        weights, null = ratio_weights(sensors_of(network), x, sparsity, self.weights)
        return gaussian_test(weights, null, counts.sizes, self.pfa)

    def _decide_at(self, network: Network, counts: Counts, x: Array) -> Decision:
        sparsity = estimate_sparsity(sensors_of(network), counts.words, x)
        test = self._test_at(network, counts, x, sparsity)
        return test.decide(counts, flip_rate=x, sparsity=sparsity)
