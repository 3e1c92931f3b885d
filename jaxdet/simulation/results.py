"""What a simulation found: exact counts, and the rates and intervals that follow from them."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdet.model.scenario import error_rate
from jaxdet.simulation.intervals import binomial_interval, weighted_interval


class Origin(NamedTuple):
    """What makes two results the same experiment, and their trials the same or independent."""

    experiment: str
    streams: tuple[str, ...]
    chunk: int


class Weighting(NamedTuple):
    """Importance weights of the rare decision, divided by `bounds`. Each field is by hypothesis."""

    totals: np.ndarray
    squares: np.ndarray
    bounds: np.ndarray
    alarms_are_rare: np.ndarray


@dataclass(frozen=True, eq=False)
class Simulation:
    """The result of `simulate`. With `rounds`, counts, rates and intervals lead with that axis.

    Attributes:
        trials: The number of trials under each hypothesis.
        false_alarms: The exact number of alarms without the signal (NumPy int64). Importance
            sampling counts tilted trials here, so read its rates and not its counts.
        detections: The exact number of alarms with the signal.
        prior: The scenario's probability of the signal.
    """

    trials: int
    false_alarms: np.ndarray
    detections: np.ndarray
    prior: float
    _origin: Origin = field(repr=False)
    _weighting: Weighting | None = field(default=None, repr=False)

    def _rate(self, present: bool, alarm: bool = True) -> tuple[Any, np.ndarray]:
        """The rate of one decision under one hypothesis, and its interval."""
        if self._weighting is None:
            alarms = self.detections if present else self.false_alarms
            count = alarms if alarm else self.trials - alarms
            return count / self.trials, binomial_interval(count, self.trials)
        total, squares, bound, rare = (values[int(present)] for values in self._weighting)
        rate = bound * total / self.trials
        interval = bound * weighted_interval(total, squares, self.trials)
        return (rate, interval) if rare == alarm else (1 - rate, 1 - interval[::-1])

    @property
    def pf(self) -> Array:
        """The rate of false alarms."""
        return jnp.asarray(self._rate(False)[0])

    @property
    def pd(self) -> Array:
        """The rate of detection."""
        return jnp.asarray(self._rate(True)[0])

    @property
    def pe(self) -> Array:
        """The rate of error."""
        return jnp.asarray(error_rate(self.prior, self._rate(False)[0], self._rate(True, False)[0]))

    @property
    def pf_interval(self) -> Array:
        """The 95% interval of `pf`: low and high."""
        return jnp.asarray(self._rate(False)[1])

    @property
    def pd_interval(self) -> Array:
        """The 95% interval of `pd`: low and high."""
        return jnp.asarray(self._rate(True)[1])

    @property
    def pe_interval(self) -> Array:
        """Pe at the ends of the other two intervals: wide, but valid if they share a past."""
        return jnp.asarray(error_rate(self.prior, self._rate(False)[1], self._rate(True, False)[1]))

    def merge(self, *others: "Simulation") -> "Simulation":
        """The result of all these runs together. They must be one experiment, with other keys."""
        merged = self
        for other in others:
            mine, theirs = merged._origin, getattr(other, "_origin", None)
            if theirs is None or theirs.experiment != mine.experiment:
                raise ValueError(
                    "others holds something that is no result of this experiment; merge only runs "
                    "with the same detector, scenario, rounds, warmup and method"
                )
            if set(mine.streams) & set(theirs.streams):
                raise ValueError(
                    "others holds a run with a key already used, whose trials would count twice; "
                    "give each run its own key, or extend one with simulate(resume=...)"
                )
            sums = other._weighting[:2] if other._weighting else ()
            merged = merged._plus(other.trials, other.false_alarms, other.detections, *sums)
            merged = replace(merged, _origin=mine._replace(streams=mine.streams + theirs.streams))
        return merged

    def _plus(self, trials: int, false_alarms: Any, detections: Any, *sums: Any) -> "Simulation":
        weighting = self._weighting
        if weighting is not None:
            totals, squares = weighting.totals + sums[0], weighting.squares + sums[1]
            weighting = weighting._replace(totals=totals, squares=squares)
        return replace(
            self,
            trials=self.trials + trials,
            false_alarms=self.false_alarms + false_alarms,
            detections=self.detections + detections,
            _weighting=weighting,
        )

    def _width(self) -> float:
        """The width of the widest interval of `pf` or `pd`."""
        if self._weighting is not None:
            return max(float(np.ptp(self._rate(present)[1])) for present in (False, True))
        counts = np.append(self.false_alarms, self.detections)
        return np.ptp(
            binomial_interval(np.minimum(counts, self.trials - counts).max(), self.trials)
        )
