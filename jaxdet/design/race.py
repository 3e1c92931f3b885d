"""Ranks plans by their harm, on common random numbers, and spends its trials on the best."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from scipy import special

from jaxdet.design.plans import Plan
from jaxdet.model.scenario import Scenario
from jaxdet.montecarlo.derivative import estimate
from jaxdet.montecarlo.sources import quick_key
from jaxdet.montecarlo.trials import Span
from jaxdet.pytree import unwrap_constants, wrap_constants

_MOST_BATCHES = 2**10  # of one heat


class Standing(NamedTuple):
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
        span = Span(self.batch, 1, rounds - 1).starting_from(detector.init(scenario.network))
        # Wrapped once, or a user's plain object would be compiled anew for each batch.
        self.setting = wrap_constants((detector, scenario, span))
        self.results: dict[tuple[Plan, int], Array] = {}

    def best(
        self, plans: Iterable[Plan], present: bool, *, heat: int, keep: int, batches: int = 1
    ) -> list[Plan]:
        """Successive halving: a third of the plans go on, to twice the trials, until `keep` do."""
        left = list(dict.fromkeys(plans))
        while len(left) > keep:
            left.sort(key=lambda plan: self.standing(plan, present, heat, batches), reverse=True)
            left, batches = left[: max(keep, len(left) // 3)], min(2 * batches, _MOST_BATCHES)
        return left

    def never_fails(self, plan: Plan, present: bool, *, heat: int, batches: int) -> bool:
        """Whether the detector errs in every one of these trials."""
        return bool((self.outcomes(plan, heat, batches)[:, 0, int(present)] == (not present)).all())

    def standing(self, plan: Plan, present: bool, heat: int, batches: int) -> Standing:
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
        return Standing(min((errors + guess) / 2, 1 - 0.25 / trials), -len(plan.tactics), z)

    def outcomes(self, plan: Plan, heat: int, batches: int) -> np.ndarray:
        """`(batches, 3, 2)`: the rate, margin and spread under each hypothesis."""
        numbers = range(heat * _MOST_BATCHES, heat * _MOST_BATCHES + batches)
        attack = plan.traced(self.fraction, self.rounds)
        for number in numbers:
            if (plan, number) not in self.results:
                self.results[plan, number] = _batch(self.key, number, self.setting, attack)
        return np.array([self.results[plan, number] for number in numbers], np.float64)


@jax.jit
def _batch(key: Array, number: Array, setting: Any, attack: Any) -> Array:
    detector, scenario, span = unwrap_constants(setting)
    key, truth = jax.random.fold_in(key, number), replace(scenario, attack=attack)
    return jax.numpy.stack(estimate(quick_key(key), detector, truth, span))[..., 0]
