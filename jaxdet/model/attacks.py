"""What Byzantine sensors do to their words."""

from dataclasses import KW_ONLY, dataclass, field
from typing import TYPE_CHECKING, Any, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdet._core import capabilities, checks
from jaxdet._core.pytree import STATIC, Pytree, jit_for
from jaxdet._core.shapes import Real
from jaxdet.model.network import Network, one_by_one, shared_or_own

TAKE_ANY_SCENARIO = (
    "For the rates in any scenario use plain simulate, or estimate_rates under jit, vmap or grad"
)


class Attack(Protocol):
    """What jaxdet needs of an attack. Any object with a `fraction` and a `transition` will do.

    The `fraction` is one number, or `(N,)`: each sensor's own chance to be Byzantine. With the
    attribute `spare_references = True`, Byzantine references report honestly.

    Examples:
        >>> import jaxdet as jd
        >>> import numpy as np
        >>> class Stuck:  # a fifth of the sensors always send the top word
        ...     fraction = 0.2
        ...
        ...     def transition(self, n_words, present):
        ...         return np.eye(n_words)[[-1] * n_words]
        >>> print(f"{jd.report_pmf(jd.Network([0.0], 1), 0.0, Stuck())[1]:.2f}")
        0.60
    """

    if TYPE_CHECKING:  # at run time, a property would stop a subclass from setting it

        @property
        def fraction(self) -> Real: ...

    def transition(self, n_words: int, present: bool) -> Array:
        """`(K, K)`: row j is the pmf of a Byzantine's report when its true word is j."""


@dataclass(frozen=True, eq=False)
class _BuiltInAttack(Pytree):
    fraction: Real = field(metadata=checks.PROBABILITY)
    _: KW_ONLY
    spare_references: bool = field(default=False, metadata=STATIC)

    def __post_init__(self) -> None:
        self._set(
            fraction=checked_fraction(self.fraction),
            spare_references=checks.flag("spare_references", self.spare_references),
        )


@dataclass(frozen=True, eq=False)
class FlipAttack(_BuiltInAttack):
    r"""The attack of [Quan 2024][quan2024]: a Byzantine may send any other word, uniformly.

    With $A$ the honest pmf, and $x = \alpha P_A$ the flip rate, a report's pmf is

    $$ f_j(p, x) = (1 - c x) A_j(p) + \frac{x}{K - 1}, \qquad c = \frac{K}{K - 1}. $$

    Attributes:
        fraction: The share of the sensors that are Byzantine ($\alpha$), or `(N,)`: each sensor's
            own chance to be. Zeros and ones name the liars.
        flip_prob: The probability that a Byzantine replaces its word ($P_A$).
        spare_references: Byzantine references report honestly.

    Examples:
        >>> import jaxdet as jd
        >>> network = jd.Network([-1.0, 0.0, 1.0], n_sensors=40, n_reference=10, signal_var=5.0)
        >>> pmf = jd.report_pmf(network, 0.2, jd.FlipAttack(fraction=0.75, flip_prob=1.0))
        >>> print(*(f"{f:.2f}" for f in pmf))  # nothing is left of the signal
        0.25 0.25 0.25 0.25
    """

    flip_prob: Real = field(metadata=checks.PROBABILITY)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(flip_prob=checks.probability("flip_prob", self.flip_prob))

    def transition(self, n_words: int, present: bool) -> Array:
        """See `Attack.transition`."""
        return _flips(self.flip_prob, n_words)


@jit_for(lambda _, n_words: 1e-8 * n_words**2)  # or a first `Scenario` compiles eight operations
def _flips(flip_prob: Real, n_words: int) -> Array:
    return jnp.where(jnp.eye(n_words, dtype=bool), 1 - flip_prob, flip_prob / (n_words - 1))


