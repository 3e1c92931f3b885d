"""Attacks that change from round to round."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxdet._core import capabilities, checks
from jaxdet._core.pytree import STATIC, Pytree
from jaxdet._core.shapes import Flag, Mask, Real, State, Words
from jaxdet.model import draws
from jaxdet.model.attacks import Attack, check_attack
from jaxdet.model.network import MISSING, Network, check_per_sensor_size


class StatefulAttack(Protocol):
    """An attack with memory. Any object with a `fraction` and these two pure methods will do.

    With the attribute `spare_references = True`, no reference is among its sensors.
    """

    if TYPE_CHECKING:  # at run time, a property would stop a subclass from setting it

        @property
        def fraction(self) -> Real: ...

    def init(self, network: Network) -> State:
        """The state before the first round: a pytree of arrays, or `()` for none."""

    def step(
        self, key: Array, network: Network, state: State, words: Words, liars: Mask, present: Flag
    ) -> tuple[State, Words]:
        """The next state, and `(N,)` reports.

        `liars` marks the attack's own sensors, and `words` holds their honest words, with -1 for
        the others. Only their reports are taken, and -1 withholds one. `present` is traced.
        """


AnyAttack: TypeAlias = Attack | StatefulAttack | None


def attack_state(attack: Any, network: Network) -> State:
    """Any attack's state before the first round."""
    return attack.init(network) if capabilities.has_memory(attack) else ()


def respond(
    key: Array,
    network: Network,
    attack: Any,
    state: State,
    words: Words,
    liars: Mask,
    present: Flag,
) -> tuple[State, Words]:
    """`StatefulAttack.step`, for an attack of either kind."""
    if not capabilities.has_memory(attack):
        matrix = jnp.asarray(attack.transition(network.n_words, False), float)
        if capabilities.is_informed(attack, network):
            there = jnp.asarray(attack.transition(network.n_words, True), float)
            matrix = jnp.where(present, there, matrix)
        return state, draws.through(key, matrix, words)
    state, reports = attack.step(key, network, state, words, liars, present)
    reports = jnp.asarray(reports)
    if reports.shape != words.shape or jnp.issubdtype(reports.dtype, jnp.floating):
        raise ValueError(
            f"attack.step() gives {reports.dtype} reports of shape {reports.shape}; "
            f"give the next state, and a whole number for each sensor: {words.shape}"
        )
    return state, reports.astype(jnp.int32)


class _Memory(NamedTuple):
    """A wrapper's own state, and that of the attack inside it."""

    own: Array
    inner: State


@dataclass(frozen=True, eq=False)
class _Wrapper(Pytree):
    attack: Any

    def __post_init__(self) -> None:
        checks.provides("attack", self.attack, ["fraction"], "FlipAttack(0.3, 0.5)")

    @property
    def fraction(self) -> Real:
        """The share of the sensors that are Byzantine: that of `attack`."""
        return self.attack.fraction

    @property
    def spare_references(self) -> bool:
        """That of `attack`."""
        return capabilities.spares_references(self.attack)

    def _memory(self, network: Network, own: Array) -> _Memory:
        check_attack(self.attack, network)
        return _Memory(own, attack_state(self.attack, network))


@dataclass(frozen=True, eq=False)
class Scheduled(_Wrapper):
    """An attack that is on in some rounds, and honest in the others: a sleeper, or bursts.

    Attributes:
        attack: What the Byzantines do while it is on.
        active: `(T,)`: the chance that it is on in each round, for all of them at once. The last
            value holds from then on.

    Examples:
        >>> import jax
        >>> import jaxdet as jd
        >>> sleeper = jd.Scheduled(jd.FlipAttack(1.0, 1.0), active=[0, 0, 1])
        >>> jd.corrupt(jax.random.key(0), jd.Network([0.0], 1), sleeper, [[0]] * 4)[:, 0].tolist()
        [0, 0, 1, 1]
    """

    active: Real = field(metadata=checks.PROBABILITY)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(active=checks.probability("active", self.active, scalar=False))
        if self.active.ndim != 1 or not self.active.size:
            raise ValueError(
                f"active has shape {self.active.shape}; give a chance for each round, such as "
                "[0, 0, 1] for an attack that starts in the third"
            )

    def init(self, network: Network) -> State:
        """See `StatefulAttack.init`."""
        return self._memory(network, jnp.zeros((), jnp.int32))

    def step(
        self, key: Array, network: Network, state: State, words: Words, liars: Mask, present: Flag
    ) -> tuple[State, Words]:
        """See `StatefulAttack.step`."""
        (turn, inner), (coin, key) = state, jax.random.split(key)
        inner, lies = respond(key, network, self.attack, inner, words, liars, present)
        on = draws.bernoulli(coin, self.active[turn])
        following = jnp.minimum(turn + 1, len(self.active) - 1)
        return _Memory(following, inner), jnp.where(on, lies, words)


@dataclass(frozen=True, eq=False)
class Watchful(_Wrapper):
    """An attack that finds the references by their constant word, and spares them.

    Attributes:
        attack: What the other Byzantines do.
        patience: A sensor is spared while its last `patience` words, this round's included, were
            all the top word.

    Examples:
        >>> import jax
        >>> import jaxdet as jd
        >>> watchful = jd.Watchful(jd.FlipAttack(1.0, 1.0), patience=3)
        >>> jd.corrupt(jax.random.key(0), jd.Network([0.0], 1), watchful, [[1]] * 4)[:, 0].tolist()
        [0, 0, 1, 1]
    """

    patience: int = field(default=5, metadata=STATIC)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(patience=checks.integer("patience", self.patience, 1, 2**30))

    def init(self, network: Network) -> State:
        """See `StatefulAttack.init`."""
        check_per_sensor_size(network)
        return self._memory(network, jnp.zeros(network.n_sensors, jnp.int32))

    def step(
        self, key: Array, network: Network, state: State, words: Words, liars: Mask, present: Flag
    ) -> tuple[State, Words]:
        """See `StatefulAttack.step`."""
        run, inner = state
        longer = jnp.where(words == network.n_words - 1, jnp.minimum(run + 1, self.patience), 0)
        run = jnp.where(words == MISSING, run, longer)
        inner, lies = respond(key, network, self.attack, inner, words, liars, present)
        return _Memory(run, inner), jnp.where(run < self.patience, lies, words)


WRAPPERS: dict[str, Any] = {"scheduled": Scheduled, "watchful": Watchful}


def wrappers(attack: Any) -> list[Any]:
    """The layers of `Scheduled` and `Watchful`, outermost first."""
    return [attack, *wrappers(attack.attack)] if isinstance(attack, Scheduled | Watchful) else []


def innermost(attack: Any) -> Any:
    """What the Byzantines do when they do attack."""
    layers = wrappers(attack)
    return layers[-1].attack if layers else attack


def with_innermost(attack: Any, inner: Any) -> Any:
    """The same layers round another attack."""
    for layer in reversed(wrappers(attack)):
        inner = replace(layer, attack=inner)
    return inner


def with_wrapper(attack: Any, kind: type, **settings: Any) -> Any:
    """The attack with these settings in its outermost layer of a kind, added if it has none."""
    if not any(isinstance(layer, kind) for layer in wrappers(attack)):
        return kind(attack, **settings)
    if isinstance(attack, kind):
        return replace(attack, **settings)  # type: ignore[type-var]
    return replace(attack, attack=with_wrapper(attack.attack, kind, **settings))
