"""The sensors, their quantizers and their links."""

import copy
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdet._core import checks
from jaxdet._core.pytree import STATIC, Pytree
from jaxdet._core.shapes import Channel, Real
from jaxdet.model.observations import Gaussian, MeanShift, Observation, check_observation
from jaxdet.numerics import normal, safe

MAX_SENSORS = 2**24  # float32 counts are exact up to here
MAX_WORDS = 2**10
MAX_CELLS = 2**27  # sensors times words, wherever sensors are taken one by one
MISSING = -1


@dataclass(frozen=True, eq=False)
class Network(Pytree):
    r"""$N$ sensors that each quantize a reading to one of $K$ words, and their links to the centre.

    By default sensor $i$ reads, as in section II of [Quan 2024][quan2024],

    $$ y_i \sim \mathcal{N}(0, \sigma_n^2 + p \sigma_x^2 \lVert h_i \rVert^2), $$

    where the sparsity $p$ is 0 without a signal. Its word is the number of thresholds below that.

    Attributes:
        thresholds: `(K-1,)`, or `(N, K-1)` with a row per sensor; non-decreasing ($\tau$).
        n_sensors: $N$, the references included.
        n_reference: The first $R$ sensors are references; the other $M = N - R$ are ordinary.
        noise_var: The noise variance ($\sigma_n^2$); a scalar or `(N,)`.
        signal_var: The variance of a non-zero signal coordinate ($\sigma_x^2$).
        gain: The squared norm of a sensor's projection $h_i$; a scalar or `(N,)`.
        folded: Quantize the reading's absolute value.
        reference_offset: A reference's thresholds are shifted down until the highest lies this
            many noise deviations below both the lowest threshold and 0. Its honest word is then
            all but always $K - 1$. Heavy-tailed noise needs a larger one.
        observation: The law of a reading: a built-in one, or your own `Observation`.
        link: `(K, K)`, or `(N, K, K)` with a link per sensor: row j is the pmf of what arrives when
            word j is sent. It acts after the attack, afresh in each round, and the detectors know
            it. None is a perfect link.
        keyed: Each word travels through a secret permutation, as in `encode`. Attacks and the link
            then act on the scrambled words, and all that they change becomes a uniform flip.
        loss: The chance that a report is lost after the link, whatever its word, and arrives as -1;
            a scalar or `(N,)`. A scalar 0 is no leaf of the pytree, so for the gradient at 0 make
            the network inside the function that you differentiate.

    Examples:
        >>> import jaxdet as jd
        >>> network = jd.Network([-1.0, 0.0, 1.0], n_sensors=40, n_reference=10, signal_var=5.0)
        >>> network.n_words, network.n_ordinary
        (4, 30)
    """

    thresholds: Real = field(metadata={"range": lambda network: _threshold_range(network)})
    n_sensors: int = field(metadata=STATIC)
    _: KW_ONLY
    n_reference: int = field(default=0, metadata=STATIC)
    noise_var: Real = field(default=1.0, metadata=checks.SCALE)
    signal_var: Real = field(default=1.0, metadata=checks.SCALE)
    gain: Real = field(default=1.0, metadata=checks.SCALE)
    folded: bool = field(default=False, metadata=STATIC)
    reference_offset: Real = field(default=6.0, metadata=checks.SCALE)
    observation: Observation = Gaussian()  # noqa: RUF009 (it is frozen)
    link: Real | None = field(default=None, metadata=checks.PMFS)
    keyed: bool = field(default=False, metadata=STATIC)
    loss: Real = field(default=0.0, metadata=checks.PROBABILITY)

    def __post_init__(self) -> None:
        n = checks.integer("n_sensors", self.n_sensors, 1, MAX_SENSORS)
        n_reference = checks.integer("n_reference", self.n_reference, 0, MAX_SENSORS)
        if n_reference >= n:
            raise ValueError(
                f"n_reference is {n_reference}, which leaves none of n_sensors={n} to detect with; "
                f"give at most {n - 1}, or more sensors"
            )
        self._set(
            thresholds=_checked_thresholds(self.thresholds, n),
            n_sensors=n,
            n_reference=n_reference,
            noise_var=checks.positive("noise_var", self.noise_var, scalar=False),
            signal_var=checks.positive("signal_var", self.signal_var),
            gain=checks.real(
                "gain", self.gain, lambda g: g >= 0, "give a finite number >= 0", scalar=False
            ),
            folded=checks.flag("folded", self.folded),
            keyed=checks.flag("keyed", self.keyed),
            reference_offset=checks.positive("reference_offset", self.reference_offset),
        )
        shared_or_own("noise_var", self.noise_var, n)
        shared_or_own("gain", self.gain, n)
        if self.link is not None:
            self._set(link=checks.stochastic_rows("link", self.link, self.n_words, n))
        # Without loss the class's default shows through, and no program has to allow for any.
        given = checks.numbers("loss", vars(self).pop("loss"))
        if checks.is_traced(given) or given.ndim or given != 0:
            self._set(
                loss=shared_or_own("loss", checks.probability("loss", given, scalar=False), n)
            )
        if not self.equal_sensors:
            check_per_sensor_size(self)
        _check_scale(self.signal_var, self.gain, self.noise_var)
        check_observation(self.observation)

    @classmethod
    def from_rates(cls, pf: Real, pd: Real, n_sensors: int, **settings: Any) -> "Network":
        """One-bit sensors known only by their own rates. Use them at a sparsity of 1.

        Args:
            pf: The probability that a sensor sends a 1 without the signal; a scalar or `(N,)`.
            pd: The same with the signal; at least `pf`.
            n_sensors: $N$.
            **settings: `n_reference`, `reference_offset`, `link`, `keyed` and `loss`.

        Examples:
            >>> import jaxdet as jd
            >>> network = jd.Network.from_rates(pf=0.1, pd=0.7, n_sensors=3)
            >>> print(f"{jd.report_pmf(network, sparsity=1.0)[1]:.2f}")
            0.70
        """
        for name in settings.keys() & {"noise_var", "signal_var", "gain", "folded", "observation"}:
            raise ValueError(
                f"{name} is {settings[name]!r:.40}, but the rates fix it; leave it out"
            )
        n = checks.integer("n_sensors", n_sensors, 1, MAX_SENSORS)
        pf = shared_or_own("pf", checks.open_probability("pf", pf, scalar=False), n)
        pd = shared_or_own("pd", checks.open_probability("pd", pd, scalar=False), n)
        checks.require("pd - pf", pd - pf, lambda d: d >= 0, "give a pd of at least pf")
        edge = normal.inverse_tail(pf)
        snr = (edge - normal.inverse_tail(pd)) ** 2
        return cls(edge[..., None], n, gain=snr, observation=MeanShift(), **settings)

    @property
    def n_words(self) -> int:
        """K, the number of code words."""
        return self.thresholds.shape[-1] + 1

    @property
    def n_ordinary(self) -> int:
        """M, the number of sensors that are not references."""
        return self.n_sensors - self.n_reference

    @property
    def equal_sensors(self) -> bool:
        """Whether thresholds, noise, gain, link and loss are each given once for all sensors."""
        return not own_settings(self)


