"""What a simulation found: exact counts, and the rates and intervals that follow from them."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxdet.model.scenario import error_rate
from jaxdet.montecarlo.display import GAP, Table, shown_rows, with_interval
from jaxdet.montecarlo.origins import Origin, merged_origin, resumed_origin


def binomial_interval(count: np.ndarray | float, trials: float) -> np.ndarray:
    """Clopper and Pearson's interval."""
    low = np.where(count > 0, special.betaincinv(count, trials - count + 1, 0.025), 0)
    high = np.where(count < trials, special.betaincinv(count + 1, trials - count, 0.975), 1)
    return np.stack([low, high], axis=-1)


def weighted_interval(total: float, squares: float, trials: int) -> np.ndarray:
    """An interval for the mean of weights in [0, 1]: the binomial one of the same variance.

    The variance includes one more trial of the greatest weight, so that a run with few hits does
    not claim a narrow interval.
    """
    mean = total / trials
    effective = max(trials, total * (trials - total) / (squares - total * mean + 1))
    return binomial_interval(mean * effective, effective)


def opposite(interval: np.ndarray) -> np.ndarray:
    """The interval of one minus a rate. However rare the event, this does not rule it out."""
    low, high = interval[..., 0], interval[..., 1]
    return np.stack([np.minimum(1 - high, np.nextafter(1, 0)), 1 - low], axis=-1)


def rounded_outwards(interval: np.ndarray) -> Array:
    """The narrowest interval of JAX's floats that holds this one."""
    dtype = jnp.result_type(float)
    nearest, tiny = interval.astype(dtype), np.finfo(dtype).tiny
    down = np.where(nearest > interval, np.nextafter(nearest, dtype.type(0)), nearest)[..., 0]
    up = np.where(nearest < interval, np.nextafter(nearest, dtype.type(1)), nearest)[..., 1]
    # XLA reads a subnormal number as 0.
    return jnp.asarray(np.stack([np.where(down < tiny, 0, down), np.maximum(up, tiny)], -1), dtype)


class Weighting(NamedTuple):
    """Importance weights of the rare decision, divided by `bounds`. Each field is by hypothesis."""

    totals: np.ndarray
    squares: np.ndarray
    bounds: np.ndarray
    alarms_are_rare: np.ndarray


class _Rate(NamedTuple):
    """In float64."""

    value: np.ndarray
    interval: np.ndarray


@dataclass(frozen=True, eq=False)
class Simulation:
    """The result of `simulate`. With `rounds`, counts, rates and intervals lead with that axis.

    It prints as a table, in a notebook too. Plain trials have the exact binomial intervals of
    [Clopper 1934][clopper1934].

    Attributes:
        trials: The number of trials under each hypothesis.
        false_alarms: The exact number of alarms without the signal (NumPy int64). Importance
            sampling counts tilted trials here, so read its rates and not its counts.
        detections: The exact number of alarms with the signal.
        prior: The scenario's probability of the signal.
        origin: What tells which runs may be merged or resumed. Its contents are jaxdet's own.
        weighting: The sums of importance sampling, or None. Its contents are jaxdet's own too.

    Examples:
        >>> import jax
        >>> import jaxdet as jd
        >>> network = jd.Network([-1.0, 0.0, 1.0], n_sensors=40, n_reference=10, signal_var=5.0)
        >>> scenario = jd.Scenario(network, 0.2, jd.FlipAttack(0.3, 0.5))
        >>> first, second = (
        ...     jd.simulate(jax.random.key(seed), jd.LMPT(pfa=0.05), scenario, trials=10_000)
        ...     for seed in (0, 1)
        ... )
        >>> both = first.merge(second)
        >>> low, high = both.pf_interval.tolist()
        >>> print(f"{both.trials} trials give Pf to within {(high - low) / 2:.3f}")
        20000 trials give Pf to within 0.005
    """

    trials: int
    false_alarms: np.ndarray
    detections: np.ndarray
    prior: float
    origin: Any = field(default=None, kw_only=True)
    weighting: Any = field(default=None, kw_only=True)

    @property
    def pf(self) -> Array:
        """The rate of false alarms."""
        return jnp.asarray(_rate(self, present=False).value)

    @property
    def pd(self) -> Array:
        """The rate of detection."""
        return jnp.asarray(_rate(self, present=True).value)

    @property
    def miss(self) -> Array:
        """The rate of misses: `1 - pd`, but accurate where `pd` rounds to 1."""
        return jnp.asarray(_rate(self, present=True, alarm=False).value)

    @property
    def pe(self) -> Array:
        """The rate of error."""
        return jnp.asarray(_error(self).value)

    @property
    def pf_interval(self) -> Array:
        """The 95% interval of `pf`: low and high."""
        return rounded_outwards(_rate(self, present=False).interval)

    @property
    def pd_interval(self) -> Array:
        """The 95% interval of `pd`: low and high."""
        return rounded_outwards(_rate(self, present=True).interval)

    @property
    def miss_interval(self) -> Array:
        """The 95% interval of `miss`: low and high."""
        return rounded_outwards(_rate(self, present=True, alarm=False).interval)

    @property
    def pe_interval(self) -> Array:
        """Pe at the ends of the other two intervals: wide, but valid if they share a past."""
        return rounded_outwards(_error(self).interval)

    def merge(self, *others: "Simulation") -> "Simulation":
        """The result of all these runs together. They must be one experiment, with other keys."""
        merged = self
        for other in others:
            theirs = other.origin if isinstance(other, Simulation) else None
            origin = merged_origin(origin_of("self", merged), theirs)
            sums = other.weighting[:2] if other.weighting else ()
            merged = add_trials(merged, other.trials, other.false_alarms, other.detections, *sums)
            merged = replace(merged, origin=origin)
        return merged

    def __repr__(self) -> str:
        return _table(self).text()

    def _repr_html_(self) -> str:
        return _table(self).html()


