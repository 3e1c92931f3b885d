"""What is to be tried: one checked record, from which every run starts."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdet._core import checks
from jaxdet._core.capabilities import has_count_rule, has_memory
from jaxdet._core.pytree import STATIC, Pytree
from jaxdet._core.shapes import Real, State
from jaxdet.detectors.protocols import check_detector
from jaxdet.model.attacks import names_sensors
from jaxdet.model.scenario import MAX_ROUNDS, Scenario, check_scenario, warn_of_rounding


class Past(NamedTuple):
    """The chance that each round came to pass with the signal.

    `chances` begins at round `start`. Its first value holds before that, and its last one after.
    """

    chances: Real
    start: Real = np.int32(0)
    persistence: Real | None = None

    def chance(self, index: Array, neighbour: Array) -> Array:
        """That of one round, counted from 0, given the hypothesis of a round next to it.

        A hypothesis that persists is a reversible chain, so that may be the last round or the next.
        """
        chances = jnp.atleast_1d(jnp.asarray(self.chances, float))
        if self.persistence is not None:
            return self.persistence * neighbour + (1 - self.persistence) * chances[0]
        if len(chances) == 1:
            return chances[0]
        return chances[jnp.clip(index - self.start, 0, len(chances) - 1)]


@dataclass(frozen=True, eq=False)
class Experiment(Pytree):
    """A detector in a scenario, for some rounds.

    Attributes:
        rounds: The rounds that are tried under both hypotheses, and counted.
        warmup: The rounds before them, or None. As a NumPy integer it is data, and as a Python
            one it is compiled in, which a gradient needs.
        past: The hypotheses of earlier rounds, or None for the scenario's.
        stateless: The detector's state if that holds no array, in a tuple; else empty. It may be a
            table of the host's, which a traced `init` cannot give.
    """

    detector: Any
    scenario: Scenario
    rounds: int = field(metadata=STATIC)
    warmup: Any
    past: Past | None
    stateless: tuple[State, ...]

    @classmethod
    def checked(
        cls,
        detector: Any,
        scenario: Scenario,
        rounds: Any = 1,
        warmup: Any = 0,
        present: Any = None,
    ) -> "Experiment":
        """From a user's arguments. A past that nobody remembers is left out."""
        check_scenario(scenario)
        rounds = checks.integer("rounds", rounds, 1, MAX_ROUNDS)
        warmup = checks.integer("warmup", warmup, 0, MAX_ROUNDS)
        if present is not None:
            refuse_persistence(scenario, "present")
        past = None if present is None else _given_past(checked_present(present, warmup + rounds))
        state = check_detector(detector, scenario.network)
        warn_of_rounding(scenario.network, scenario.attack, scenario.placement)
        stateless = () if jax.tree.leaves(state) else (state,)
        experiment = cls(detector, scenario, rounds, warmup or None, past, stateless)
        return experiment if experiment.remembers else replace(experiment, warmup=None, past=None)

    def as_data(self) -> "Experiment":
        """The same experiment, whose compiled code serves any other warm-up too."""
        return self if self.warmup is None else replace(self, warmup=np.int32(self.warmup))

    def hypotheses(self) -> Past:
        """How the rounds come to pass. Persistence that no count can show is left out."""
        shows = not self.rounds or (self.remembers and not self.one_round)
        persistence = self.scenario.persistence if shows else None
        return self.past or Past(self.scenario.prior, persistence=persistence)

    def first_state(self) -> State:
        """The detector's state before the first round."""
        return self.stateless[0] if self.stateless else self.detector.init(self.scenario.network)

    @property
    def remembers(self) -> bool:
        """Whether the detector or the attack carries anything from round to round."""
        return not self.stateless or has_memory(self.scenario.attack)

    @property
    def one_round(self) -> bool:
        """Whether a trial has no more than one round."""
        return self.warmup is None and self.rounds == 1

    @property
    def n_rounds(self) -> int:
        """All the rounds of a trial, unless the warm-up is traced."""
        return int(self.warmup or 0) + self.rounds

    @property
    def has_pmfs(self) -> bool:
        """Whether each report has a known pmf, given the hypothesis and who is Byzantine."""
        return self.scenario.dimension is None and not has_memory(self.scenario.attack)

    @property
    def on_counts(self) -> bool:
        """Whether word counts say all that the detector needs, and can be drawn directly."""
        network = self.scenario.network
        alike = network.equal_sensors and not names_sensors(self.scenario.attack)
        return self.has_pmfs and alike and has_count_rule(self.detector, network)


def refuse_persistence(scenario: Scenario, name: str) -> None:
    """For an argument that says in which rounds the signal is there."""
    if scenario.persistence is not None:
        raise ValueError(
            f"{name} says when the signal is there, and so does the scenario's persistence of "
            f"{scenario.persistence}; give a scenario with persistence=None"
        )


def checked_present(present: Any, n_rounds: int) -> np.ndarray:
    """One boolean for each round."""
    present = checks.booleans("present", present)
    if present.shape not in ((), (n_rounds,)):
        raise ValueError(
            f"present has shape {present.shape}, but warmup and rounds come to {n_rounds}; "
            "give one boolean, or one for each of those"
        )
    return np.broadcast_to(present, n_rounds)


def _given_past(present: np.ndarray) -> Past:
    """Padded to one of a few lengths, so that a new warm-up seldom compiles."""
    length = max(256, 1 << (len(present) - 1).bit_length())
    return Past(np.pad(present, (0, length - len(present)), mode="edge").astype(float))