@dataclass(frozen=True, eq=False)
class ChannelAttack(_BuiltInAttack):
    r"""Byzantines pass their word through any channel, so the honest pmf $A$ becomes

    $$ f = (1 - \alpha) A + \alpha A C. $$

    Attributes:
        fraction: As in `FlipAttack` ($\alpha$).
        channel: `(K, K)`: row j is the pmf of the report when the true word is j ($C$).
        spare_references: Byzantine references report honestly.

    Examples:
        >>> import jaxdet as jd
        >>> stuck = jd.ChannelAttack(0.2, channel=[[0, 1], [0, 1]])
        >>> print(f"{jd.report_pmf(jd.Network([0.0], 1), 0.0, stuck)[1]:.2f}")
        0.60
    """

    channel: Real = field(metadata=checks.PMFS)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(channel=checks.stochastic_rows("channel", self.channel))
        checks.word_shape("channel", self.channel, (self.channel.shape[1],) * 2)

    def transition(self, n_words: int, present: bool) -> Array:
        """See `Attack.transition`."""
        checks.word_shape("channel", self.channel, (n_words, n_words))
        return self.channel


@dataclass(frozen=True, eq=False)
class InformedAttack(_BuiltInAttack):
    r"""Byzantines know the hypothesis $h$, as in [Marano 2009][marano2009], and have a pmf for it.

    The honest pmf $A$ becomes

    $$ f = (1 - \alpha) A + \alpha B_h. $$

    Attributes:
        fraction: As in `FlipAttack` ($\alpha$).
        pmfs: `(2, K)`: their pmf without the signal, and with it ($B_0$, $B_1$).
        spare_references: Byzantine references report honestly.

    Examples:
        >>> import jaxdet as jd
        >>> network, contrary = jd.Network([0.0], 1), jd.InformedAttack(0.2, [[0, 1], [1, 0]])
        >>> print(*(f"{jd.report_pmf(network, p, contrary)[1]:.2f}" for p in (0.0, 0.2)))
        0.60 0.40
    """

    pmfs: Real = field(metadata=checks.PMFS)

    informed = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(pmfs=checks.stochastic_rows("pmfs", self.pmfs))
        checks.word_shape("pmfs", self.pmfs, (2, self.pmfs.shape[1]))

    def transition(self, n_words: int, present: bool) -> Array:
        """See `Attack.transition`."""
        checks.word_shape("pmfs", self.pmfs, (2, n_words))
        return jnp.broadcast_to(self.pmfs[int(present)], (n_words, n_words))


ATTACKS: dict[str, Any] = {"flip": FlipAttack, "channel": ChannelAttack, "informed": InformedAttack}


def checked_fraction(value: Real, name: str = "fraction") -> Array:
    """One probability, or a row of them."""
    fraction = checks.probability(name, value, scalar=False)
    if fraction.ndim > 1:
        raise ValueError(f"{name} has shape {fraction.shape}; give one number, or one per sensor")
    return fraction


def names_sensors(attack: Any) -> bool:
    """Whether it has a `fraction` for each sensor."""
    fraction = capabilities.setting(attack, "fraction")
    return isinstance(fraction, list | tuple) or np.ndim(fraction) > 0


def as_attacked(network: Network, attack: Any) -> Network:
    """The network in the groups that report alike under the attack."""
    return one_by_one(network) if names_sensors(attack) else network


def check_attack(attack: Any, network: Network) -> None:
    """Refuse an attack, a user's own included, that follows neither protocol on this network."""
    if attack is None:
        return
    remembers = capabilities.has_memory(attack)
    needed = ["fraction", "step" if remembers else "transition"]
    checks.provides("attack", attack, needed, "FlipAttack(0.3, 0.5), or None")
    if (fraction := checked_fraction(attack.fraction, "attack.fraction")).ndim:
        shared_or_own("attack.fraction", fraction, network.n_sensors)
    if remembers:
        attack.init(network)
        return
    for present in (False, True):
        matrix = attack.transition(network.n_words, present)
        checks.stochastic_rows("attack.transition()", matrix, network.n_words)


def check_memoryless(attack: Any, network: Network, what: str) -> None:
    """`check_attack`, for a closed form."""
    check_attack(attack, network)
    refuse_memory(attack, what)


def refuse_memory(attack: object, what: str) -> None:
    """Refuse an attack that has no pmf for `what` to work from."""
    if capabilities.has_memory(attack):
        raise ValueError(
            f"attack is {type(attack).__name__}, which has memory and so no pmf for {what}; "
            f"give an attack without memory. {TAKE_ANY_SCENARIO}"
        )
