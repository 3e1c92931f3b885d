"""The law of a sensor's reading. No other module knows it."""

import math
from dataclasses import dataclass, field
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxdet._core import capabilities, checks
from jaxdet._core.pytree import STATIC, Pytree, formula_jit
from jaxdet._core.shapes import Real
from jaxdet.numerics import gamma, normal, safe
from jaxdet.numerics.normal import Tails

SIGNALS = ("steady", "gaussian", "rayleigh")
MAX_SAMPLES = 10**7


class Observation(Protocol):
    """What jaxdet needs of a reading's law. Any object with a differentiable `tail` will do.

    A symmetric law may also have `centre(sparsity, snr)`, the point of symmetry. Its lower tail
    is then a mirrored upper tail, and keeps its accuracy below 1e-7 in float32. Any other law gets
    the same from a `lower_tail(z, sparsity, snr)`, which is `1 - tail` with all its digits.

    Examples:
        >>> import jax
        >>> import jaxdet as jd
        >>> class Logistic:  # noise whose mean the signal moves
        ...     def tail(self, z, sparsity, snr):
        ...         return jax.nn.sigmoid(sparsity * snr**0.5 - z)
        >>> print(f"{jd.report_pmf(jd.Network([0.0], 1, observation=Logistic()), 1.0)[1]:.2f}")
        0.73
    """

    def tail(self, z: Array, sparsity: ArrayLike, snr: Array) -> Array:
        """The probability that a reading lies above `z` noise deviations, elementwise.

        The sparsity is 0 without a signal, and `snr` is `signal_var * gain / noise_var`.
        """


@dataclass(frozen=True, eq=False)
class Gaussian(Pytree):
    r"""The reading of [Quan 2024][quan2024]: a zero-mean Gaussian whose variance the signal raises.

    With $Q$ the standard normal tail, it lies above $z$ noise deviations with the probability

    $$ Q\left(\frac{z}{\sqrt{1 + p \cdot \mathrm{snr}}}\right). $$

    Examples:
        >>> import jaxdet as jd
        >>> print(f"{jd.Gaussian().tail(2.0, sparsity=0.5, snr=6.0):.4f}")  # Q(1)
        0.1587
    """

    def tail(self, z: Array, sparsity: ArrayLike, snr: Array) -> Array:
        """See `Observation.tail`."""
        return normal.tail(z / jnp.sqrt(1 + sparsity * snr))

    def centre(self, sparsity: ArrayLike, snr: Array) -> ArrayLike:
        """The point of symmetry."""
        return 0.0


@dataclass(frozen=True, eq=False)
class GeneralizedGaussian(Pytree):
    r"""A zero-mean reading with heavier or lighter tails, of variance $1 + p \cdot \mathrm{snr}$.

    With $b$ the shape, and $a$ the scale that gives that variance, its density goes as

    $$ \exp(-\lvert y / a \rvert^b). $$

    It keeps its shape as its variance grows. That is a model, and not the exact law of such noise
    plus a Gaussian signal.

    Attributes:
        shape: From 0.1 to 100. 1 is Laplace noise, and 2 is Gaussian.

    Examples:
        >>> import jax
        >>> import jaxdet as jd
        >>> laplace = jd.GeneralizedGaussian(shape=1.0)
        >>> print(f"{jax.jit(laplace.tail)(1.0, 0.0, 1.0):.4f}")  # exp(-sqrt(2)) / 2
        0.1216
    """

    shape: Real = field(metadata={"range": checks.Range(0.1, 100)})

    def __post_init__(self) -> None:
        cure = "give a number from 0.1 to 100: 1 for Laplace noise, 2 for Gaussian"
        self._set(shape=checks.real("shape", self.shape, lambda b: (b >= 0.1) & (b <= 100), cure))

    def tail(self, z: Array, sparsity: ArrayLike, snr: Array) -> Array:
        """See `Observation.tail`."""
        return normal.generalized_tail(z / jnp.sqrt(1 + sparsity * snr), self.shape)

    def centre(self, sparsity: ArrayLike, snr: Array) -> ArrayLike:
        """The point of symmetry."""
        return 0.0


@dataclass(frozen=True, eq=False)
class MeanShift(Pytree):
    r"""Gaussian noise whose mean the signal moves.

    With $Q$ the standard normal tail, it lies above $z$ noise deviations with the probability

    $$ Q(z - p \sqrt{\mathrm{snr}}). $$

    Examples:
        >>> import jaxdet as jd
        >>> print(f"{jd.MeanShift().tail(2.0, sparsity=1.0, snr=4.0):.2f}")
        0.50
    """

    def tail(self, z: Array, sparsity: ArrayLike, snr: Array) -> Array:
        """See `Observation.tail`."""
        return normal.tail(z - sparsity * safe.sqrt(snr))

    def centre(self, sparsity: ArrayLike, snr: Array) -> ArrayLike:
        """The point of symmetry."""
        return sparsity * safe.sqrt(snr)


