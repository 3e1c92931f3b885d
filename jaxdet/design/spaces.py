"""Coordinates for what is tuned: thresholds, an attack, or a detector's settings.

The loop moves a *point*, an array of any real numbers. A space says where to start, and *decodes*
a point into a valid design, so the loop needs no constraint. What must not be negative is the
square of a coordinate. Unlike an exponential, a square reaches 0, so a descent can merge two
thresholds or end in a corner of the simplex.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr, ndtri

from jaxdet._core import checks
from jaxdet._core.pytree import STATIC, Pytree, formula_jit
from jaxdet._core.settings import replaced, settings_of
from jaxdet.model.attacks import ATTACKS, checked_fraction
from jaxdet.model.network import MAX_WORDS, Network, check_network, shared_or_own
from jaxdet.model.observations import Observation
from jaxdet.model.sensors import sensors_of
from jaxdet.numerics import normal, safe


@dataclass(frozen=True, eq=False)
class ThresholdSpace(Pytree):
    """A point is the place of the lowest threshold, and then the root of each gap to the next.

    Both are measured against the readings without a signal, so that a step of the optimiser means
    as much wherever those lie.

    Attributes:
        centre: The readings' median, in noise deviations.
        spread: Half the width of their central 68%, which for Gaussian noise is 1.
        per_sensor: A point has a row for each sensor.
        unused: The highest threshold is repeated so many times, which empties as many words.
    """

    network: Network
    centre: Array
    spread: Array
    per_sensor: bool = field(metadata=STATIC)
    unused: int = field(metadata=STATIC)

    @classmethod
    def of(cls, network: Network, per_sensor: bool | None, unused: int = 0) -> "ThresholdSpace":
        """From a user's arguments."""
        check_network(network)
        per_sensor = network.thresholds.ndim == 2 if per_sensor is None else per_sensor
        unused, most = checks.integer("unused", unused, 0, MAX_WORDS), network.n_words - 2
        if unused > most:
            raise ValueError(
                f"unused is {unused}, but two of the {network.n_words} words must carry the "
                f"reading; give more thresholds (--bits {(unused + 1).bit_length()} or more)"
                + (f", or leave at most {most} unused" if most else "")
            )
        centre, spread = _centre_and_spread(network.observation)
        return cls(network, centre, spread, checks.flag("per_sensor", per_sensor), unused)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a point."""
        count = self.network.n_words - 1 - self.unused
        return (self.network.n_sensors, count) if self.per_sensor else (count,)

    @property
    def cells(self) -> int:
        """The entries of the pmfs at a point: a measure of the work."""
        shared = self.network.equal_sensors and not self.per_sensor
        return self.network.n_words * (1 if shared else self.network.n_sensors)

    def decode(self, point: Array, *, final: bool = False) -> Network:
        """The network at a point. A `final` one is for the user, and so passes every check."""
        steps = (point**2).at[..., 0].set(self._lowest(point[..., 0]))
        thresholds = self._unit() * jnp.cumsum(steps, -1)
        if final:  # a parallel cumsum may round two merged thresholds out of order
            thresholds = lax.cummax(thresholds, thresholds.ndim - 1)
        thresholds = jnp.concatenate([thresholds, *[thresholds[..., -1:]] * self.unused], -1)
        if final and self.per_sensor:  # the references' thresholds stay as they were given
            given = jnp.broadcast_to(self.network.thresholds, thresholds.shape)
            count = self.network.n_reference
            thresholds = thresholds.at[:count].set(given[:count])
        return replace(self.network, thresholds=thresholds)

    def starts(self, key: Array, count: int) -> Array:
        """The network's own thresholds, then random ones that all sensors share."""
        folded = self.network.folded
        own = jnp.atleast_2d(self.network.thresholds) / self._unit()
        own = own if self.per_sensor else own.mean(0)
        if self.unused:  # the narrowest words give way
            widths = jnp.diff(own, prepend=0 if folded else -jnp.inf)
            own = jnp.take_along_axis(own, jnp.sort(widths.argsort()[..., self.unused :]), -1)
        random = self.centre / self.spread + 1.5 * jax.random.normal(
            key, (count - 1, self.shape[-1])
        )
        random = jnp.sort(jnp.abs(random) if folded else random)
        random = random[:, None] if self.per_sensor else random
        edges = jnp.concatenate([own[None], jnp.broadcast_to(random, (count - 1, *own.shape))])
        return safe.sqrt(jnp.diff(edges, prepend=0)).at[..., 0].set(self._place(edges[..., 0]))

    def _unit(self) -> Array:
        """One spread, in the thresholds' units: each sensor's, or the ordinary sensors' mean."""
        deviation = jnp.broadcast_to(jnp.sqrt(self.network.noise_var), self.network.n_sensors)
        if self.per_sensor:
            return self.spread * deviation[:, None]
        return self.spread * jnp.exp(jnp.log(deviation[self.network.n_reference :]).mean())

    def _lowest(self, place: Array) -> Array:
        """The lowest threshold, in spreads. A folded one is a square, with a slope of about 1."""
        centre = self.centre / self.spread
        if not self.network.folded:
            return centre + place
        root = safe.sqrt(jnp.abs(centre))
        return (root + place / jnp.maximum(2 * root, 1)) ** 2

    def _place(self, lowest: Array) -> Array:
        """The inverse of `_lowest`."""
        centre = self.centre / self.spread
        if not self.network.folded:
            return lowest - centre
        root = safe.sqrt(jnp.abs(centre))
        return (safe.sqrt(lowest) - root) * jnp.maximum(2 * root, 1)


