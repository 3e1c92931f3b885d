"""Ranks plans by their harm, on common random numbers, and spends its trials on the best."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import chain, cycle, islice, product
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from scipy import special

from jaxdet._core.pytree import Sealed, jit_for
from jaxdet.design.plans import Plan, rows_of
from jaxdet.model.scenario import Scenario
from jaxdet.montecarlo import chunks, counting
from jaxdet.montecarlo.experiment import Experiment

_MOST_BATCHES = 2**10  # of one heat
_USUAL_BATCHES, _MOST_LANES = 2**9, 2**8


class Rank(NamedTuple):
    """What a plan is ranked by, in this order.

    Attributes:
        errors: Its rate of false alarms, or of misses.
        simplicity: Minus the number of its tactics.
        margin: The mean standardised margin, towards an error.
    """

    errors: float
    simplicity: int
    margin: float


class Race:
    """One detector against many plans, through one compiled program.

    A *heat* numbers a sequence of batches of trials, which are the same for every plan.
    """

    def __init__(
        self, key: Array, detector: Any, scenario: Scenario, fraction: Array, rounds: int
    ) -> None:
        self.key, self.fraction, self.rounds = key, fraction, rounds
        self.batch = max(64, 1024 // rounds)
        blank = Plan(rows_of(np.eye(scenario.network.n_words))).traced(fraction, rounds)
        experiment = Experiment.checked(detector, replace(scenario, attack=blank), 1, rounds - 1)
        room = chunks.Room.here()
        most = chunks.counting_chunk(experiment, room)
        self.counting = counting.Budget(
            self.batch, chunks.even_size(most, self.batch), 0, room, True, False
        )
        # An accelerator takes many batches at once, of any plans.
        self.lanes = 1 if room.cache else min(max(most // self.batch, 1), _MOST_LANES)
        self.seconds = chunks.seconds_of(experiment, _USUAL_BATCHES * self.batch)
        self.experiment = Sealed.of(experiment)  # or a user's parts are traced for each batch
        self.results: dict[tuple[Plan, int], np.ndarray] = {}

    def best(
        self, plans: Iterable[Plan], present: bool, *, heat: int, keep: int, batches: int = 1
    ) -> list[Plan]:
        """Successive halving: a third of the plans go on, to twice the trials, until `keep` do."""
        left = list(dict.fromkeys(plans))
        while len(left) > keep:
            self.run(left, heat, batches)
            left.sort(key=lambda plan: self.standing(plan, present, heat, batches), reverse=True)
            left, batches = left[: max(keep, len(left) // 3)], min(2 * batches, _MOST_BATCHES)
        return left

    def never_fails(self, plan: Plan, present: bool, *, heat: int, batches: int) -> bool:
        """Whether the detector errs in every one of these trials."""
        return bool((self.outcomes(plan, heat, batches)[:, 0, int(present)] == (not present)).all())

    def standing(self, plan: Plan, present: bool, heat: int, batches: int) -> Rank:
        """A plan's harm under one hypothesis, over the first batches of a heat."""
        rate, margin, spread = self.outcomes(plan, heat, batches)[..., int(present)].T
        errors, trials = abs(present - rate.mean()), batches * self.batch
        with np.errstate(all="ignore"):  # a margin may be constant, or infinite
            z = (-1 if present else 1) * margin.mean() / np.sqrt(np.mean(spread**2) + margin.var())
        z = special.ndtri(errors) if np.isnan(z) else z
        # The Gaussian guess has less noise than the count, and still ranks where that is 0.
        # A margin may be far from Gaussian, so the guess stays within the count's error.
        error = np.sqrt(errors * (1 - errors) / trials) + 0.5 / trials
        guess = np.clip(special.ndtr(z), errors - error, errors + error)
        return Rank(min((errors + guess) / 2, 1 - 0.25 / trials), -len(plan.tactics), z)

    def outcomes(self, plan: Plan, heat: int, batches: int) -> np.ndarray:
        """`(batches, 3, 2)`: the rate, margin and spread under each hypothesis."""
        self.run([plan], heat, batches)
        return np.array([self.results[plan, n] for n in _numbers(heat, batches)], np.float64)

    def run(self, plans: Sequence[Plan], heat: int, batches: int) -> None:
        """Run those of the plans' first batches in a heat that have not been run."""
        jobs = [job for job in product(plans, _numbers(heat, batches)) if job not in self.results]
        attacks = {plan: plan.traced(self.fraction, self.rounds) for plan in dict(jobs)}
        started = []
        for first in range(0, len(jobs), self.lanes):
            own = jobs[first : first + self.lanes]
            lanes = [(np.int32(n), attacks[plan]) for plan, n in islice(cycle(own), self.lanes)]
            stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *lanes)
            started.append(
                _batches(self.seconds, self.key, self.experiment, self.counting, stacked)
            )
        self.results |= dict(zip(jobs, chain.from_iterable(map(np.asarray, started)), strict=False))


def _numbers(heat: int, batches: int) -> range:
    return range(heat * _MOST_BATCHES, heat * _MOST_BATCHES + batches)


@jit_for(lambda seconds, *_: seconds)
def _batches(_: float, key: Array, sealed: Sealed, budget: counting.Budget, lanes: Any) -> Array:
    experiment = sealed.opened()

    def batch(number: Array, attack: Any) -> Array:
        attacked = replace(experiment, scenario=replace(experiment.scenario, attack=attack))
        estimate = counting.counted(jax.random.fold_in(key, number), attacked, budget)
        return jax.numpy.stack(estimate[:3])[..., 0]

    return jax.vmap(batch)(*lanes)
