"""Each sensor's mean and noise, learnt from readings without a signal."""

from collections import Counter
from collections.abc import Hashable
from dataclasses import KW_ONLY, dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdet._core import checks
from jaxdet._core.shapes import Data


@dataclass(frozen=True, eq=False)
class Baseline:
    """What `fit_baseline` learnt, in NumPy float64: a large offset would swamp float32.

    Attributes:
        usable: `(N,)` booleans: the sensors that were neither constant nor empty.
        mean: The mean of each usable sensor.
        noise_var: The unbiased variance of each usable sensor.
        columns: The names of all N sensors, if it was fitted on a data frame.
    """

    usable: np.ndarray
    mean: np.ndarray
    noise_var: np.ndarray
    _: KW_ONLY
    columns: tuple[Hashable, ...] | None = None

    def aligned(self, readings: Data) -> Data:
        """`(..., N)` readings in the baseline's order of sensors, with NaN for a gap.

        A frame's columns are found by name, and any others are left out. Unnamed readings are
        taken in order.
        """
        names, known = checks.labels(readings), self.columns
        if names is not None and known is not None and names != known:
            readings = _by_name(readings, names, known)
        readings = checks.data("readings", readings, np.nan)
        if readings.shape[-1:] != self.usable.shape:
            raise ValueError(
                f"readings has shape {readings.shape}; give every sensor of the baseline, usable "
                f"or not: (..., {len(self.usable)})"
            )
        return readings if checks.is_traced(readings) else readings.astype(np.float64, copy=False)

    def standardize(self, readings: Data) -> Array:
        """The usable sensors of `(..., N)` readings, with mean 0 and noise variance 1."""
        kept = self.aligned(readings)[..., self.usable]
        mean, variance = (np.broadcast_to(x, kept.shape) for x in (self.mean, self.noise_var))
        with np.errstate(over="ignore"):  # infinity quantizes to the same word
            return jnp.asarray((kept - mean) / np.sqrt(variance), float)


def _by_name(readings: Data, names: tuple[Hashable, ...], known: tuple[Hashable, ...]) -> Data:
    given = Counter(names)
    absent = [name for name in known if name not in given]
    if absent and tuple(range(len(known))) in (names, known):
        return readings  # pandas numbers the columns that have no names
    if absent:
        raise ValueError(
            f"readings has no column {absent[0]!r}, which the baseline has; add it, with NaN if it "
            "is missing, or give .to_numpy() to take the columns in order"
        )
    if twice := [name for name, count in Counter(known).items() if count * given[name] > 1]:
        raise ValueError(
            f"readings cannot be matched by name, since two columns are called {twice[0]!r}; "
            "rename one, or keep the baseline's order"
        )
    return checks.selected(readings, list(known))


def fit_baseline(readings: Data) -> Baseline:
    """Learn each sensor's mean and noise from `(rounds, N)` readings without a signal.

    NaN is a missing reading, as is a gap in a masked array or a data frame. A frame's column names
    are kept. It runs on the host, since it decides how many sensors are kept.

    Examples:
        >>> import jaxdet as jd
        >>> baseline = jd.fit_baseline([[1.0, 7.0], [3.0, 7.0], [5.0, 7.0]])
        >>> baseline.usable.tolist(), baseline.standardize([7.0, 7.0]).tolist()
        ([True, False], [2.0])
    """
    columns = checks.labels(readings)
    readings = np.asarray(checks.data("readings", readings, np.nan), np.float64)
    if readings.ndim != 2 or len(readings) < 2:
        raise ValueError(
            f"readings has shape {readings.shape}; give (rounds, N), with 2 rounds or more"
        )
    checks.require("readings", readings, lambda y: ~(abs(y) > 1e150), "mark a gap with NaN")
    usable = np.fmax.reduce(readings) - np.fmin.reduce(readings) > 1e-150
    if not usable.any():
        raise ValueError("readings are constant or empty for every sensor; give a longer baseline")
    kept = readings[:, usable]
    return Baseline(usable, np.nanmean(kept, 0), np.nanvar(kept, 0, ddof=1), columns=columns)
