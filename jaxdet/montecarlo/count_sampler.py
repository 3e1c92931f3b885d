"""The sampler for a count rule on equal sensors. Their numbers are data, and not shapes."""

from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdet.capabilities import spares_references
from jaxdet.detectors.protocols import Decision, decide_counts
from jaxdet.model import draws
from jaxdet.model.counts import Counts, full_counts
from jaxdet.model.network import Network
from jaxdet.model.pmfs import deviation_split
from jaxdet.model.scenario import Scenario
from jaxdet.model.sensors import sensors_of
from jaxdet.model.sizes import Sizes, for_any_size
from jaxdet.montecarlo.multinomial import Multinomial, build_multinomial
from jaxdet.montecarlo.samplers import Sampler
from jaxdet.pytree import filter_jit
from jaxdet.shapes import State


class _Group(NamedTuple):
    """Equal sensors.

    Attributes:
        tables: Each for both hypotheses. One for all the sensors, or one each for the honest and
            the Byzantine.
        placement: The number of Byzantines, or the table that it is drawn from.
    """

    size: np.int32
    tables: tuple[Multinomial, ...]
    placement: np.int32 | Multinomial | None = None

    def place(self, key: Array, trials: int) -> list[Array]:
        """The number of sensors that draw from each table."""
        everyone = jnp.full(trials, self.size, jnp.int32)
        if isinstance(self.placement, Multinomial):
            return list(self.placement.draw(key, everyone))
        if self.placement is None:
            return [everyone]
        return [everyone - self.placement, jnp.full(trials, self.placement, jnp.int32)]


class DrawnCounts(NamedTuple):
    """The ordinary sensors' counts, with the words last, and the deviant references."""

    words: Array
    deviant: Array

    def counts(self, sizes: Sizes) -> Counts:
        """One trial's, as a count rule takes them."""
        return full_counts(self.words[:, None], self.deviant, sizes)


@dataclass(frozen=True, eq=False)
class CountSampler(Sampler):
    """Word counts of equal sensors, at a cost that hardly grows with their number.

    Attributes:
        groups: The ordinary sensors, then the references if there are any.
    """

    groups: tuple[_Group, ...]
    sizes: Sizes

    def place(self, key: Array, trials: int) -> list[list[Array]]:
        keys = jax.random.split(key, len(self.groups))
        return [group.place(k, trials) for group, k in zip(self.groups, keys, strict=True)]

    def draw(self, key: Array, liars: list[list[Array]], trials: int) -> DrawnCounts:
        def one_hypothesis(inputs: tuple[Array, Array]) -> DrawnCounts:
            own_keys, present = inputs
            keys = iter(own_keys)

            def counts(group: _Group, sizes: list[Array]) -> Array:
                parts = zip(group.tables, sizes, strict=True)
                return reduce(jnp.add, (table.draw(next(keys), n, present) for table, n in parts))

            words, *references = map(counts, self.groups, liars)
            deviant = references[0][0] if references else jnp.zeros(trials, jnp.int32)
            return DrawnCounts(words.T, deviant)

        keys = jax.random.split(key, (2, sum(map(len, liars))))
        return lax.map(one_hypothesis, (keys, jnp.arange(2)))

    def step(
        self, detector: Any, network: Network, state: State, drawn: DrawnCounts
    ) -> tuple[State, Decision]:
        return decide_counts(detector, network, state, drawn.counts(self.sizes))


class _Pmfs(NamedTuple):
    """Each is by hypothesis. A reference's are over any other word and the top word."""

    truthful: Any
    lying: Any
    averaged: Any


@filter_jit
def _pmfs(scenario: Scenario, reference: bool) -> _Pmfs:
    sensors, attack = sensors_of(scenario.network, reference), scenario.attack
    honest = jax.vmap(sensors.honest)(scenario.sparsity * jnp.arange(2))
    pairs = (
        (sensors.truthful(a), sensors.lying(a, attack, h), sensors.reported(a, attack, h))
        for a, h in zip(honest, (False, True), strict=True)
    )
    pmfs = (jnp.hstack(pair) for pair in zip(*pairs, strict=True))
    return _Pmfs(*((deviation_split(pmf) if reference else pmf).T for pmf in pmfs))


def _build_group(scenario: Scenario, reference: bool, averaged: bool) -> _Group:
    n = scenario.network.n_reference if reference else scenario.network.n_ordinary
    pmfs, size = for_any_size(lambda truth: _pmfs(truth, reference), scenario), np.int32(n)
    attack: Any = scenario.attack
    if averaged or (reference and spares_references(attack)):
        return _Group(size, (build_multinomial(pmfs.averaged, n, (n, n)),))
    if scenario.placement == "random":
        fraction = float(attack.fraction)
        placement = build_multinomial([1 - fraction, fraction], n, (n, n))
        tables = tuple(build_multinomial(pmf, n, (0, n)) for pmf in (pmfs.truthful, pmfs.lying))
        return _Group(size, tables, placement)
    count = int(draws.exact_count(attack.fraction, n))
    parts = (pmfs.truthful, n - count), (pmfs.lying, count)
    return _Group(size, tuple(build_multinomial(p, n, (m, m)) for p, m in parts), np.int32(count))


def build_count_sampler(scenario: Scenario, averaged: bool) -> CountSampler:
    """With `averaged`, who is Byzantine is averaged into the pmfs, and not drawn."""
    kinds = (False, True) if scenario.network.n_reference else (False,)
    groups = tuple(_build_group(scenario, reference, averaged) for reference in kinds)
    return CountSampler(groups, Sizes.of(scenario.network))
