"""Sums, differences and counts over the words, and over many rounds."""

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax


def differences(inner: Array, first: float = 0.0) -> Array:
    """`v[j] - v[j + 1]` along axis 0, for `v = (first, *inner, 0)`."""
    edge = jnp.zeros_like(inner[:1])
    return jnp.concatenate([edge + first, inner]) - jnp.concatenate([inner, edge])


def sum_words(x: Array) -> Array:
    """The sum over axis 0, the words."""
    # XLA's CPU reductions over a short axis are some 50 times slower than plain additions.
    return functools.reduce(operator.add, list(x)) if len(x) <= 16 else x.sum(0, dtype=x.dtype)


def sum_products(x: Array, y: Array) -> Array:
    """`sum_words(x * y)`, term by term, so that XLA does not hold the products in memory."""
    if len(x) > 16:
        return (x * y).sum(0)
    return functools.reduce(operator.add, map(operator.mul, x, y))


def total(x: Array) -> Array:
    """The sum of a `(words, groups)` array."""
    return sum_words(x)[0] if x.shape[1] == 1 else x.sum()


def dot(x: Array, y: Array) -> Array:
    """`total(x * y)`. It is much faster where `vmap` runs over only one of the two."""
    return total(x * y) if x.shape[1] == 1 else jnp.vdot(x, y, precision="highest")


def mixed(matrix: Array, x: Array) -> Array:
    """`matrix.T @ x`: a `(words, groups)` array after each word has passed through its row.

    A third axis of `matrix` gives each group its own.
    """
    if matrix.ndim == 3:
        return sum_products(matrix, x[:, None])
    if len(x) > 8:
        return jnp.matmul(matrix.T, x, precision="highest")
    return sum_words(matrix[..., None] * x[:, None])


class Moments(NamedTuple):
    """The first two cumulants."""

    mean: Array
    variance: Array


def moments(values: Array, pmf: Array) -> Moments:
    """The mean and variance of `values` over axis 0, for each group."""
    mean = sum_words(pmf * values)
    deviation = values - mean[None]
    return Moments(mean, sum_words(pmf * deviation * deviation))


def complement(pmf: Array) -> Array:
    """`1 - pmf`, accurate even for a word that is all but certain."""
    likely = pmf > 0.75
    return jnp.where(likely, sum_words(jnp.where(likely, 0, pmf))[None], 1 - pmf)


class RunningSum(NamedTuple):
    """A compensated sum. A plain float32 count drifts once it passes 2^24."""

    value: Array
    owed: Array

    def add(self, term: Array) -> "RunningSum":
        """The sum with one more term."""
        term = term + self.owed
        value = self.value + term
        return RunningSum(value, term - (value - self.value))


def count_passed(passed: Callable[[Array | int], Array], n_edges: int) -> Array:
    """The number of indices below `n_edges` at which `passed` holds; it must hold for a prefix."""
    if n_edges <= 16:
        return sum((passed(edge).astype(jnp.int32) for edge in range(n_edges)), jnp.int32(0))
    bits = n_edges.bit_length()

    def halve(step: Array, count: Array) -> Array:
        further = count + (1 << bits - 1 - step).astype(jnp.int32)
        reached = (further <= n_edges) & passed(jnp.minimum(further, n_edges) - 1)
        return jnp.where(reached, further, count)

    # A loop, because XLA would keep every unrolled step's counts in memory.
    start = jnp.zeros(passed(0).shape, jnp.int32)
    return lax.scan(lambda count, step: (halve(step, count), None), start, jnp.arange(bits))[0]
