"""What a simulation found: exact counts, and the rates and intervals that follow from them."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxdet.model.scenario import error_rate


def binomial_interval(count: np.ndarray, trials: int) -> np.ndarray:
    """The 95% Clopper-Pearson interval, low and high on the last axis."""
    low = np.where(count > 0, special.betaincinv(count, trials - count + 1, 0.025), 0)
    high = np.where(count < trials, special.betaincinv(count + 1, trials - count, 0.975), 1)
    return np.stack([low, high], axis=-1)


@dataclass(frozen=True, eq=False)
class Simulation:
    """The result of `simulate`. With `rounds`, counts, rates and intervals lead with that axis.

    Attributes:
        trials: The number of trials under each hypothesis.
        false_alarms: The exact number of alarms without the signal (NumPy int64).
        detections: The exact number of alarms with it.
        prior: The scenario's probability of the signal.
    """

    trials: int
    false_alarms: np.ndarray
    detections: np.ndarray
    prior: float

    @property
    def pf(self) -> Array:
        """The rate of false alarms."""
        return jnp.asarray(self.false_alarms / self.trials)

    @property
    def pd(self) -> Array:
        """The rate of detection."""
        return jnp.asarray(self.detections / self.trials)

    @property
    def pe(self) -> Array:
        """The rate of error."""
        pf, miss = self.false_alarms / self.trials, 1 - self.detections / self.trials
        return jnp.asarray(error_rate(self.prior, pf, miss))

    @property
    def pf_interval(self) -> Array:
        """The 95% interval of `pf`: low and high."""
        return jnp.asarray(binomial_interval(self.false_alarms, self.trials))

    @property
    def pd_interval(self) -> Array:
        """The 95% interval of `pd`: low and high."""
        return jnp.asarray(binomial_interval(self.detections, self.trials))

    @property
    def pe_interval(self) -> Array:
        """Pe at the ends of the other two intervals: wide, but valid if they share a past."""
        pf = binomial_interval(self.false_alarms, self.trials)
        miss = binomial_interval(self.trials - self.detections, self.trials)
        return jnp.asarray(error_rate(self.prior, pf, miss))
