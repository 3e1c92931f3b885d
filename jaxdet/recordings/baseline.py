"""Each sensor's mean and noise, and what its own past predicts, from readings without a signal.

All of it is NumPy float64, on the host.
"""

from collections import Counter
from collections.abc import Hashable, Iterator
from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxdet._core import checks
from jaxdet._core.shapes import Data

ORDER = 2
FOLDS = 10
_LEAST_ROWS = 10  # for an autoregression or a trend
_TINY = 1e-10  # of a standardized sensor's variance
_DRIFT_CHANCE = 1e-3  # of a false warning, over all sensors
# A random walk's t for a trend has a tail about this much further out than Student's.
_WANDERING = 1.5
_TRIMMED = 0.05  # of a sensor's readings at each end: the most that may be wild
_WILD = 4  # widths of the rest, beyond their ends: 15 deviations of Gaussian noise


@dataclass(frozen=True, eq=False)
class Baseline:
    """What `fit_baseline` learnt, in NumPy float64: a large offset would swamp float32.

    Attributes:
        usable: `(N,)` booleans: the sensors that were neither constant nor empty.
        mean: The mean of each usable sensor.
        noise_var: The unbiased variance of each usable sensor.
        columns: The names of all N sensors, if it was fitted on a data frame.
        wild: `(rounds, N)` booleans: the readings that the fit left out. None if there were none.
    """

    usable: np.ndarray
    mean: np.ndarray
    noise_var: np.ndarray
    _: KW_ONLY
    columns: tuple[Hashable, ...] | None = None
    wild: np.ndarray | None = None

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

    A few readings that lie so far out that they would swamp a sensor's noise, such as a logger's
    -9999, are left out too. `Baseline.wild` marks them.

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
    wild = _wild(readings)
    readings = tamed(readings, wild)
    usable = np.fmax.reduce(readings) - np.fmin.reduce(readings) > 1e-150
    if not usable.any():
        raise ValueError("readings are constant or empty for every sensor; give a longer baseline")
    kept = readings[:, usable]
    mean, variance = np.nanmean(kept, 0), np.nanvar(kept, 0, ddof=1)
    return Baseline(usable, mean, variance, columns=columns, wild=wild)


def tamed(readings: np.ndarray, wild: np.ndarray | None) -> np.ndarray:
    """A baseline's readings, with gaps in place of the wild ones."""
    return readings if wild is None else np.where(wild, np.nan, readings)


def _wild(readings: np.ndarray) -> np.ndarray | None:
    """The readings far beyond the bulk of their sensor's, if they more than double its spread."""
    count = np.isfinite(readings).sum(0)
    trim = np.where(count * _TRIMMED < 1, 0, np.ceil(count * _TRIMMED)).astype(int)
    low, high = np.take_along_axis(np.sort(readings, 0), np.stack([trim, count - 1 - trim]), 0)
    far = abs(readings - (low + high) / 2) > (_WILD + 0.5) * (high - low)
    judged = far.any(0) & (high > low)
    some = readings[:, judged]
    judged[judged] = np.nanvar(some, 0) > 4 * np.nanvar(tamed(some, far[:, judged]), 0)
    wild = far & judged
    # A sensor that seldom moves has no noise to judge by, so it goes by the others.
    wild |= far & (high == low) & np.isin(readings, readings[wild])
    return wild if wild.any() else None


class Lagged(NamedTuple):
    """`(T, N)` readings, and for each the sensor's last two before it. Gaps are stepped over."""

    now: np.ndarray
    last: np.ndarray
    before_last: np.ndarray

    def rows(self, rows: slice) -> "Lagged":
        """Some of the rounds."""
        return Lagged(*(values[rows] for values in self))


