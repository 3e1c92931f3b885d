"""Scalar root finding with implicit gradients."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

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
    at_end = low == high
    tolerance = safe.epsilon(start) ** 0.5  # Newton squares the error of its last step

    def pinned(x: Array) -> Array:
        return jnp.where(at_end, low - x, function(x))

    def solve(f: Callable[[Array], Array], first: Array) -> Array:
        def step(search: _Search) -> _Search:
            x = search.x
            value, slope = stored(jax.jvp(f, (x,), (jnp.ones_like(x),)))
            left = jnp.where(value > 0, x, search.left)
            right = jnp.where(value > 0, search.right, x)
            newton = x - value / slope
            # Only bisect late in the search, in case Newton cycles or crawls.
            usable = (slope < 0) & (newton >= left) & (newton <= right) & (search.steps < 30)
            following = jnp.where(usable, newton, (left + right) / 2)
            wanted = jnp.where(usable, tolerance, tolerance**2) * (jnp.abs(x) + scale)
            return _Search(
                following, left, right, jnp.abs(following - x) > wanted, search.steps + 1
            )

        def unfinished(search: _Search) -> Array:
            return search.moving & (search.steps < _MAX_STEPS)

        return lax.while_loop(unfinished, step, _Search(first, low, high, ~at_end, jnp.int32(0))).x

    def solve_tangent(linear: Callable[[Array], Array], y: Array) -> Array:
        return y * safe.ratio(1.0, linear(jnp.ones_like(y)))

    return lax.custom_root(pinned, jnp.clip(start, low, high), solve, solve_tangent)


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
