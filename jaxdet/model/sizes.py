"""The numbers of sensors as data, so that a new size compiles nothing."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

import jax

from jaxdet._core.shapes import Real
from jaxdet.model.attacks import names_sensors
from jaxdet.model.network import Network

T = TypeVar("T")
R = TypeVar("R")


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


class _SizeNeeded(Exception):
    pass


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Forgotten:
    """Sizes that `jit` does not tell apart."""

    sizes: dict[str, int] = field(compare=False)


class _Sizeless(Network):
    """A network of equal sensors that has forgotten how many they are."""

    _forgotten: _Forgotten

    @property
    def n_sensors(self) -> int:
        raise _SizeNeeded

    n_reference = n_sensors

    @property
    def sized(self) -> Network:
        """The network as it was, on which `identity` traces a user's parts."""
        network = object.__new__(Network)
        vars(network).update(vars(self), **self._forgotten.sizes)
        del vars(network)["_forgotten"]
        return network


def _is_network(thing: object) -> bool:
    return isinstance(thing, Network)


def _forget(thing: object) -> object:
    if type(thing) is not Network or not thing.equal_sensors:
        return thing
    network = object.__new__(_Sizeless)
    held = vars(network)
    held.update(vars(thing))
    held["_forgotten"] = _Forgotten({name: held.pop(name) for name in ("n_sensors", "n_reference")})
    return network


def for_any_size(function: Callable[[T], R], argument: T) -> R:
    """`function(argument)`, with the sizes taken out of its networks unless it asks for them.

    Built-in count rules take their sizes from the counts. A user's may read the network's, and
    is then compiled for each.
    """
    try:
        return function(jax.tree.map(_forget, argument, is_leaf=_is_network))
    except _SizeNeeded:
        pass
    return function(argument)
