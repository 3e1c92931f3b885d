"""Tails of a sum of independent discrete variables, by exponential tilting."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax, vmap

from jaxdet._core.compiling import stored
from jaxdet._core.shapes import ByGroup, ByWord, Scalar
from jaxdet.numerics import normal, safe, sums
from jaxdet.numerics.roots import falling_root

_MAX_TILT = 1e6
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(8)
_ENTROPY_SERIES = [(n - 1) / math.factorial(n) for n in range(13, 1, -1)]


class Tilted(NamedTuple):
    """A tilted pmf, and the log of its ratio to the pmf."""

    pmf: ByWord
    log_ratio: ByWord


class Split(NamedTuple):
    """The mass above a level, and the rest. Each has all its digits."""

    above: Array
    below: Array


class StandardSum(NamedTuple):
    """A sum L of independent terms, as `(L - mean) / unit`, so that no term is beyond 1.

    Attributes:
        values: What a term can add; 0 for an empty cell.
        pmf: With which probability.
        sizes: The number of terms in each group.
    """

    values: ByWord
    pmf: ByWord
    sizes: ByGroup
    mean: Scalar
    unit: Scalar

    @classmethod
    def of(cls, weights: ByWord, pmf: ByWord, sizes: ByGroup) -> "StandardSum":
        """The sum of `sizes` draws of `weights` from `pmf`."""
        pmf = jnp.where(pmf < safe.tiny(pmf), 0, pmf)
        means = sums.sum_words(pmf * weights)
        deviations = jnp.where(pmf > 0, weights - means[None], 0)
        unit = lax.stop_gradient(jnp.abs(deviations).max())
        return cls(stored(safe.ratio(deviations, unit)), pmf, sizes, (sizes * means).sum(), unit)

    def standardised(self, level: Array) -> Array:
        """A value of L in standard units."""
        return safe.ratio(level - self.mean, self.unit)

    def tilt(self, s: Array) -> Tilted:
        """The pmf times exp(s * value), normalised."""
        exponent = s * self.values
        exponent -= lax.stop_gradient(exponent.max(0, keepdims=True))
        masses = self.pmf * jnp.exp(exponent)
        total = sums.sum_words(masses)[None]
        return Tilted(safe.ratio(masses, total), exponent - safe.log(total))

    def cumulants(self, s: Array) -> Array:
        """K'(s), K''(s) and K'''(s), where K is the cumulant function."""
        pmf = self.tilt(s).pmf
        mean, variance = sums.moments(self.values, pmf)
        third = sums.sum_words(pmf * (self.values - mean[None]) ** 3)
        return jnp.stack([(self.sizes * moment).sum() for moment in (mean, variance, third)])

    def entropy(self, s: Array) -> Array:
        """s K'(s) - K(s), summed from non-negative terms so that nothing cancels."""
        tilted, log_ratio = self.tilt(s)
        small = jnp.abs(log_ratio) < 0.3
        x = jnp.where(small, log_ratio, 0)
        series = self.pmf * x * x * jnp.polyval(jnp.asarray(_ENTROPY_SERIES, x.dtype), x)
        terms = jnp.where(small, series, tilted * (log_ratio - 1) + self.pmf)
        return (self.sizes * sums.sum_words(terms)).sum()

    def ends(self) -> tuple[Array, Array]:
        """The least and the greatest value of the sum."""
        return (self.sizes * self.values.min(0)).sum(), (self.sizes * self.values.max(0)).sum()

    def span(self) -> Array:
        """The sum's lattice step if each term has two values that far apart, else 0."""
        low, high = self.values.min(0, keepdims=True), self.values.max(0, keepdims=True)
        step = (high - low).max()
        above = self.values - low
        on_lattice = jnp.minimum(above, step - above) <= 100 * safe.epsilon(step) * step
        return jnp.where((on_lattice | (self.pmf == 0)).all(), step, 0)

    def saddlepoint(self, z: Array) -> Array:
        """The tilt under which the sum's mean is `z` standard units; 0 if it cannot be."""
        low, high = self.ends()
        bound = jnp.where((low < z) & (z < high), _MAX_TILT, 0).astype(z.dtype)
        start = jnp.zeros_like(z)
        return falling_root(lambda s: z - self.cumulants(s)[0], -bound, bound, start, 1e-3)

    def tails_at(self, s: Array) -> Split:
        """The mass above K'(s) is Q(w) + phi(w) (1/u - 1/w): [Lugannani 1980][lugannani1980].

        On a lattice, u has the second continuity correction of [Daniels 1987][daniels1987].
        """
        entropy, b = self.entropy(s), safe.sqrt(self.cumulants(s)[1])
        # Near the mean 1/u - 1/w cancels. With w = s a and u = s b, integration by parts gives
        # a^2 = 2 int v K''(s v) dv and b^2 - a^2 = s int v^2 K'''(s v) dv, over [0, 1].
        v, dv = (jnp.asarray(x / 2, s.dtype) for x in (_NODES + 1, _NODE_WEIGHTS))
        _, second, third = vmap(self.cumulants, out_axes=1)(s * v)
        a = safe.sqrt(2 * (dv * v * second).sum())
        near = entropy < 0.05
        w = jnp.where(near, s * a, jnp.sign(s) * safe.sqrt(2 * entropy))
        correction = jnp.where(
            near,
            -safe.ratio((dv * v * v * third).sum(), a * b * (a + b)),
            safe.ratio(1.0, s * b) - safe.ratio(1.0, w),
        )
        half = self.span() / 2
        correction = normal.density(w) * (correction + safe.ratio(half * _csch_excess(s * half), b))
        # The formula breaks down at the ends of the support, where Chernoff's bound is tight.
        side = jnp.where(s < 0, -1, 1)
        outer = jnp.clip(
            normal.tail(side * w) + side * correction, self._end_mass(side), jnp.exp(-entropy)
        )
        return Split(jnp.where(s < 0, 1 - outer, outer), jnp.where(s < 0, outer, 1 - outer))

    def _end_mass(self, side: Array | int) -> Array:
        """The probability of the sum's greatest value, or for `side` -1 its least."""
        values = side * self.values
        masses = sums.sum_words(jnp.where(values == values.max(0, keepdims=True), self.pmf, 0))
        return jnp.exp((self.sizes * safe.log(masses)).sum())

    def tails(self, level: Array) -> Split:
        """P(L > level) and P(L <= level)."""
        (low, high), span = self.ends(), self.span()
        z = self.standardised(level)
        halfway = low + span * (jnp.floor(safe.ratio(z - low, span)) + 0.5)
        z = jnp.where(span > 0, halfway, z)
        inside = (low < z) & (z < high)
        always = jnp.where(self.unit > 0, z <= low, self.mean > level)
        above, below = self.tails_at(self.saddlepoint(z))
        return Split(jnp.where(inside, above, always), jnp.where(inside, below, ~always))

    def level(self, probability: Array) -> Array:
        """The level that L exceeds with this probability; at most this, on a lattice."""
        (low, high), span = self.ends(), self.span()
        reachable = (self.unit > 0) & (probability > self._end_mass(1))
        bound = jnp.where(reachable, _MAX_TILT, 0).astype(high.dtype)
        spread = safe.sqrt(self.cumulants(jnp.zeros_like(high))[1])
        start = jnp.clip(safe.ratio(normal.inverse_tail(probability), spread), -2, 2)

        def excess(s: Array) -> Array:
            return safe.log(self.tails_at(s).above) - jnp.log(probability)

        z = self.cumulants(falling_root(excess, -bound, bound, start, 1e-3))[0]
        halfway = low + span * (jnp.ceil(safe.ratio(z - low, span) - 0.5) + 0.5)
        z = jnp.where(reachable, jnp.where(span > 0, halfway, z), high + 1)
        return self.mean + self.unit * z


def _csch_excess(z: Array) -> Array:
    """1 / sinh(z) - 1 / z."""
    small = jnp.abs(z) < 0.1
    large = jnp.where(small, 1, z)
    series = z * (-1 / 6 + z**2 * (7 / 360 - z**2 * (31 / 15120 - z**2 * 127 / 604800)))
    return jnp.where(small, series, 1 / jnp.sinh(jnp.clip(large, -40, 40)) - 1 / large)
