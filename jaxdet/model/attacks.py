"""What Byzantine sensors do to their words."""

from dataclasses import KW_ONLY, dataclass, field
from typing import TYPE_CHECKING, Any, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdet import checks
from jaxdet.model.network import Real
from jaxdet.pytree import STATIC, Pytree


class Attack(Protocol):
    """What jaxdet needs of an attack. Any object with a `fraction` and a `transition` will do.

    Two more attributes are optional, and False when absent: `spare_references` (Byzantine
    references report honestly) and `informed` (`transition` depends on `present`).
    """

    if TYPE_CHECKING:  # at run time, a property would stop a subclass from setting it

        @property
        def fraction(self) -> Real: ...

    def transition(self, n_words: int, present: bool) -> Array:
        """`(K, K)`: row j is the pmf of a Byzantine's report when its true word is j."""


@dataclass(frozen=True, eq=False)
class _BuiltInAttack(Pytree):
    fraction: Real
    _: KW_ONLY
    spare_references: bool = field(default=False, metadata=STATIC)

    def __post_init__(self) -> None:
        self._set(
            fraction=checks.probability("fraction", self.fraction),
            spare_references=checks.flag("spare_references", self.spare_references),
        )


@dataclass(frozen=True, eq=False)
class FlipAttack(_BuiltInAttack):
    """The paper's attack: a Byzantine sometimes sends one of the other words, uniformly.

    Attributes:
        fraction: The share of the sensors that are Byzantine (alpha).
        flip_prob: The probability that a Byzantine replaces its word (P_A).
        spare_references: Byzantine references report honestly.
    """

    flip_prob: Real

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(flip_prob=checks.probability("flip_prob", self.flip_prob))

    def transition(self, n_words: int, present: bool) -> Array:
        """See `Attack.transition`."""
        kept = jnp.eye(n_words, dtype=bool)
        return jnp.where(kept, 1 - self.flip_prob, self.flip_prob / (n_words - 1))


@dataclass(frozen=True, eq=False)
class ChannelAttack(_BuiltInAttack):
    """Byzantines pass their word through any channel.

    Attributes:
        fraction: The share of the sensors that are Byzantine (alpha).
        channel: `(K, K)`: row j is the pmf of the report when the true word is j (C).
        spare_references: Byzantine references report honestly.
    """

    channel: Real

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(channel=stochastic_rows("channel", self.channel))
        _require_shape("channel", self.channel, (self.channel.shape[1],) * 2)

    def transition(self, n_words: int, present: bool) -> Array:
        """See `Attack.transition`."""
        _require_shape("channel", self.channel, (n_words, n_words))
        return self.channel


@dataclass(frozen=True, eq=False)
class InformedAttack(_BuiltInAttack):
    """Byzantines know the hypothesis, and draw their report from a pmf for it.

    Attributes:
        fraction: The share of the sensors that are Byzantine (alpha).
        pmfs: `(2, K)`: their pmf without the signal, and with it (B_0, B_1).
        spare_references: Byzantine references report honestly.
    """

    pmfs: Real

    informed = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(pmfs=stochastic_rows("pmfs", self.pmfs))
        _require_shape("pmfs", self.pmfs, (2, self.pmfs.shape[1]))

    def transition(self, n_words: int, present: bool) -> Array:
        """See `Attack.transition`."""
        _require_shape("pmfs", self.pmfs, (2, n_words))
        return jnp.broadcast_to(self.pmfs[int(present)], (n_words, n_words))


ATTACKS: dict[str, Any] = {"flip": FlipAttack, "channel": ChannelAttack, "informed": InformedAttack}


def _require_shape(name: str, matrix: Array, shape: tuple[int, ...]) -> None:
    if matrix.shape != shape:
        raise ValueError(f"{name} has shape {matrix.shape}; give {shape}, for {shape[1]} words")


def spares_references(attack: Attack | None) -> bool:
    """Whether the references all report honestly."""
    return attack is None or getattr(attack, "spare_references", False)


def is_informed(attack: Attack | None) -> bool:
    """Whether the Byzantines know the hypothesis."""
    return getattr(attack, "informed", False)


def check_attack(attack: Any, n_words: int) -> None:
    """Refuse an attack, a user's own included, that is no channel on `n_words` words."""
    if attack is None:
        return
    checks.provides("attack", attack, ["fraction", "transition"], "FlipAttack(0.3, 0.5), or None")
    checks.probability("attack.fraction", attack.fraction)
    for present in (False, True) if is_informed(attack) else (False,):
        matrix = stochastic_rows("attack.transition()", attack.transition(n_words, present))
        _require_shape("attack.transition()", matrix, (n_words, n_words))


def stochastic_rows(name: str, value: Any) -> Array:
    """A matrix whose rows are pmfs."""
    matrix = checks.probability(name, value, scalar=False)
    if matrix.ndim != 2:
        raise ValueError(f"{name} has shape {matrix.shape}; give a matrix with a pmf in each row")
    if not checks.is_traced(matrix):
        sums = np.asarray(matrix, np.float64).sum(1)
        cure = "divide each row by its sum, so that it adds up to 1"
        checks.require(f"the sum of {name}", sums, lambda s: abs(s - 1) < 1e-5, cure)
    return matrix