def own_settings(network: Network) -> list[str]:
    """The names of the settings that are given for each sensor."""
    shared_axes = {"thresholds": 1, "noise_var": 0, "gain": 0, "link": 2, "loss": 0}
    return [name for name, n in shared_axes.items() if np.ndim(getattr(network, name)) > n]


def is_lossy(network: Network) -> bool:
    """Whether reports may be lost. It is known under a transform too."""
    return "loss" in vars(network)


def one_by_one(network: Network) -> Network:
    """The same sensors, each as a group of its own."""
    if not network.equal_sensors:
        return network
    check_per_sensor_size(network)
    spread = copy.copy(network)
    spread._set(gain=jnp.broadcast_to(network.gain, network.n_sensors))
    return spread


def shared_or_own(name: str, value: Array, n_sensors: int) -> Array:
    """Refuse anything but one number, or one for each sensor."""
    if value.shape not in ((), (n_sensors,)):
        raise ValueError(
            f"{name} has shape {value.shape}; give one number, or one per sensor: ({n_sensors},)"
        )
    return value


def _checked_thresholds(value: Real, n_sensors: int) -> Array:
    thresholds = checks.real("thresholds", value, scalar=False)
    shape = thresholds.shape
    if not shape or shape[:-1] not in ((), (n_sensors,)) or not 0 < shape[-1] < MAX_WORDS:
        raise ValueError(
            f"thresholds has shape {shape}; give (K-1,) or ({n_sensors}, K-1), "
            f"for K = 2 to {MAX_WORDS} words"
        )
    checks.require(
        "thresholds",
        thresholds,
        lambda t: np.diff(t, prepend=t[..., :1]) >= 0,
        "it is below the one before: sort the thresholds in increasing order",
    )
    return thresholds


