"""Each sensor's mean and noise, learnt from readings without a signal."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdet import checks


@dataclass(frozen=True, eq=False)
class Baseline:
    """What `fit_baseline` learnt, in NumPy float64: a large offset would swamp float32.

    Attributes:
        usable: `(N,)` booleans: the sensors that were neither constant nor empty.
        mean: The mean of each usable sensor.
        noise_var: The unbiased variance of each usable sensor.
    """

    usable: np.ndarray
    mean: np.ndarray
    noise_var: np.ndarray

    def standardize(self, readings: Any) -> Array:
        """The usable sensors of `(..., N)` readings, with mean 0 and noise variance 1."""
        readings = checks.numbers("readings", readings)
        if readings.shape[-1:] != self.usable.shape:
            raise ValueError(
                f"readings has shape {readings.shape}; give every sensor of the baseline, usable "
                f"or not: (..., {len(self.usable)})"
            )
        kept = readings[..., self.usable]
        mean, variance = (np.broadcast_to(x, kept.shape) for x in (self.mean, self.noise_var))
        with np.errstate(over="ignore"):  # infinity quantizes to the same word
            return jnp.asarray((kept - mean) / np.sqrt(variance), float)


def fit_baseline(readings: Any) -> Baseline:
    """Learn each sensor's mean and noise from `(rounds, N)` readings without a signal.

    NaN is a missing reading. It runs on the host, since it decides how many sensors are kept.

    >>> baseline = fit_baseline([[1.0, 7.0], [3.0, 7.0], [5.0, 7.0]])
    >>> baseline.usable.tolist(), baseline.standardize([7.0, 7.0]).tolist()
    ([True, False], [2.0])
    """
    readings = np.asarray(checks.numbers("readings", readings), np.float64)
    if readings.ndim != 2 or len(readings) < 2:
        raise ValueError(
            f"readings has shape {readings.shape}; give (rounds, N), with 2 rounds or more"
        )
    checks.require("readings", readings, lambda y: ~(abs(y) > 1e150), "mark a gap with NaN")
    usable = np.fmax.reduce(readings) - np.fmin.reduce(readings) > 1e-150
    if not usable.any():
        raise ValueError("readings are constant or empty for every sensor; give a longer baseline")
    kept = readings[:, usable]
    return Baseline(usable, np.nanmean(kept, 0), np.nanvar(kept, 0, ddof=1))