@dataclass(frozen=True, eq=False)
class Energy(Pytree):
    r"""The energy detector of spectrum sensing.

    A sensor adds the squared magnitudes of $u$ complex samples, in units of their noise variance.
    Its reading is that energy $E$, standardised so that noise alone has mean 0 and variance 1:

    $$ z = \frac{E - u}{\sqrt{u}}. $$

    In one sample the signal has $g = p \cdot \mathrm{snr}$ times the noise's power. So use a
    sparsity of 1, leave `noise_var` at 1, and give each sensor's linear SNR as its `gain`.

    Attributes:
        samples: $u$, the time-bandwidth product.
        signal: `"steady"` has a fixed power, and $2E$ is noncentral chi-squared, with $2u$ degrees
            of freedom and noncentrality $2ug$. `"gaussian"` is complex Gaussian in each sample, and
            $E / (1 + g)$ is Gamma($u$). `"rayleigh"` is steady within a round, at a power that is
            exponential with mean $g$, drawn afresh for each sensor and round.

    Examples:
        >>> import jaxdet as jd
        >>> energy = jd.Energy(samples=10, signal="rayleigh")
        >>> network = jd.Network([energy.threshold(pf=0.01)], 5, gain=1.0, observation=energy)
        >>> print(*(f"{jd.report_pmf(network, p)[1]:.4f}" for p in (0.0, 1.0)))
        0.0100 0.4268
    """

    samples: int = field(metadata=STATIC)
    signal: str = field(default="steady", metadata=STATIC)

    def __post_init__(self) -> None:
        self._set(samples=checks.integer("samples", self.samples, 1, MAX_SAMPLES))
        checks.choice("signal", self.signal, SIGNALS)

    def tail(self, z: Array, sparsity: ArrayLike, snr: Array) -> Array:
        """See `Observation.tail`."""
        return self._sides(z, sparsity, snr).above

    def lower_tail(self, z: Array, sparsity: ArrayLike, snr: Array) -> Array:
        """`1 - tail`, accurate where it is small."""
        return self._sides(z, sparsity, snr).below

    def threshold(self, pf: Real) -> Array:
        """The `z` that noise alone exceeds with the probability `pf`, elementwise."""
        pf = checks.open_probability("pf", pf, scalar=False)
        return math.sqrt(self.samples) * gamma.upper_quantile(float(self.samples), pf)

    def _sides(self, z: Array, sparsity: ArrayLike, snr: Array) -> gamma.Sides:
        u, z, g = float(self.samples), jnp.asarray(z, float), jnp.asarray(sparsity * snr, float)
        level, excess = gamma.level_at(u, z), math.sqrt(u) * z
        if self.signal == "steady":
            return gamma.poisson_mixture(u, level, excess - u * g, u * g)
        if self.signal == "rayleigh":
            return gamma.geometric_mixture(u, level, excess, u * g)
        return gamma.poisson_mixture(u, level / (1 + g), (excess - u * g) / (1 + g), 0 * g)


OBSERVATIONS: dict[str, Any] = {
    "gaussian": Gaussian,
    "generalized_gaussian": GeneralizedGaussian,
    "mean_shift": MeanShift,
    "energy": Energy,
}


def tails(observation: Any, z: Array, sparsity: ArrayLike, snr: Array, side: int = 1) -> Tails:
    """The probability that `side` times a reading lies above `z`."""
    if capabilities.is_symmetric(observation):
        centre = observation.centre(sparsity, snr)
        distance = z - side * centre
        below = distance < 0
        small = observation.tail(centre + jnp.where(below, -distance, distance), sparsity, snr)
        return Tails(jnp.where(below, 1, jnp.zeros_like(small)), jnp.where(below, -small, small))
    above = jnp.asarray(observation.tail(side * z, sparsity, snr), float)
    if not capabilities.has_lower_tail(observation):
        return Tails(jnp.full_like(above, side < 0), side * above)
    wanted, rest = (above, observation.lower_tail(side * z, sparsity, snr))[::side]
    most = wanted > 0.5
    return Tails(jnp.where(most, 1, jnp.zeros_like(above)), jnp.where(most, -rest, wanted))


def check_observation(observation: Observation) -> None:
    """Refuse an observation whose `tail` is no smooth law, where a few points show it."""
    checks.provides("observation", observation, ["tail"], "GeneralizedGaussian(shape=1.0)")
    if capabilities.is_built_in(observation):
        return
    z = np.array([-1e4, -3, -1, -0.3, 0, 0.3, 1, 3, 1e4])[:, None]
    probed, slopes, mismatch = _probe(observation, z)
    if probed.shape != z.shape:
        raise ValueError(
            f"observation.tail() gives shape {probed.shape} for z of shape {z.shape}; "
            "give a probability for each z"
        )
    if checks.is_traced(probed):
        return
    values = np.asarray(probed)[:, 0]
    falls = (np.diff(values) <= 1e-6).all() and values[0] > 0.9 and values[-1] < 0.1
    shown = f"observation.tail() is {np.round(values, 3).tolist()} at z = {z[:, 0].tolist()}"
    if not (falls and (abs(values - 0.5) <= 0.5 + 1e-6).all()):
        raise ValueError(f"{shown}; give the probability above z, which falls from 1 to 0")
    if np.any(np.asarray(mismatch) > 1e-4):
        fault = "1 - lower_tail(); mend lower_tail, or leave it out"
        if capabilities.is_symmetric(observation):
            fault = "symmetric about its centre(); leave centre out"
        raise ValueError(f"{shown}, and with or without a signal it is not {fault}")
    if not np.isfinite(slopes[1:-1]).all():
        raise ValueError(
            f"{shown}, and its derivative in the sparsity at 0 is not finite; write it so that "
            "it is, as with sparsity * sqrt(snr) in place of sqrt(sparsity * snr)"
        )


@formula_jit
def _probe(observation: Observation, z: Real) -> tuple[Array, Array, Array]:
    snr = jnp.ones((1, 1))
    values, slopes = jax.jvp(lambda p: jnp.asarray(observation.tail(z, p, snr)), (0.0,), (1.0,))

    def mismatch(sparsity: Array, snr: Array) -> Array:
        used = jnp.add(*tails(observation, z, sparsity, snr))
        return abs(used - observation.tail(z, sparsity, snr))

    snrs = jnp.array([1.0, 5.0, 0.5]).reshape(3, 1, 1)
    return values, slopes, jax.vmap(mismatch)(jnp.array([0.0, 0.2, 1.0]), snrs)
