"""Scalar root finding with implicit gradients."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Jaxpr

from jaxdet._core.compiling import stored
from jaxdet._core.shapes import Flag, Scalar
from jaxdet.numerics import safe, sums

_MAX_STEPS = 100  # bisection alone exhausts a float64 in fewer


class _Search(NamedTuple):
    """The latest guess at a root, and the bracket around it."""

    x: Scalar
    left: Scalar
    right: Scalar
    moving: Flag
    steps: Array


class _Survey(NamedTuple):
    """The highest peak so far and its place, and the function at the last point visited."""

    highest: Scalar
    guess: Scalar
    height: Scalar
    slope: Scalar


def clipped_root(
    function: Callable[[Array], Array], low: Array, high: Array, start: Array, scale: float | Array
) -> Array:
    """`falling_root` of a decreasing function, or the end of `[low, high]` that it lies beyond."""
    at_low, at_high = jax.vmap(function)(jnp.stack([low, high]))
    left = jnp.where((at_low > 0) & (at_high >= 0), high, low)
    return falling_root(function, left, jnp.where(at_low <= 0, low, high), start, scale)


def falling_root(
    function: Callable[[Array], Array], low: Array, high: Array, start: Array, scale: float | Array
) -> Array:
    """Where `function` falls through zero, given a bracket; `low` itself if that equals `high`.

    Newton steps are kept inside the shrinking bracket. The error is about `|root| + scale`
    rounding errors. The gradient comes from the implicit function theorem.
    """
    low, high, start, scale = lax.stop_gradient((low, high, start, scale))
    first = jnp.clip(start, low, high)
    pinned = jax.make_jaxpr(lambda x: jnp.where(low == high, low - x, function(x)))(first)
    return _root(pinned.jaxpr, list(pinned.consts), low, high, first, scale)


# `lax.custom_root` hides its loop in newer JAX, and a detector's program must be open to reading.
@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _root(
    program: Jaxpr, held: list[Any], low: Array, high: Array, first: Array, scale: float | Array
) -> Array:
    """The search, for a function given as its program and the arrays that it holds."""
    tolerance = safe.epsilon(first) ** 0.5  # Newton squares the error of its last step

    def step(search: _Search) -> _Search:
        x = search.x
        value, slope = stored(jax.jvp(partial(_value, program, held), (x,), (jnp.ones_like(x),)))
        left = jnp.where(value > 0, x, search.left)
        right = jnp.where(value > 0, search.right, x)
        newton = x - value / slope
        # Only bisect late in the search, in case Newton cycles or crawls.
        usable = (slope < 0) & (newton >= left) & (newton <= right) & (search.steps < 30)
        following = jnp.where(usable, newton, (left + right) / 2)
        wanted = jnp.where(usable, tolerance, tolerance**2) * (jnp.abs(x) + scale)
        return _Search(following, left, right, jnp.abs(following - x) > wanted, search.steps + 1)

    def unfinished(search: _Search) -> Array:
        return search.moving & (search.steps < _MAX_STEPS)

    return lax.while_loop(unfinished, step, _Search(first, low, high, low != high, jnp.int32(0))).x


@_root.defjvp
def _root_slope(program: Jaxpr, given: Any, moved: Any) -> tuple[Array, Array]:
    root, held = _root(program, *given), given[0]
    _, slope = jax.jvp(partial(_value, program, held), (root,), (jnp.ones_like(root),))
    _, shift = jax.jvp(lambda own: _value(program, own, root), (held,), (moved[0],))
    return root, -shift * safe.ratio(1.0, slope)


def _value(program: Jaxpr, held: list[Any], x: Array) -> Array:
    return jax.core.eval_jaxpr(program, held, x)[0]


def highest_peak(height_and_slope: Callable[[Array], tuple[Array, Array]], grid: Array) -> Array:
    """The maximiser of a smooth function between the ends of `grid`, with an implicit gradient.

    The slope's signs on the grid bracket each peak. The one whose height, estimated from both ends
    of its bracket, is greatest is then climbed. Two peaks in one bracket look like one.
    """

    def visit(survey: _Survey, bracket: Array) -> tuple[_Survey, None]:
        (before, point), up = bracket, survey.slope
        height, down = lax.stop_gradient(height_and_slope(point))
        rise = (point - before) * safe.ratio(up, up - down)
        peak = (survey.height + height) / 2 + (up * rise - down * (point - before - rise)) / 4
        peak = jnp.where(point == before, height, peak)
        better = (up > 0) & (down <= 0) & (peak > survey.highest)
        guess = jnp.where(better, jnp.minimum(before + rise, point), survey.guess)
        return _Survey(jnp.where(better, peak, survey.highest), guess, height, down), None

    # A rising slope before the first point lets that point be a peak.
    first, last = grid[0], grid[-1]
    brackets = jnp.column_stack([jnp.append(first, grid[:-1]), grid])
    start = _Survey(jnp.full_like(first, -jnp.inf), first, first, jnp.ones_like(first))
    survey, _ = lax.scan(visit, start, brackets)
    index = sums.sum_words((grid < survey.guess).astype(jnp.int32))
    at_last = (survey.slope > 0) & (survey.height > survey.highest)
    low, high = (jnp.where(at_last, last, end[index]) for end in brackets.T)
    return falling_root(lambda x: height_and_slope(x)[1], low, high, survey.guess, grid[1] - first)
