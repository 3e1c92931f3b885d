"""The traced count of an experiment's alarms, and of its margins."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdet._core.pytree import STATIC
from jaxdet.detectors.protocols import Decision
from jaxdet.montecarlo import chunks
from jaxdet.montecarlo.experiment import Experiment
from jaxdet.montecarlo.loop import Loop, Round, Summary
from jaxdet.montecarlo.sources import build_source
from jaxdet.numerics import safe


class Estimate(NamedTuple):
    """The alarms' rate and, if asked for, their margin's mean and spread: each `(2, rounds)`.

    The margin is the statistic's distance from the level, positive for an alarm. Its mean still
    moves where the rate has saturated. The spread has no gradient. A user's figure has a mean and a
    spread, of shape `(1, numbers)`, and no rate. `log_weight` is 0, or NaN if an attack's log
    probability was not finite.
    """

    rate: Any
    mean: Any = None
    spread: Any = None
    log_weight: Any = None


class Budget(NamedTuple):
    """How trials are counted. All but `trials` is compiled in, and takes few values.

    Attributes:
        trials: Data if it is a NumPy integer.
        draws: Roughly the rounds in all, for `chunks.tables_for`.
        margins: Whether the margins are wanted.
        paired: As in `build_source`.
    """

    trials: Any
    size: int
    draws: int
    room: chunks.Room
    margins: bool
    paired: bool

    @classmethod
    def of(
        cls,
        experiment: Experiment,
        trials: int,
        room: chunks.Room,
        margins: bool,
        paired: bool = False,
    ) -> "Budget":
        """For so many trials."""
        most = chunks.counting_chunk(experiment, room, paired)
        size = chunks.bucket(experiment, room, most, trials)
        many = experiment.on_counts and trials * experiment.n_rounds >= chunks.MANY_DRAWS
        return cls(trials, size, many * chunks.MANY_DRAWS, room, margins, paired)

    def as_data(self) -> "Budget":
        """The same budget, whose compiled code serves other numbers of trials too."""
        return self._replace(trials=np.int32(self.trials))


def margin_of(decision: Decision) -> Array:
    """The statistic's distance from the level, positive for an alarm."""
    difference = jnp.asarray(decision.statistic, float) - decision.threshold
    # An infinite level is a detector's way to say that it cannot fire.
    difference = jnp.where(jnp.isinf(difference), 1 + jnp.abs(decision.statistic), difference)
    return jnp.where((difference > 0) == decision.detected.astype(bool), difference, -difference)


@dataclass(frozen=True, eq=False)
class _Margins(Summary):
    """The alarms, the log weights, and if wanted the margin's mean and variance in the chunk."""

    wanted: bool = field(metadata=STATIC)

    def add_up(self, loop: Loop, this: Round) -> list[Array]:
        decision = loop.decisions(this)
        alarms = (decision.detected.astype(bool) & this.live[None]).astype(float).sum(1)
        margin = margin_of(decision)
        moments = (margin.mean(1), margin.var(1)) if self.wanted else ()
        return [alarms.astype(jnp.int32), this.log_weight.sum(1), *moments]


def counted(key: Array, experiment: Experiment, budget: Budget) -> Estimate:
    """Plain counts, over exactly the trials asked for."""
    source = build_source(experiment, chunks.tables_for(budget.draws), paired=budget.paired)
    loop, shape = Loop.of(experiment, source, budget.size), (2, experiment.rounds)

    def add(totals: list[Array], _: Array, key: Array, live: Array) -> list[Array]:
        return jax.tree.map(jnp.add, totals, loop.play(key, _Margins(budget.margins), live).sums)

    start = [jnp.zeros(shape, jnp.int32), *[jnp.zeros(shape)] * (1 + 2 * budget.margins)]
    alarms, log_weight, *moments = chunks.over_chunks(key, budget.trials, budget.size, add, start)
    # Behind a barrier, so that XLA divides alike whether or not it knows the trials.
    trials = jax.lax.optimization_barrier(jnp.asarray(budget.trials, float))
    rate = jnp.where(alarms == budget.trials, 1, alarms.astype(float) / trials)
    if not budget.margins:
        return Estimate(rate, log_weight=log_weight.sum())
    mean, variance = (total / jnp.ceil(trials / budget.size) for total in moments)
    return Estimate(rate, mean, safe.sqrt(variance), log_weight.sum())
