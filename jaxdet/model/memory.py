"""Attacks that change from round to round."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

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
    ) -> tuple[State, Words] | tuple[State, Words, Real]:
        """The next state, `(N,)` reports and, if you wish, a log probability.

        `liars` marks the attack's own sensors, and `words` holds their honest words, with -1 for
        the others. Only their reports are taken, and -1 withholds one. `present` is traced.

        The log probability is one number, for all the random choices of this round. With it, the
        gradient in any number of the attack's settings takes one pass, and not two runs for each.
        """


AnyAttack: TypeAlias = Attack | StatefulAttack | None


def attack_state(attack: Any, network: Network) -> State:
    """Any attack's state before the first round."""
    return attack.init(network) if capabilities.has_memory(attack) else ()


class Sent(NamedTuple):
    """An attack's next state, the reports, and the log likelihood ratio of what was drawn.

    The ratio's gradient is the score. Where the true laws are drawn from, its value is 0.
    """

    state: State
    reports: Words
    log_ratio: Array


def respond(
    key: Array,
    network: Network,
    attack: Any,
    state: State,
    words: Words,
    liars: Mask,
    present: Flag,
    n_draws: int | None = None,
) -> Sent:
    """`StatefulAttack.step`, for an attack of either kind.

    With `n_draws`, the words in a trial, built-in choices are drawn for a gradient: see `Law.of`.
    """
    if not capabilities.has_memory(attack):
        matrix = jnp.asarray(attack.transition(network.n_words, False), float)
        if capabilities.is_informed(attack, network):
            there = jnp.asarray(attack.transition(network.n_words, True), float)
            matrix = jnp.where(present, there, matrix)
        return Sent(state, *draws.weighed_through(key, matrix, words, n_draws))
    if _is_plain_wrapper(attack):
        return attack._respond(key, network, state, words, liars, present, n_draws)
    state, reports, *more = attack.step(key, network, state, words, liars, present)
    reports, log_prob = jnp.asarray(reports), jnp.asarray(more[0] if more else 0, float)
    if reports.shape != words.shape or jnp.issubdtype(reports.dtype, jnp.floating):
        raise ValueError(
            f"attack.step() gives {reports.dtype} reports of shape {reports.shape}; "
            f"give the next state, and a whole number for each sensor: {words.shape}"
        )
    if log_prob.shape or more[1:]:
        raise ValueError(
            f"attack.step() gives {2 + len(more)} values, with a log_prob of shape "
            f"{log_prob.shape}; give the state, the reports and one log_prob, summed over all its "
            "random choices"
        )
    return Sent(state, reports.astype(jnp.int32), log_prob - lax.stop_gradient(log_prob))


def _is_plain_wrapper(attack: Any) -> bool:
    return isinstance(attack, _Wrapper) and not capabilities.overridden(attack)


def own_step(attack: Any) -> Any:
    """The attack, under any built-in layers, whose `step` a user wrote; or None."""
    if _is_plain_wrapper(attack):
        return own_step(attack.attack)
    return attack if capabilities.has_memory(attack) else None


def checked_log_ratio(network: Network, attack: Any, values: Array) -> Array:
    """`values`, which are NaN if and only if a user's log probability was not finite."""
    own = own_step(attack)
    if own is None or (checks.is_traced(values) and not capabilities.gives_log_prob(own, network)):
        return values
    return checks.never_nan(
        values,
        "attack.step() gives a log_prob that is not finite; give that of the choices which it "
        "made, and mask other terms with jnp.where, since the others' words are -1",
    )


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

    def step(
        self, key: Array, network: Network, state: State, words: Words, liars: Mask, present: Flag
    ) -> tuple[State, Words]:
        """See `StatefulAttack.step`. Gradients get its log probability from `respond`."""
        return self._respond(key, network, state, words, liars, present, None)[:2]

    def _respond(
        self,
        key: Array,
        network: Network,
        state: State,
        words: Words,
        liars: Mask,
        present: Flag,
        n_draws: int | None,
    ) -> Sent:
        (own, state), (gate_key, key) = state, jax.random.split(key)
        own, on, log_ratio = self._gate(gate_key, network, own, words, n_draws)
        # A lie that is not sent, and that nobody remembers, would only add noise to a gradient.
        seen = words if capabilities.has_memory(self.attack) else jnp.where(on, words, MISSING)
        inner = respond(key, network, self.attack, state, seen, liars, present, n_draws)
        reports = jnp.where(on, inner.reports, words)
        return Sent(_Memory(own, inner.state), reports, log_ratio + inner.log_ratio)

    def _gate(
        self, key: Array, network: Network, own: Array, words: Words, n_draws: int | None
    ) -> tuple[Array, Array, Array]:
        """The wrapper's next state, who attacks, and the log likelihood ratio of that."""
        raise NotImplementedError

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

    def _gate(
        self, key: Array, network: Network, own: Array, words: Words, n_draws: int | None
    ) -> tuple[Array, Array, Array]:
        n_coins = n_draws and n_draws // network.n_sensors
        on, log_ratio = draws.coins(key, self.active[own], (), n_coins)
        return jnp.minimum(own + 1, len(self.active) - 1), on, log_ratio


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

    def _gate(
        self, key: Array, network: Network, own: Array, words: Words, n_draws: int | None
    ) -> tuple[Array, Array, Array]:
        longer = jnp.where(words == network.n_words - 1, jnp.minimum(own + 1, self.patience), 0)
        run = jnp.where(words == MISSING, own, longer)
        return run, run < self.patience, jnp.zeros(())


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
