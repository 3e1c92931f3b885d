"""A detector that is wrong about its network."""

from collections.abc import Callable
from dataclasses import dataclass

from jaxdet._core import capabilities
from jaxdet._core.pytree import Pytree
from jaxdet._core.shapes import Data, Scalar, State
from jaxdet.detectors.base import one_round
from jaxdet.detectors.linear import LinearTest, linear_test_of
from jaxdet.detectors.protocols import (
    AnyDetector,
    Decision,
    as_seen,
    check_detector,
    count_and_decide,
    decide_counts,
    decide_reports,
)
from jaxdet.model.counts import Counts
from jaxdet.model.network import Network, check_network


@dataclass(frozen=True, eq=False)
class Mismatched(Pytree):
    """A detector that believes in this network, whatever the true one is.

    It has `decide` and `linear_test` if the detector has, and so gets the same methods.

    Attributes:
        detector: Any detector.
        network: What it believes: other noise, say, or no link. The numbers of sensors,
            references and words must be the true ones. It always sees which reports are lost.

    Examples:
        >>> import jaxdet as jd
        >>> unaware = jd.Mismatched(jd.LMPT(pfa=0.05), jd.Network([1.575], 280))
        >>> truth = jd.Scenario(jd.Network([1.575], 280, link=jd.bit_errors(1, 0.02)), 0.05)
        >>> print(f"{jd.predict(unaware, truth).pf:.2f}")
        0.37
    """

    detector: AnyDetector
    network: Network

    def __post_init__(self) -> None:
        check_network(self.network)
        check_detector(self.detector, self.network)

    def init(self, network: Network) -> State:
        """The state before the first round."""
        check_network(network)
        changed = capabilities.overridden(self)
        if "linear_test" in changed and "decide" not in changed:
            raise ValueError(
                f"{type(self).__name__} overrides linear_test, which the decide of Mismatched does "
                "not call; override it in the detector inside"
            )
        for name in ("n_sensors", "n_reference", "n_words"):
            true, believed = getattr(network, name), getattr(self.network, name)
            if true != believed:
                raise ValueError(
                    f"{name} is {true}, but Mismatched believes in {believed}; make its network "
                    "from the true one with dataclasses.replace"
                )
        return self.detector.init(self.network)

    @capabilities.counts_then_decides
    def step(self, network: Network, state: State, reports: Data) -> tuple[State, Decision]:
        """The next state and the decision, for one round of `(N,)` reports."""
        if self.decide is not None and capabilities.overridden(self):
            return count_and_decide(self, network, state, one_round(network, reports))
        return decide_reports(self.detector, self.network, state, reports)

    @property
    def per_sensor(self) -> bool:
        """Whether it tells sensors apart, so that the pooled counts of equal ones will not do."""
        return not self._seen.equal_sensors

    @property
    def _seen(self) -> Network:
        return as_seen(self.detector, self.network)

    @property
    def decide(self) -> Callable[[Network, State, Counts], tuple[State, Decision]] | None:
        """See `CountRule.decide`; None for a detector on reports."""
        if not capabilities.has_count_rule(self.detector, self._seen):
            return None
        return lambda _, state, counts: decide_counts(self.detector, self.network, state, counts)

    @property
    def linear_test(self) -> Callable[[Network, Counts, Scalar], LinearTest] | None:
        """The test that `decide` applies; None if the detector gives none."""
        if not capabilities.offers_linear_test(self.detector, self._seen):
            return None
        return lambda _, counts, sparsity: linear_test_of(
            self.detector, self.network, counts, sparsity
        )
