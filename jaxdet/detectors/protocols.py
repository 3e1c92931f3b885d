"""What a detector is, and `detect`, which runs one."""

from functools import partial
from typing import Any, NamedTuple, Protocol, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdet._core import capabilities, checks
from jaxdet._core.pytree import filter_jit
from jaxdet._core.settings import replaced, settings_of
from jaxdet._core.shapes import Data, Rounds, State, Words
from jaxdet.model.counts import Counts, count_words, pooled
from jaxdet.model.network import Network, one_by_one
from jaxdet.model.words import checked_reports

T = TypeVar("T")


class Decision(NamedTuple):
    """A detector's verdict on one round. Estimates that it does not make are None.

    Attributes:
        statistic: The fused statistic.
        threshold: The decision level, which the statistic must strictly exceed.
        detected: Whether the detector decides that the signal is present.
        flip_rate: The estimate of $x$, which is `fraction * flip_prob`.
        sparsity: The estimate of $p$.
        flagged: `(N,)` booleans: the sensors left out as suspects. References are never flagged.
        byzantine_prob: `(N,)`: each sensor's probability of being Byzantine.
    """

    statistic: Array
    threshold: Array
    detected: Array
    flip_rate: Array | None = None
    sparsity: Array | None = None
    flagged: Array | None = None
    byzantine_prob: Array | None = None


class Detector(Protocol):
    """A detector on reports. Any object with these two pure methods will do.

    Examples:
        >>> import jaxdet as jd
        >>> class Running:  # fires once the words so far add up to more than 2
        ...     def init(self, network):
        ...         return 0
        ...
        ...     def step(self, network, total, reports):
        ...         total += reports.sum()
        ...         return total, jd.Decision(total, 2, total > 2)
        >>> jd.detect(Running(), jd.Network([0.0], 3), [[1, 0, 0], [1, 1, 0]]).detected.tolist()
        [False, True]
    """

    def init(self, network: Network) -> State:
        """The state before the first round: a pytree of arrays, or `()` for none."""

    def step(self, network: Network, state: State, reports: Words) -> tuple[State, Decision]:
        """The next state and the decision, for one round of `(N,)` reports."""


class CountRule(Protocol):
    """A detector on word counts. Any object with these two pure methods, and no `step`, will do.

    It gets the fast sampler and the exact method. For the other methods of `predict`, add
    `linear_test(network, counts, sparsity)`: the `LinearTest` that `decide` applies to `counts` in
    the first round, if it takes the sparsity to be that.

    Examples:
        >>> import jaxdet as jd
        >>> class Majority:
        ...     def init(self, network):
        ...         return ()
        ...
        ...     def decide(self, network, state, counts):
        ...         zeros, ones = counts.words.sum(1)
        ...         return state, jd.Decision(ones, zeros, ones > zeros)
        >>> jd.detect(Majority(), jd.Network([0.0], 3), [[1, 0, 0], [1, 1, 0]]).detected.tolist()
        [False, True]
    """

    def init(self, network: Network) -> State:
        """The state before the first round: a pytree of arrays, or `()` for none."""

    def decide(self, network: Network, state: State, counts: Counts) -> tuple[State, Decision]:
        """The next state and the decision, for one round's counts."""


AnyDetector: TypeAlias = Detector | CountRule


CONTINUOUS = "continuous_detector"
"""Names, in a traced program, the steps of a detector that vouches that it has no jump."""


def check_detector(detector: AnyDetector, network: Network) -> State:
    """Refuse anything but a detector that suits the network, and give its initial state."""
    method = "decide" if capabilities.has_count_rule(detector) else "step"
    checks.provides("detector", detector, ["init", method], "LMPTRS(pfa=0.05)")
    return detector.init(network)


def as_seen(detector: object, network: Network) -> Network:
    """The network in the groups that a detector counts by. It may tell equal sensors apart."""
    return one_by_one(network) if capabilities.setting(detector, "per_sensor") else network


def counts_for(detector: object, network: Network, counts: Counts) -> Counts:
    """Counts in the truth's groups, pooled if the detector sees only one."""
    apart = not network.equal_sensors or capabilities.setting(detector, "per_sensor")
    return counts if apart or counts.words.shape[1] == 1 else pooled(counts)


def decide_counts(
    detector: AnyDetector, network: Network, state: State, counts: Counts
) -> tuple[State, Decision]:
    """A count rule's round."""
    counts = counts_for(detector, network, counts)
    state, decision = cast(CountRule, detector).decide(network, state, counts)
    checks.instance("what decide gives", decision, Decision, "state, Decision(s, t, s > t)")
    if jnp.size(decision.detected) != 1:
        raise ValueError(
            f"decide gives detected of shape {jnp.shape(decision.detected)}; give one verdict, "
            "from counts.words summed over its last axis, the groups"
        )
    statistic, level, detected, *estimates = decision
    verdict = (jnp.squeeze(jnp.asarray(value)) for value in (statistic, level, detected))
    return state, Decision(*verdict, *estimates)


def decide_reports(
    detector: AnyDetector, network: Network, state: State, reports: Words
) -> tuple[State, Decision]:
    """Any detector's round."""
    if capabilities.has_step(detector):
        return cast(Detector, detector).step(network, state, reports)
    return count_and_decide(detector, network, state, reports)


def count_and_decide(
    detector: AnyDetector, network: Network, state: State, reports: Words
) -> tuple[State, Decision]:
    """A count rule's round, from the reports."""
    network = as_seen(detector, network)
    return decide_counts(detector, network, state, count_words(network, reports))


def detect(detector: AnyDetector, network: Network, reports: Data) -> Decision:
    """Run a detector from its initial state over reports.

    Args:
        detector: A built-in detector, or your own.
        network: The sensors.
        reports: `(N,)` words, or `(T, N)` for T rounds in order. -1 is a missing report.

    Returns:
        The decision; for `(T, N)` reports each of its fields has a leading round axis.

    Examples:
        >>> import jaxdet as jd
        >>> network = jd.Network([-1.0, 0.0, 1.0], n_sensors=40, n_reference=10, signal_var=5.0)
        >>> quiet, loud = [3] * 10 + [1, 2] * 15, [3] * 10 + [0, 3] * 15  # references first
        >>> jd.detect(jd.LMPTRS(pfa=0.05), network, [quiet, loud]).detected.tolist()
        [False, True]
    """
    reports = checked_reports(network, reports)
    state = check_detector(detector, network)
    if reports.ndim == 1:
        return _vouched_round(detector, network, state, reports)[1]
    return run_rounds(detector, network, state, reports)[1]


@filter_jit
def run_rounds(
    detector: AnyDetector, network: Network, state: State, reports: Rounds
) -> tuple[State, Decision]:
    """The last state and every decision, for `(T, N)` reports."""
    return lax.scan(partial(_vouched_round, detector, network), state, reports)


def _vouched_round(
    detector: AnyDetector, network: Network, state: State, reports: Words
) -> tuple[State, Decision]:
    with jax.named_scope(CONTINUOUS if capabilities.is_continuous(detector) else "detector"):
        return decide_reports(detector, network, state, reports)


def pfa_of(detector: object) -> Any:
    """The false-alarm rate that a detector, or one that it wraps, is asked for; or None."""
    return settings_of(detector).get("pfa", capabilities.setting(detector, "pfa"))


def with_pfa(detector: T, pfa: Any) -> T:
    """The same detector, asked for another false-alarm rate."""
    return replaced(detector, pfa=pfa)
