"""Importance sampling: trials drawn where a rare decision is common, and weighted back."""

from dataclasses import dataclass, field
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdet.detectors.linear import LinearTest, fixed_statistics
from jaxdet.detectors.methods import Request
from jaxdet.detectors.protocols import Decision
from jaxdet.model import draws
from jaxdet.model.counts import full_counts, one_hot
from jaxdet.model.network import Network
from jaxdet.model.scenario import Scenario
from jaxdet.model.sizes import Sizes, for_any_size
from jaxdet.montecarlo.multinomial import Multinomial, build_multinomial
from jaxdet.numerics import safe
from jaxdet.numerics.saddlepoint import StandardSum
from jaxdet.pytree import STATIC, Pytree, filter_jit


@dataclass(frozen=True, eq=False)
class Tilt(Pytree):
    """One hypothesis's pmf, tilted until the statistic's mean is the decision level.

    A trial's likelihood ratio is `exp(log_bound - rate * (statistic - level))`, so on the far
    side of the level it is at most `exp(log_bound)`.

    Attributes:
        alarms_are_rare: Which decision lies on that side.
    """

    pmf: Array
    rate: Array
    log_bound: Array
    alarms_are_rare: Array


@filter_jit
def _tilts(detector: Any, scenario: Scenario, sizes: Sizes) -> tuple[LinearTest, tuple[Tilt, ...]]:
    laws, test = fixed_statistics(detector, scenario, sizes)
    both = jax.vmap(_tilt, (0, None))(laws, test.level)
    return test, tuple(jax.tree.map(itemgetter(present), both) for present in (0, 1))


def _tilt(statistic: StandardSum, level: Array) -> Tilt:
    z = statistic.standardised(level)
    s = statistic.saddlepoint(z)
    log_bound = -statistic.entropy(s) - s * (z - statistic.cumulants(s)[0])
    rare = jnp.where(s == 0, level >= statistic.mean, s > 0)
    return Tilt(statistic.tilt(s)[0], safe.ratio(s, statistic.unit), log_bound, rare)


@dataclass(frozen=True, eq=False)
class TiltedTrials(Pytree):
    """Sums the weights of the rare decision under each hypothesis.

    Attributes:
        tables: For equal sensors, the tables that draw counts from each tilted pmf.
    """

    test: LinearTest
    network: Network
    sizes: Sizes
    tilts: tuple[Tilt, ...]
    tables: tuple[Multinomial | None, ...]
    chunk: int = field(metadata=STATIC)

    @property
    def result(self) -> jax.ShapeDtypeStruct:
        """What `run` gives."""
        return jax.ShapeDtypeStruct((3, 2), jnp.result_type(float))

    def run(self, key: Array, live: Array) -> Array:
        """By hypothesis, the live trials' alarms, scaled weights and squared weights."""
        hypotheses = zip(jax.random.split(key), self.tilts, self.tables, strict=True)
        return jnp.stack([self._sums(live, *hypothesis) for hypothesis in hypotheses], axis=1)

    def _sums(self, live: Array, key: Array, tilt: Tilt, table: Multinomial | None) -> Array:
        network = self.network
        if table is None:
            uniforms = draws.random_uniforms(key, (self.chunk, network.n_ordinary))
            reports = draws.words_at(uniforms, draws.cut_points(tilt.pmf)[:, None])
            words = jax.vmap(one_hot, (None, 0))(network, reports)
        else:
            everyone = jnp.full(self.chunk, self.sizes.ordinary, jnp.int32)
            words = table.draw(key, everyone).T[..., None]

        def decide(words: Array) -> Decision:
            return self.test.decide(full_counts(words, jnp.zeros(()), self.sizes))

        decision = jax.vmap(decide)(words)
        weights = jnp.exp(-jnp.abs(tilt.rate * (decision.statistic - decision.threshold)))
        weights = jnp.where(live & (decision.detected == tilt.alarms_are_rare), weights, 0)
        return jnp.stack([(live & decision.detected).sum(), weights.sum(), (weights**2).sum()])


def plan_tilted(detector: Any, scenario: Scenario, chunk: int) -> TiltedTrials:
    """The kernel for an experiment."""
    Request("simulate", detector, scenario).check("importance")
    network, n = scenario.network, scenario.network.n_ordinary
    sizes = Sizes.of(network)
    test, tilts = for_any_size(lambda truth: _tilts(detector, truth, sizes), scenario)
    tables = tuple(
        build_multinomial(tilt.pmf[:, 0], n, (n, n)) if network.equal_sensors else None
        for tilt in tilts
    )
    return TiltedTrials(test, network, sizes, tilts, tables, chunk)
