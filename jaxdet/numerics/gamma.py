"""Both tails of Gamma(u + J), where u is whole and the count J is Poisson or geometric.

The variable exceeds e when a Poisson count of mean e, less J, is below u. With K(w) the cumulant
function of that difference less u, its probability is Cauchy's integral

    1 / (2 pi) * integral of exp(K(w)) / (exp(-w) - 1) over w = rho + i theta, |theta| < pi,

for any rho left of the pole at 0. At K's saddle the integrand is a bell that does not oscillate, so
a few midpoints give a small tail to its last digits, whatever u is. A pole near the path spoils the
midpoint rule by a known amount, its residue times a sigmoid of its distance, which is added.

The result does not depend on the path, so the path is held constant, and derivatives of every order
are those of a plain sum. There is no loop.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.nn import log_sigmoid, sigmoid

from jaxdet.numerics import normal, safe
from jaxdet.numerics.roots import falling_root


class Sides(NamedTuple):
    """The mass above a level and the mass below it, each with all its digits."""

    above: Array
    below: Array


class _Path(NamedTuple):
    """The midpoint rule along w = rho + i theta.

    Attributes:
        nodes: Along a new first axis, those with theta > 0. The others are their conjugates.
        density: The nodes in 2 pi.
        reach: A pole counts while its distance times `density` is below this.
    """

    nodes: Array
    rho: Array
    density: Array
    reach: float

    @classmethod
    def through_saddle(cls, u: Array, level: Array, gap: Array, mean: Array) -> "_Path":
        """For a Poisson J of this `mean`; `gap` is `level - u - mean`."""
        u, level, gap, mean = lax.stop_gradient((u, level, gap, mean))
        count, spacing = (24, 0.55) if level.dtype == jnp.float64 else (12, 0.75)
        variance = jnp.hypot(u, 2 * safe.sqrt(mean) * jnp.sqrt(level))
        growth = -gap / level / (1 + 2 * mean / (variance + u))
        rho = jnp.log1p(jnp.maximum(growth, 1e-6 - 1))  # further out, the integral underflows
        step = jnp.minimum(math.pi / count, spacing * lax.rsqrt(variance))
        theta = jnp.expand_dims(jnp.arange(count) + 0.5, range(1, step.ndim + 1)) * step[None]
        nodes = lax.complex(jnp.broadcast_to(rho, theta.shape), theta)
        return cls(nodes, rho, 2 * math.pi / step, 2 * (math.pi / spacing) ** 2)

    def integral(self, values: Array) -> Array:
        """Of a function with these values at the nodes, over 2 pi."""
        return 2 * values.real.sum(0) / self.density

    def share(self, distance: Array) -> Array:
        """How much of its residue a pole adds, at this `distance` times `density`."""
        return jnp.where(distance > -self.reach, sigmoid(distance), 0)


def level_at(u: float, z: Array) -> Array:
    """`u + z sqrt(u)`, accurate near 0 although the root is rounded."""
    root = math.sqrt(u)
    rounded = float(z.dtype.type(root))
    return root * (z + rounded) + root * (root - rounded)


@jax.jit
def poisson_mixture(u: Array, level: Array, gap: Array, mean: Array) -> Sides:
    """For a Poisson J. `gap` is `level - u - mean`, given apart since it would lose its digits."""
    inside, level, gap, mean = _in_support(u, level, gap, mean)
    path = _Path.through_saddle(u, level, gap, mean)
    w, side = path.nodes, path.density * path.rho
    up, down = safe.exp_excess(w), safe.exp_excess(-w)
    cumulant = level[None] * up + mean[None] * down + gap[None] * w
    integral = path.integral(jnp.exp(cumulant) * (1 / (down - w)))
    return _sides(inside, path.share(side) + integral, path.share(-side) - integral)


@jax.jit
def geometric_mixture(u: Array, level: Array, gap: Array, mean: Array) -> Sides:
    """For a geometric J, from 0. `gap` is `level - u`.

    J adds no bell, but a second pole, at w = -log(1 + 1 / mean).
    """
    inside, level, gap, mean = _in_support(u, level, gap, mean)
    path = _Path.through_saddle(u, level, gap, jnp.zeros_like(mean))
    w, side = path.nodes, path.density * path.rho
    stop, back = 1 / (1 + mean), safe.exp_excess(-w) - w
    unit = lax.stop_gradient(stop)[None]  # it cancels, and keeps derivatives from overflowing
    poles = (1 / back) * (unit / (unit - unit * mean[None] * back))
    integral = path.integral(jnp.exp(level[None] * safe.exp_excess(w) + gap[None] * w) * poles)

    counts = path.density * jnp.log1p(1 / jnp.maximum(mean, 1e-12)) + side < path.reach
    pole = -jnp.log1p(1 / jnp.where(counts, mean, 1))
    log_residue = (u - 1) * safe.exp_excess(pole) - (gap + 1) * stop
    apart = -path.density * pole
    second = jnp.exp(jnp.where(counts, log_residue + log_sigmoid(-side - apart), -jnp.inf))
    # A strong signal brings the poles together, and the lower tail is the difference of the two.
    close = counts & (apart < 1)
    log_ratio = log_residue - jnp.log1p(sigmoid(side) * jnp.expm1(jnp.where(close, apart, 0)))
    first = path.share(-side)
    both = jnp.where(close, -first * jnp.expm1(jnp.where(close, log_ratio, 0)), first - second)
    return _sides(inside, path.share(side) + second + integral, both - integral)


def _in_support(u: Array, level: Array, gap: Array, mean: Array) -> tuple[Array, ...]:
    """Where the level is above 0, and the arguments in one shape, made harmless elsewhere."""
    level, gap, mean = jnp.broadcast_arrays(level, gap, mean)
    outside = level <= 0
    level, gap = jnp.where(outside, u, level), jnp.where(outside, 0, gap)
    return ~outside, jnp.minimum(level, 1e30), jnp.minimum(gap, 1e30), jnp.where(outside, 0, mean)


def _sides(inside: Array, above: Array, below: Array) -> Sides:
    above, below = jnp.where(inside, above, 1), jnp.where(inside, below, 0)
    upper = above < 0.5
    return Sides(jnp.where(upper, above, 1 - below), jnp.where(upper, 1 - above, below))


@jax.jit
def upper_quantile(u: Array, probability: Array) -> Array:
    """`level / u - 1`, for the level that Gamma(u) exceeds with each `probability`."""

    def one(above: Array) -> Array:
        upper, lower = -jnp.log(above) / u, -jnp.log1p(-above) / u

        def excess_odds(y: Array) -> Array:
            sides = poisson_mixture(u, u * jnp.exp(y), u * jnp.expm1(y), jnp.zeros_like(y))
            return jnp.log(sides.above) - jnp.log(sides.below) + u * (upper - lower)

        low, high = -1 - lower, jnp.log1p(jnp.sqrt(2 * upper) + upper)  # Chernoff's bounds
        deviation = lax.rsqrt(u)
        start = normal.inverse_tail(lax.stop_gradient(above)) * deviation
        return jnp.expm1(falling_root(excess_odds, low, high, start, deviation))

    return jnp.vectorize(one)(probability)
