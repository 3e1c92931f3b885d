"""The numbers of sensors as data, so that a new size compiles nothing."""

from typing import NamedTuple, TypeVar

import jax

from jaxdet._core.capabilities import setting
from jaxdet._core.pytree import Sealed
from jaxdet._core.shapes import Real
from jaxdet.model.attacks import names_sensors
from jaxdet.model.network import Network

T = TypeVar("T")


class Sizes(NamedTuple):
    """The sensors in each ordinary group and in each group of references, and all references."""

    ordinary: Real
    reference: Real
    references: Real

    @classmethod
    def of(cls, network: Network, attack: object = None) -> "Sizes":
        """Floats, which `filter_jit` traces. Given the attack, for the groups of the true pmfs."""
        references = float(network.n_reference)
        if network.equal_sensors and not names_sensors(attack):
            return cls(float(network.n_ordinary), references, references)
        return cls(1.0, 1.0, references)


class _Sizeless(Network):
    """Equal sensors without their number. To ask for it is a bug, and never a stale answer."""

    @property
    def n_sensors(self) -> int:
        raise RuntimeError("a program that serves every size must take its sizes from the counts")

    n_reference = n_sensors


def without_sizes(thing: T, detector: object = None) -> T:
    """`thing` with the sizes taken out of its networks, if neither it nor the detector needs them.

    Built-in parts say whether they do. A user's does not if it can be traced without them.
    """
    if any(map(_needs_sizes, jax.tree.leaves((thing, detector), is_leaf=_needs_sizes))):
        return thing
    sizeless = jax.tree.map(_forget, thing, is_leaf=lambda part: isinstance(part, Network))
    return sizeless if Sealed.of((sizeless, detector)).is_known else thing


def _needs_sizes(part: object) -> bool:
    declared = any(setting(part, name) for name in ("_needs_sizes", "per_sensor"))
    return declared or names_sensors(part)


def _forget(thing: object) -> object:
    if type(thing) is not Network or not thing.equal_sensors:
        return thing
    network = object.__new__(_Sizeless)
    vars(network).update(vars(thing))
    del vars(network)["n_sensors"], vars(network)["n_reference"]
    return network