def no_trials(
    shape: tuple[int, ...], prior: float, origin: Origin, weighting: Weighting | None
) -> Simulation:
    """The result that a run starts from."""
    zeros = np.zeros(shape, np.int64)
    return Simulation(0, zeros, zeros, prior, origin=origin, weighting=weighting)


def add_trials(
    result: Simulation,
    trials: int,
    false_alarms: np.ndarray,
    detections: np.ndarray,
    *sums: np.ndarray,
) -> Simulation:
    """`result` with more trials. Importance sampling adds the sums of weights and of squares."""
    weighting = result.weighting
    if weighting is not None:
        totals, squares = weighting.totals + sums[0], weighting.squares + sums[1]
        weighting = weighting._replace(totals=totals, squares=squares)
    return replace(
        result,
        trials=result.trials + trials,
        false_alarms=result.false_alarms + false_alarms,
        detections=result.detections + detections,
        weighting=weighting,
    )


def widest_interval(result: Simulation) -> float:
    """The width of the widest interval of `pf` or `pd`."""
    if result.weighting is not None:
        return max(float(np.ptp(_rate(result, present).interval)) for present in (False, True))
    counts = np.append(result.false_alarms, result.detections)
    nearest_half = np.minimum(counts, result.trials - counts).max()
    return np.ptp(binomial_interval(nearest_half, result.trials))


def origin_of(name: str, result: object) -> Origin:
    """The origin of the argument `name`, which must be a result."""
    if not isinstance(result, Simulation) or result.origin is None:
        raise ValueError(f"{name} is {result!r:.60}; give an object like the result of simulate")
    return result.origin


def resumed(resume: Simulation, origin: Origin) -> Simulation:
    """`resume` as the start of the run `origin`."""
    return replace(resume, origin=resumed_origin(origin_of("resume", resume), origin))


def _rate(result: Simulation, present: bool, alarm: bool = True) -> _Rate:
    """The rate of one decision under one hypothesis."""
    trials = result.trials
    if result.weighting is None:
        alarms = result.detections if present else result.false_alarms
        count = alarms if alarm else trials - alarms
        return _Rate(count / trials, binomial_interval(count, trials))
    total, squares, bound, rare = (values[int(present)] for values in result.weighting)
    rate, interval = bound * total / trials, bound * weighted_interval(total, squares, trials)
    return _Rate(rate, interval) if rare == alarm else _Rate(1 - rate, opposite(interval))


def _error(result: Simulation) -> _Rate:
    pairs = zip(_rate(result, present=False), _rate(result, present=True, alarm=False), strict=True)
    return _Rate(*(np.asarray(error_rate(result.prior, pf, miss)) for pf, miss in pairs))


def _table(result: Simulation) -> Table:
    def cells(one: Simulation) -> list[str]:
        misses = [_rate(one, present=True, alarm=False)] if weighted else []
        rates = [_rate(one, present=False), _rate(one, present=True), *misses, _error(one)]
        return [with_interval(*rate) for rate in rates]

    def row(index: int) -> list[str]:
        alarms, detections = result.false_alarms[index], result.detections[index]
        return [str(index + 1), *cells(replace(result, false_alarms=alarms, detections=detections))]

    weighted = result.weighting is not None
    names = ["pf", "pd", "miss", "pe"] if weighted else ["pf", "pd", "pe"]
    trials = f"{result.trials:,} {'tilted ' if weighted else ''}trials"
    title = f"Simulation of {trials} under each hypothesis"
    if not np.ndim(result.false_alarms):
        return Table(title, ["", "rate (95%)"], list(zip(names, cells(result), strict=True)))
    headings = ["round", *(f"{name} (95%)" for name in names)]
    indices = shown_rows(len(result.false_alarms))
    return Table(title, headings, [[GAP] * len(headings) if i is None else row(i) for i in indices])
