"""The best point of a loss without noise, and a test of it that owes nothing to the optimiser."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdet.design.loop import Loss, Reading, Search
from jaxdet.numerics import safe
from jaxdet.shapes import Scalar

_NAN = "the objective or its gradient was NaN or infinite"
FAILED = f"not converged: {_NAN} on the best path"
FLAT = (
    "not converged: the objective is flat, the same at every point tried; choose one that these "
    "settings move, or a setting in which the rate has not saturated"
)
_POLISH_ROUNDS = 64
_CLEARANCE = 2e-5  # from a jump, so that rounding cannot put the answer on its other side


class Descent(NamedTuple):
    """The best of the paths. `gain` is the share of its loss that one more step could remove."""

    point: Array
    loss: Array
    excess: Array | None
    trace: Array
    failed: Array
    n_failed: Array
    gain: Array
    flat: Array


def descend(key: Array, search: Search, loss: Loss, starts: Array, guided: bool) -> Descent:
    """Follow the loss from each start. If only its guide was followed, polish the best point."""
    paths = search.follow(key, loss, starts)
    index = paths.winner()
    won = jax.tree.map(lambda values: values[index], paths)
    point, lowest, late_gain = won.best.point, won.best.rank, jnp.zeros(())

    def clear_rank(point: Array) -> Scalar:
        sides = jnp.stack([point - _CLEARANCE, point + _CLEARANCE])
        return jax.vmap(lambda side: loss(side, key).rank)(sides).max()

    if guided:
        point, late_gain = _polish(key, clear_rank, point, search.starts)
    else:  # from the trace itself: XLA may compute the loss twice, and round it in two ways
        lowest = jnp.where(jnp.isfinite(won.traces), won.traces, jnp.inf).min()

    def probe(direction: Array, length: Array) -> tuple[Array, tuple[Reading, Array]]:
        def followed(point: Array) -> tuple[Scalar, tuple]:
            reading = loss(point, key)
            return reading.lagrangian(won.multipliers), (reading, reading.rank)

        gradient, seen = jax.grad(followed, has_aux=True)(point - length * direction)
        steepest = jnp.abs(gradient).max()
        downhill = jnp.where(steepest > 0, gradient / steepest, 1)
        return jnp.where(length == 0, downhill, direction), seen

    lengths = jnp.append(0, 0.4 ** jnp.arange(11 if guided else 12))
    readings, probes = lax.scan(probe, jnp.zeros_like(point), lengths)[1]
    here = jax.tree.map(lambda values: values[0], readings)
    value = jnp.where(guided & jnp.isfinite(lowest), here.value, lowest)
    # An optimum of 0, as at a blinding point, is judged against the values at the starts.
    size = jnp.maximum(jnp.abs(value), 1e-3 * jnp.nanmedian(jnp.abs(paths.traces[:, 0])))
    gain = jnp.maximum(probes[0] - jnp.nanmin(probes), late_gain) / jnp.where(size > 0, size, 1)
    seen = jnp.append(paths.traces, readings.value)
    flat = jnp.nanmax(seen) - jnp.nanmin(seen) <= 256 * safe.epsilon(seen) * size
    return Descent(
        point, value, here.excess, won.traces, won.failed, paths.failed.sum(), gain, flat
    )


def _polish(
    key: Array, rank: Callable[[Array], Scalar], point: Array, count: int
) -> tuple[Array, Scalar]:
    """A random search near the point, which crosses jumps; and what its last eighth gained."""
    count = max(count, 4)

    def improve(point: Array, key: Array) -> tuple[Array, Scalar]:
        length_key, direction_key = jax.random.split(key)
        lengths = 10 ** jax.random.uniform(length_key, (count,), minval=-5, maxval=-1)
        lengths = lengths.at[::2].set(0.15).at[0].set(0)
        directions = jax.random.normal(direction_key, (count, *point.shape))
        points = jax.vmap(lambda length, way: point + length * way)(lengths, directions)
        ranks = jnp.nan_to_num(jax.vmap(rank)(points), nan=jnp.inf)
        return points[ranks.argmin()], ranks.min()

    point, ranks = lax.scan(improve, point, jax.random.split(key, _POLISH_ROUNDS))
    return point, ranks[-_POLISH_ROUNDS // 8] - ranks[-1]


def unmet(excess: float) -> str:
    """The message for a broken limit."""
    return (
        f"not converged: max_pf is not met, and the Pf is {excess:.3g} above it; "
        "tune pfa too, or give more steps or a higher max_pf"
    )


def verdict(descent: Descent, rtol: float) -> tuple[bool, str]:
    """Whether the descent converged, and why."""
    descent = jax.device_get(descent)
    if not np.isfinite(descent.loss):
        raise ValueError(
            "objective is NaN or infinite at every start; call it on your network and attack "
            "to find where that comes from"
        )
    if descent.excess is not None and descent.excess > 0:
        return False, unmet(float(descent.excess))
    if descent.failed:
        return False, f"{FAILED}; this is its best point before"
    if descent.flat:
        return False, FLAT
    note = f"; {_NAN} on {descent.n_failed} other paths" if descent.n_failed else ""
    if descent.gain <= rtol:
        return True, f"converged{note}"
    gain = f"one more step would gain {float(descent.gain):.2%}"
    return False, f"not converged: {gain}; give more steps or another optimizer{note}"