@formula_jit
def _centre_and_spread(observation: Observation) -> tuple[Array, Array]:
    """From three quantiles of a reading without a signal, found by bisection in asinh(z)."""
    wanted, snr = normal.tail(jnp.array([[-1.0], [0.0], [1.0]])), jnp.ones((1, 1))

    def halve(step: Array, guess: Array) -> Array:
        above = observation.tail(jnp.sinh(guess), 0.0, snr)
        return guess + jnp.sign(above - wanted) * 8 * 0.5**step

    low, centre, high = jnp.sinh(lax.fori_loop(0, 40, halve, jnp.zeros((3, 1))))[:, 0]
    return centre, jnp.where(high - low > 1e-9, (high - low) / 2, 1)


@dataclass(frozen=True, eq=False)
class AttackSpace(Pytree):
    """A point has a row for each pmf of the attack: the row's squares, divided by their sum.

    A channel has a pmf for each word, and informed Byzantines one for each hypothesis. Flips have
    one, over flipping and keeping.

    Attributes:
        stealth: The furthest that a Byzantine's pmf may be from the honest one. An attack beyond
            it is mixed with honesty until it is that far.
    """

    fraction: Array
    stealth: Array | None
    kind: str = field(metadata=STATIC)
    spare_references: bool = field(metadata=STATIC)

    @classmethod
    def of(
        cls, network: Network, fraction: Any, kind: str, stealth: Any, spare_references: bool
    ) -> "AttackSpace":
        """From a user's arguments."""
        if stealth is not None:
            cure = "give a distance >= 0, or None"
            stealth = checks.real("stealth", stealth, lambda d: d >= 0, cure)
        return cls(
            shared_or_own("fraction", checked_fraction(fraction), network.n_sensors),
            stealth,
            checks.choice("kind", kind, list(ATTACKS)),
            checks.flag("spare_references", spare_references),
        )

    def decode(self, point: Array, network: Network) -> Any:
        """The attack at a point."""
        pmfs = point**2 / (point**2).sum(1, keepdims=True)
        if self.stealth is not None:
            pmfs = self._stealthy(pmfs, network, self.stealth)
        return self._attack(jnp.where(pmfs > 1, 1, pmfs))  # a corner may round above 1

    def _attack(self, pmfs: Array) -> Any:
        setting = pmfs[0, 0] if self.kind == "flip" else pmfs
        return ATTACKS[self.kind](self.fraction, setting, spare_references=self.spare_references)

    def _stealthy(self, pmfs: Array, network: Network, stealth: Array) -> Array:
        """The pmfs, mixed with those that do no harm as far as `stealth` demands."""
        sensors = replace(sensors_of(network), link=None)  # stealth limits what is sent
        honest = sensors.honest(0.0)
        if self.kind == "flip":
            harmless = jnp.array([[0.0, 1.0]])
        elif self.kind == "channel":
            harmless = jnp.eye(len(honest))
        elif network.keyed:
            raise ValueError(
                "stealth is given, but in a keyed network all informed pmfs tamper alike, "
                "so none is stealthier; leave it out, or give kind='channel'"
            )
        else:
            honest = honest.mean(1, keepdims=True)
            harmless = honest.T
        lying = jnp.stack([sensors.lying(honest, self._attack(pmfs), h) for h in (False, True)])
        distances = jnp.abs(lying - honest[None]).sum(1)
        if self.fraction.ndim:  # a sensor that is never Byzantine has nothing to hide
            distances = jnp.where(sensors.fraction(self) > 0, distances, 0)
        distance = distances.max(initial=0)
        share = jnp.where(distance > stealth, safe.ratio(stealth, distance), 1)
        return share * pmfs + (1 - share) * harmless

    def starts(self, key: Array, count: int, n_words: int) -> Array:
        """Random points away from the corners, where the gradient vanishes."""
        shape = {"flip": (1, 2), "channel": (n_words, n_words), "informed": (2, n_words)}[self.kind]
        return jax.random.uniform(key, (count, *shape), minval=0.1)

    def with_obvious(self, starts: Array) -> Array:
        """Up to half of the starts give way to nearly always sending one word, outermost first."""
        count, n_words = len(starts), starts.shape[-1]
        words = np.argsort(-np.abs(np.arange(n_words) - n_words / 2 + 0.25))[: count // 2]
        rows = np.where(np.arange(n_words)[None] == words[:, None], 1, 0.1 / np.sqrt(n_words))
        return starts.at[count - len(words) :].set(rows[:, None])


_SCALES: dict[str, tuple[Any, Any]] = {  # from a setting to its coordinate, and back
    "probit": (lambda p: ndtri(jnp.clip(p, 1e-12, 1 - 1e-6)), lambda z: ndtr(z.clip(-8, 5))),
    "log": (jnp.log, jnp.exp),
    "plain": (jnp.asarray, jnp.asarray),
}


@dataclass(frozen=True, eq=False)
class SettingSpace(Pytree):
    """Named settings of a detector: probabilities as probits, and positive numbers as logs."""

    detector: Any
    scales: tuple[tuple[str, str], ...] = field(metadata=STATIC)

    @classmethod
    def of(cls, detector: Any, names: Any) -> "SettingSpace":
        """The space of the settings that a user names."""
        real: dict[str, Any] = {
            name: value
            for name, value in settings_of(detector).items()
            if isinstance(value, float | Array | np.ndarray | np.floating)
            and jnp.issubdtype(jnp.result_type(value), jnp.floating)
        }

        def scale(name: str) -> str:
            if name not in real:
                raise ValueError(
                    f"tune has {name!r}, which is no float setting of {type(detector).__name__}; "
                    f"give some of {sorted(real)}"
                )
            if np.ndim(real[name]):
                return "plain"
            try:  # a setting that its owner refuses above 1 is a probability
                replaced(detector, **{name: abs(real[name]) + 1.5})
            except ValueError:
                return "probit"
            return "probit" if name == "pfa" else "log" if real[name] > 0 else "plain"

        return cls(detector, tuple((name, scale(name)) for name in dict.fromkeys(names)))

    def start(self) -> dict[str, Array]:
        """The detector's own settings."""
        own = settings_of(self.detector)
        return {
            name: _SCALES[scale][0](jnp.asarray(own[name], float)) for name, scale in self.scales
        }

    def decode(self, point: dict[str, Array]) -> Any:
        """The detector at a point."""
        values = {name: _SCALES[scale][1](point[name]) for name, scale in self.scales}
        return replaced(self.detector, **values)