def _threshold_range(network: Network) -> checks.Range:
    """Each may go halfway to the next that differs, so that no word comes into use or out of it."""
    own, others = network.thresholds[..., :, None], network.thresholds[..., None, :]
    below = jnp.where(others < own, others, -jnp.inf).max(-1)
    above = jnp.where(others > own, others, jnp.inf).min(-1)
    thresholds, deviation = network.thresholds, jnp.sqrt(network.noise_var)
    if network.folded:  # 0 is an edge too, and what lies at or below it is merged with it
        below = jnp.where(thresholds > 0, jnp.maximum(below, 0), thresholds)
        above = jnp.where(thresholds > 0, above, thresholds)
    unit = deviation.reshape(-1, 1) if thresholds.ndim == 2 else deviation.mean()
    low, high = (thresholds + below) / 2, (thresholds + above) / 2
    return checks.Range(low, high, unit=1.5 * unit, tied=True)


def _check_scale(signal_var: Array, gain: Array, noise_var: Array) -> None:
    """Variances of scores go as the square of the SNR, and must fit the float type."""
    cure = f"{noise_var.dtype} cannot work with it: rescale it, or set JAX_ENABLE_X64=1"
    checks.require("noise_var", noise_var, lambda v: v > safe.tiny(v), cure)
    if not checks.is_traced([signal_var, gain, noise_var]):
        with np.errstate(over="ignore"):
            snr = np.asarray(gain, float) * float(signal_var) / np.asarray(noise_var, float)
        most = np.finfo(noise_var.dtype).max ** 0.35
        checks.require("signal_var * gain / noise_var", snr, lambda s: s < most, cure)


def check_network(network: object) -> None:
    """Refuse anything but a network."""
    checks.instance("network", network, Network, "Network([1.575], n_sensors=280)")


def require_keyed(network: Network, what: str) -> None:
    """Refuse anything but a keyed network."""
    check_network(network)
    if not network.keyed:
        raise ValueError(
            f"keyed is False, but {what} rests on the secret permutations of a keyed network; "
            "give Network(..., keyed=True), or get one from jaxdet design --keyed"
        )


def check_per_sensor_size(network: Network) -> None:
    """Refuse a network too large for an array of each sensor's words."""
    if network.n_sensors * network.n_words > MAX_CELLS:
        raise ValueError(
            f"n_sensors is {network.n_sensors:,} with {network.n_words} words, too many to take "
            f"one by one; give at most {MAX_CELLS // network.n_words:,} sensors, or fewer words"
        )


def sensor_thresholds(network: Network, reference: bool) -> Array:
    """`(K-1, groups)` thresholds of the reference or the ordinary sensors."""
    thresholds = by_group(network, jnp.atleast_2d(network.thresholds), reference).T
    if not reference:
        return thresholds
    deviation = jnp.sqrt(by_group(network, network.noise_var, reference))[None]
    highest = jnp.minimum(thresholds[:1], 0) - network.reference_offset * deviation
    return thresholds - thresholds[-1:] + highest


def by_group(network: Network, value: Array, reference: bool) -> Array:
    """A shared or per-sensor `value`, with a leading axis over one kind of sensor's groups."""
    value = jnp.atleast_1d(value)
    if network.equal_sensors:
        return value
    return of_kind(
        network, jnp.broadcast_to(value, (network.n_sensors, *value.shape[1:])), reference
    )


def of_kind(network: Network, value: Array, reference: bool) -> Array:
    """The references' or the ordinary sensors' part of a per-sensor value. A scalar is shared."""
    if not value.ndim:
        return value
    return value[: network.n_reference] if reference else value[network.n_reference :]


def bit_errors(bits: int, rate: Real) -> Channel:
    """The link that sends a word as its binary number, and inverts each bit with this `rate`.

    With $q$ bits and the rate $e$, two words that differ in $d$ bits have the entry

    $$ L_{jk} = e^d (1 - e)^{q - d}. $$

    Examples:
        >>> import jaxdet as jd
        >>> jd.bit_errors(bits=1, rate=0.25).tolist()
        [[0.75, 0.25], [0.25, 0.75]]
    """
    bits = checks.integer("bits", bits, 1, MAX_WORDS.bit_length() - 1)
    rate = checks.probability("rate", rate)
    link = one_bit = jnp.array([[1 - rate, rate], [rate, 1 - rate]])
    for _ in range(bits - 1):
        link = jnp.kron(link, one_bit)
    return link