def previous(readings: np.ndarray, last: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each sensor's last reading after these rounds, and before each. `last` came before them."""
    known = np.vstack([last, readings])
    if np.isnan(readings).any():
        source = np.where(np.isnan(known), 0, np.arange(len(known))[:, None])
        known = np.take_along_axis(known, np.maximum.accumulate(source), 0)
    return known[-1].copy(), known[:-1]


def lagged(readings: np.ndarray, past: np.ndarray) -> tuple[np.ndarray, Lagged]:
    """The next `(2, N)` past, which starts as NaN, and the readings with their lags."""
    newest, last = previous(readings, past[0])
    older, before_last = previous(np.where(np.isnan(readings), np.nan, last), past[1])
    return np.stack([newest, older]), Lagged(readings, last, before_last)


class Whitening(NamedTuple):
    """Each sensor's `y = c + a1 y' + a2 y'' + noise`, and its law when its past is not known.

    Attributes:
        order: `(N,)`: how many past readings count, from 0 to 2.
        coefficients: `(3, N)`: c, a1 and a2.
        noise: The deviation of the noise.
        mean: The mean of y.
        deviation: The deviation of y; NaN if it was constant.
    """

    order: np.ndarray
    coefficients: np.ndarray
    noise: np.ndarray
    mean: np.ndarray
    deviation: np.ndarray

    @classmethod
    def none(cls, sensors: int) -> "Whitening":
        """The one that changes nothing."""
        zeros, ones = np.zeros(sensors), np.ones(sensors)
        return cls(zeros.astype(int), np.zeros((ORDER + 1, sensors)), ones, zeros, ones)

    def residuals(self, y: Lagged) -> np.ndarray:
        """The readings' surprises, with mean 0 and variance 1."""
        c, a1, a2 = self.coefficients
        whitened = (y.now - c - a1 * y.last - a2 * y.before_last) / self.noise
        plain = (y.now - self.mean) / self.deviation
        return np.where((self.order > 0) & ~np.isnan(whitened), whitened, plain)


class _Moments(NamedTuple):
    """Sums of products: of (1, y) over all readings, and (1, y', y'', y) over those with a past."""

    plain: np.ndarray
    lags: np.ndarray


def _products(*terms: np.ndarray) -> np.ndarray:
    """`(N, k + 1, k + 1)` sums of products of 1 and the terms, over the rounds that have all."""
    columns = np.stack([np.ones_like(terms[0].T), *(term.T for term in terms)], 1)
    columns = np.where(np.isnan(columns).any(1, keepdims=True), 0, columns)
    return columns @ columns.swapaxes(1, 2)


def _regression(products: np.ndarray, terms: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The last term on the first few: coefficients, squared error and the inverse Gram matrix."""
    inverse = np.linalg.inv(products[:, :terms, :terms] + _TINY * np.eye(terms))
    cross = products[:, :terms, -1]
    coefficients = (inverse @ cross[..., None])[..., 0]
    error = products[:, -1, -1] - (coefficients * cross).sum(1)
    return coefficients, np.maximum(error, _TINY * np.maximum(products[:, 0, 0], 1)), inverse


def _fit(moments: _Moments, most: int) -> Whitening:
    """Least squares, at the order up to `most` with the least Bayesian information criterion."""
    n, orders = np.maximum(moments.lags[:, 0, 0], 1), np.arange(ORDER + 1)
    coefficients, errors = np.zeros((ORDER + 1, len(n), ORDER + 1)), np.zeros((ORDER + 1, len(n)))
    for p in range(ORDER + 1):
        coefficients[p, :, : p + 1], errors[p], _ = _regression(moments.lags, p + 1)
    criterion = (n * np.log(errors) + orders[:, None] * np.log(n))[: most + 1]
    order, sensor = np.where(n < _LEAST_ROWS, 0, criterion.argmin(0)), np.arange(len(n))
    noise = np.sqrt(errors[order, sensor] / np.maximum(n - order - 1, 1))

    count, total, squares = moments.plain[:, 0, 0], moments.plain[:, 0, 1], moments.plain[:, 1, 1]
    mean = total / np.maximum(count, 1)
    variance = (squares - total * mean) / np.maximum(count - 1, 1)
    varies = variance > _TINY
    deviation = np.sqrt(np.where(varies, variance, np.nan))
    return Whitening(order * varies, coefficients[order, sensor].T, noise, mean, deviation)


def _folds(rounds: int) -> Iterator[slice]:
    edges = np.unique(np.arange(FOLDS + 1) * rounds // FOLDS)
    return map(slice, edges[:-1], edges[1:])


def fit_whitening(y: Lagged, most: int) -> tuple[Whitening, np.ndarray]:
    """The whitening of standardized readings, and each tenth's residuals under the rest's fit."""
    parts = [y.rows(rows) for rows in _folds(len(y.now))]
    moments = [_Moments(_products(p.now), _products(p.last, p.before_last, p.now)) for p in parts]
    whole = _Moments(*map(sum, zip(*moments, strict=True)))  # type: ignore[arg-type]
    rests = (_Moments(*map(np.subtract, whole, own)) for own in moments)
    held_out = [_fit(rest, most).residuals(part) for rest, part in zip(rests, parts, strict=True)]
    return _fit(whole, most), np.concatenate(held_out)


def drifting(y: Lagged) -> np.ndarray:
    """`(N,)` booleans: the sensors with a trend in time that their own past does not explain."""
    rounds, sensors = y.now.shape
    time = np.broadcast_to(np.linspace(-1, 1, rounds)[:, None], y.now.shape)
    products = np.sum(
        [_products(y.last[r], y.before_last[r], time[r], y.now[r]) for r in _folds(rounds)], 0
    )
    coefficients, error, inverse = _regression(products, ORDER + 2)
    n = products[:, 0, 0]
    freedom = np.maximum(n - ORDER - 2, 1)
    t = abs(coefficients[:, -1]) / np.sqrt(error / freedom * abs(inverse[:, -1, -1]))
    persistence = np.clip(coefficients[:, 1:-1].sum(1), 0, 1)
    limit = -special.stdtrit(freedom, _DRIFT_CHANCE / 2 / sensors) + _WANDERING * persistence
    return (n >= _LEAST_ROWS) & (t > limit)
