"""Continuous laws: the normal and its generalisation, and the masses of cells in both far tails."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaincc, gammaln

from jaxdet._core.shapes import ByEdge, ByWord
from jaxdet.numerics import safe, sums


def density(z: Array) -> Array:
    """The standard normal density."""
    return jnp.exp(-z * z / 2) / math.sqrt(2 * math.pi)


def tail(z: Array) -> Array:
    """Q(z), the standard normal upper tail."""
    return jax.lax.erfc(z / math.sqrt(2)) / 2


def inverse_tail(probability: Array) -> Array:
    """The inverse of Q."""
    return -jax.scipy.special.ndtri(probability)


def generalized_tail(z: Array, shape: Array) -> Array:
    """The upper tail of the generalised normal law of variance 1."""
    order = 1 / shape
    u = jnp.where(z < 0, -z, z) * jnp.exp((gammaln(3 * order) - gammaln(order)) / 2)
    # Near 0, u^shape underflows and gammaincc has an infinite derivative; the law is flat there.
    flat = u < safe.epsilon(u) ** order + safe.tiny(u)
    power = jnp.exp(jnp.minimum(shape * jnp.log(jnp.where(flat, 1, u)), 10))
    outer = jnp.where(flat, 1 - u * jnp.exp(-gammaln(1 + order)), gammaincc(order, power)) / 2
    return jnp.where(z < 0, 1 - outer, outer)


class Tails(NamedTuple):
    """The mass above each edge, as `whole + part`.

    `whole` is 0 or 1. Keeping it apart lets `part` be the smaller tail, with all its digits.
    """

    whole: ByEdge
    part: ByEdge

    def masses(self) -> ByWord:
        """The mass of each cell."""
        mass = sums.differences(self.whole, 1.0) + sums.differences(self.part)
        return jnp.where(mass < 0, 0, mass)  # a tail is monotonic only up to rounding


def tail_change(now: Tails, before: Tails, midpoint: ByEdge, tangent: ByEdge) -> ByEdge:
    """`now - before`; by the midpoint rule where subtracting would cancel.

    `midpoint` and `tangent` are the step times the slope halfway and at the start. Where the two
    agree the tail is as good as straight.
    """
    change = (now.whole - before.whole) + (now.part - before.part)
    small = safe.epsilon(change) ** (1 / 3)
    cancels = jnp.abs(change) < small * jnp.abs(before.part)
    straight = jnp.abs(midpoint - tangent) <= 2 * small * jnp.abs(tangent)
    return jnp.where(cancels & straight, midpoint, change)
