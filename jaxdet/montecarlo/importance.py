"""Importance sampling: trials drawn where a rare decision is common, and weighted back."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdet._core.pytree import filter_jit
from jaxdet.detectors.linear import fixed_statistics
from jaxdet.detectors.methods import told_apart
from jaxdet.model.draws import Law
from jaxdet.model.scenario import Scenario
from jaxdet.model.sizes import Sizes, without_sizes
from jaxdet.montecarlo.loop import Alarms, Loop, Round
from jaxdet.montecarlo.results import Weighting
from jaxdet.numerics.saddlepoint import StandardSum


class Tilt(NamedTuple):
    """By hypothesis: the pmf, tilted until the statistic's mean is the decision level.

    Attributes:
        law: Its ratios leave out `log_bound`, and add up to 0 at the level. So on the far side of
            the level a trial's weight is at most 1.
        log_bound: The log of the true likelihood ratio at the level.
        alarms_are_rare: Which decision lies on the far side.
    """

    law: Law
    log_bound: Array
    alarms_are_rare: Array

    @classmethod
    def of(cls, detector: Any, scenario: Scenario) -> "Tilt":
        """For a linear test of fixed weights."""
        scenario = told_apart(detector, scenario)
        sizes = Sizes.of(scenario.network, scenario.attack)
        return _tilts(detector, without_sizes(scenario, detector), sizes)

    def no_weights(self) -> Weighting:
        """The sums before any trial."""
        bounds = np.exp(np.asarray(self.log_bound, np.float64))
        return Weighting(np.zeros(2), np.zeros(2), bounds, np.asarray(self.alarms_are_rare))


@filter_jit
def _tilts(detector: Any, scenario: Scenario, sizes: Sizes) -> Tilt:
    laws, test = fixed_statistics(detector, scenario, sizes)
    return jax.vmap(_tilt, (0, None), Tilt(1, 0, 0))(laws, test.level)  # type: ignore[arg-type]


def _tilt(statistic: StandardSum, level: Array) -> Tilt:
    z = statistic.standardised(level)
    s = statistic.saddlepoint(z)
    log_bound = -statistic.entropy(s) - s * (z - statistic.cumulants(s)[0])
    rare = jnp.where(s == 0, level >= statistic.mean, s > 0)
    # The log of a quotient of pmfs would lose its digits in a sum over many sensors.
    log_ratio = -s * (statistic.values - z / statistic.sizes.sum())
    return Tilt(Law(statistic.tilt(s).pmf, log_ratio), log_bound, rare)


@dataclass(frozen=True, eq=False)
class WeightedAlarms(Alarms):
    """By hypothesis: the alarms, and the sums of the rare decision's weights and squares."""

    alarms_are_rare: Array

    def add_up(self, loop: Loop, this: Round) -> Array:
        alarms, live = self.verdicts(loop, this), this.live[None]
        rare = live & (alarms == self.alarms_are_rare[:, None])
        weights = jnp.where(rare, jnp.exp(-jnp.abs(this.log_weight)), 0)
        return jnp.stack([(live & alarms).astype(float), weights, weights**2]).sum(-1)

    def zeros(self, rounds: int) -> Array:
        return jnp.zeros((3, 2, rounds))
