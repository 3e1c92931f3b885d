"""Elementary functions whose values and gradients stay finite on empty cells and in far tails."""

import functools
import math
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


def tiny(x: ArrayLike) -> float:
    """The mass below which a cell counts as empty, with room left for gradients of its inverse."""
    return float(jnp.finfo(jnp.result_type(x, float)).tiny) * 1e8


def epsilon(x: ArrayLike) -> float:
    """The rounding error of `x`'s float type."""
    return float(jnp.finfo(jnp.result_type(x, float)).eps)


@jax.custom_jvp
def ratio(a: ArrayLike, b: ArrayLike) -> Array:
    """`a / b`, and 0 where `b` is as good as 0."""
    empty = jnp.abs(b) < tiny(b)
    return jnp.where(empty, 0, a / jnp.where(empty, 1, b))


@ratio.defjvp
def _ratio_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    # The default rule divides by b^2, which underflows long before b does.
    (a, b), (da, db) = primals, tangents
    value = ratio(a, b)
    return value, (da - value * db) * ratio(1.0, b)


@jax.custom_jvp
def snapped(x: ArrayLike) -> Array:
    """`x`, a difference of numbers near 1, or exactly 0 where it is only their rounding error."""
    return jnp.where(jnp.abs(x) <= 2 * epsilon(x), 0, x)


snapped.defjvp(lambda primals, tangents: (snapped(*primals), tangents[0]))


def sqrt(x: Array) -> Array:
    """The square root, with gradient 0 at 0."""
    zero = x <= 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, x)))


def log(x: Array) -> Array:
    """The logarithm of a mass; large and negative for an empty cell."""
    return jnp.log(jnp.maximum(x, tiny(x)))


def log_ratio(change: Array, base: Array) -> Array:
    """`log((base + change) / base)`, accurate near 0 and finite where either mass is empty."""
    filled = (base < tiny(base)) & (change > tiny(base))
    relative = ratio(change, jnp.where(filled, tiny(base), base))
    return jnp.log1p(jnp.maximum(relative, epsilon(base) - 1))


def density(z: Array) -> Array:
    """The standard normal density."""
    return jnp.exp(-z * z / 2) / math.sqrt(2 * math.pi)


def tail(z: Array) -> Array:
    """Q(z), the standard normal upper tail."""
    return jax.lax.erfc(z / math.sqrt(2)) / 2


def inverse_tail(probability: Array) -> Array:
    """The inverse of Q."""
    return -jax.scipy.special.ndtri(probability)


def differences(inner: Array, first: float = 0.0) -> Array:
    """`v[j] - v[j + 1]` along axis 0, for `v = (first, *inner, 0)`."""
    edge = jnp.zeros_like(inner[:1])
    return jnp.concatenate([edge + first, inner]) - jnp.concatenate([inner, edge])


def cell_masses(z: Array) -> Array:
    """The standard normal's mass in each cell cut by the ordered edges `z` along axis 0."""
    # Q(z) = [z < 0] -+ Q(|z|). Differencing the two parts apart keeps both far tails accurate.
    below = z < 0
    small = tail(jnp.where(below, -z, z))
    mass = differences(below.astype(z.dtype), 1.0) + differences(jnp.where(below, -small, small))
    return jnp.where(mass < 0, 0, mass)  # erfc is monotonic only up to rounding


def sum_words(x: Array) -> Array:
    """The sum over axis 0, the words."""
    # XLA's CPU reductions over a short axis are some 50 times slower than plain additions.
    return functools.reduce(operator.add, list(x)) if len(x) <= 16 else x.sum(0, dtype=x.dtype)


def total(x: Array) -> Array:
    """The sum of a `(words, groups)` array."""
    return sum_words(x)[0] if x.shape[1] == 1 else x.sum()


def dot(x: Array, y: Array) -> Array:
    """`total(x * y)`. It is much faster where `vmap` runs over only one of the two."""
    return total(x * y) if x.shape[1] == 1 else jnp.vdot(x, y, precision="highest")


def moments(values: Array, pmf: Array) -> tuple[Array, Array]:
    """The mean and variance of `values` over axis 0, for each group."""
    mean = sum_words(pmf * values)
    deviation = values - mean[None]
    return mean, sum_words(pmf * deviation * deviation)


def complement(pmf: Array) -> Array:
    """`1 - pmf`, accurate even for a word that is all but certain."""
    likely = pmf > 0.75
    return jnp.where(likely, sum_words(jnp.where(likely, 0, pmf))[None], 1 - pmf)


class RunningSum(NamedTuple):
    """Kahan's compensated sum. A plain float32 count drifts once it passes 2^24."""

    value: Array
    owed: Array

    def add(self, term: Array) -> "RunningSum":
        """The sum with one more term."""
        term = term + self.owed
        value = self.value + term
        return RunningSum(value, term - (value - self.value))
