"""The checks and the plumbing that the built-in detectors share."""

from dataclasses import KW_ONLY, dataclass, field
from typing import ClassVar

import jax.numpy as jnp

from jaxdet._core import checks
from jaxdet._core.capabilities import counts_then_decides
from jaxdet._core.pytree import STATIC, Pytree, filter_jit
from jaxdet._core.shapes import Data, Real, Scalar, State, Words
from jaxdet.detectors.linear import LinearTest
from jaxdet.detectors.protocols import Decision, count_and_decide
from jaxdet.model.attacks import Attack, check_memoryless, names_sensors, refuse_memory
from jaxdet.model.counts import Counts
from jaxdet.model.network import Network, check_network
from jaxdet.model.words import checked_reports


class BuiltIn(Pytree):
    """A detector that checks its network and its reports."""

    needs_references: ClassVar[bool] = False
    continuous: ClassVar[bool] = True  # its margin has no jump in any setting

    def __post_init__(self) -> None:
        """Ends the chain of checks of the settings."""

    def init(self, network: Network) -> State:
        """The state before the first round."""
        self._check(network)
        return self._initial_state(network)

    def _check(self, network: Network) -> None:
        check_network(network)
        if self.needs_references and not network.n_reference:
            raise ValueError(
                f"n_reference is 0, but {type(self).__name__} estimates the attack from reference "
                "sensors; give the network some, or use a detector that needs none, such as LMPT"
            )

    def _initial_state(self, network: Network) -> State:
        return ()


def one_round(network: Network, reports: Data) -> Words:
    """Refuse anything but `(N,)` reports."""
    reports = checked_reports(network, reports)
    if reports.ndim != 1:
        raise ValueError(f"reports has shape {reports.shape}; give step one round, and detect many")
    return reports


@dataclass(frozen=True, eq=False)
class AtRate(BuiltIn):
    """A detector that is asked for a false-alarm rate."""

    pfa: Real = field(metadata=checks.OPEN_PROBABILITY)

    def __post_init__(self) -> None:
        self._set(pfa=checks.open_probability("pfa", self.pfa))


@dataclass(frozen=True, eq=False)
class AtBestSparsity(AtRate):
    """A detector of the GLRT's kind, whose weights follow the round's estimate of the sparsity."""

    _: KW_ONLY
    weights: str = field(default="log", metadata=STATIC)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.choice("weights", self.weights, ("log", "difference"))


@dataclass(frozen=True, eq=False)
class Told(BuiltIn):
    """A detector that is told the sparsity and the attack."""

    _: KW_ONLY
    sparsity: Real = field(metadata=checks.PROBABILITY)
    attack: Attack | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        refuse_memory(self.attack, "the LRT's weights")
        cure = "give the LRT a sparsity above 0 and at most 1, or use LMPT, its limit at 0"
        sparsity = checks.real("sparsity", self.sparsity, lambda p: (p > 0) & (p <= 1), cure)
        self._set(sparsity=sparsity)

    @property
    def per_sensor(self) -> bool:
        """Whether it tells equal sensors apart, since its attack has a fraction for each."""
        return names_sensors(self.attack)

    def _check(self, network: Network) -> None:
        super()._check(network)
        check_memoryless(self.attack, network, "the LRT's weights")


class OnCounts(BuiltIn):
    """Gives a `CountRule` a `step` too, for users who feed it round by round."""

    @counts_then_decides
    def step(self, network: Network, state: State, reports: Data) -> tuple[State, Decision]:
        """The next state and the decision, for one round of `(N,)` reports."""
        self._check(network)
        return _count_and_decide(self, network, state, one_round(network, reports))


class OnLinearTest(OnCounts):
    """A count rule that has no state, and does no more than apply its linear test."""

    def linear_test(self, network: Network, counts: Counts, sparsity: Scalar) -> LinearTest:
        """The test that `decide` applies."""
        raise NotImplementedError

    def decide(self, network: Network, state: State, counts: Counts) -> tuple[State, Decision]:
        """See `CountRule.decide`."""
        return state, self.linear_test(network, counts, jnp.zeros(())).decide(counts)


class OnReports(BuiltIn):
    """A `Detector` that follows each sensor."""

    def step(self, network: Network, state: State, reports: Data) -> tuple[State, Decision]:
        """The next state and the decision, for one round of `(N,)` reports."""
        self._check(network)
        return _one_step(self, network, state, one_round(network, reports))

    def _step(self, network: Network, state: State, reports: Words) -> tuple[State, Decision]:
        raise NotImplementedError


def _step(
    detector: OnReports, network: Network, state: State, reports: Words
) -> tuple[State, Decision]:
    return detector._step(network, state, reports)


# Whole: to know a subclass by its parts would run its `init`, which may itself call `step`.
_count_and_decide = filter_jit(count_and_decide, whole=True)
_one_step = filter_jit(_step, whole=True)
