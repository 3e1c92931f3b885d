"""One round of a linear test on unequal sensors, with its weights worked out once."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, UInt32

from jaxdet.capabilities import has_linear_test
from jaxdet.detectors.linear import dependence, linear_statistic
from jaxdet.model import draws
from jaxdet.model.counts import full_counts
from jaxdet.model.pmfs import deviation_split, true_pmf
from jaxdet.model.scenario import Scenario
from jaxdet.model.sizes import Sizes
from jaxdet.pytree import STATIC, Pytree, filter_jit

_MAX_WEIGHTS, _MAX_REFERENCES, _MAX_WORDS = 2**24, 2**11, 16
_STREAM = 0x57454947  # keeps these trials apart from those that `Trials` draws from the same key


class WeightTable(NamedTuple):
    """The test for each number of deviant references, or the one test that reads none.

    Attributes:
        offsets: What the references add to the statistic.
        word_cuts: The cut points of each ordinary sensor's report, by hypothesis.
        row_cuts: Those of the row.
    """

    weights: Float[Array, "words rows sensors"]
    offsets: Float[Array, " rows"]
    levels: Float[Array, " rows"]
    word_cuts: UInt32[Array, "edges 2 sensors"]
    row_cuts: UInt32[Array, "cuts 2"]


@dataclass(frozen=True, eq=False)
class WeightedTrials(Pytree):
    """Draws the number of deviant references at once, and adds up the weights of its row."""

    table: WeightTable
    chunk: int = field(metadata=STATIC)

    @property
    def result(self) -> jax.ShapeDtypeStruct:
        """What `run` gives."""
        return jax.ShapeDtypeStruct((1, 2, 1), jnp.int32)

    def run(self, key: Array, live: Bool[Array, " chunk"]) -> Array:
        """The numbers of alarms, by hypothesis, in the trials marked in `live`."""
        table = jax.tree.map(jnp.asarray, self.table)
        shape = self.chunk, table.weights.shape[-1] + 1
        uniforms = draws.paired_uniforms(jax.random.fold_in(key, _STREAM), shape)
        rows = (uniforms[..., -1:] >= table.row_cuts.T[:, None]).astype(float).sum(-1).astype(int)

        def of_rows(array: Array) -> Array:
            return array.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)

        terms = of_rows(table.weights[0])
        for cuts, weights in zip(table.word_cuts, table.weights[1:], strict=True):
            terms = jnp.where(uniforms[..., :-1] >= cuts[:, None], of_rows(weights), terms)
        alarms = terms.sum(-1) + of_rows(table.offsets) > of_rows(table.levels)
        return (alarms & live[None]).sum(1, dtype=jnp.int32)[None, :, None]


def plan_weighted(detector: Any, scenario: Scenario, chunk: int) -> WeightedTrials | None:
    """For one round of independent reports. None unless the test ignores the ordinary words."""
    network = scenario.network
    weights = (network.n_reference + 1) * network.n_words * network.n_ordinary
    small = weights <= _MAX_WEIGHTS and network.n_reference <= _MAX_REFERENCES
    if not (small and network.n_words <= _MAX_WORDS and has_linear_test(detector, network)):
        return None
    table = _build_table(detector, scenario)
    return None if table is None else WeightedTrials(table, chunk)


@filter_jit
def _build_table(detector: Any, scenario: Scenario) -> WeightTable | None:
    network = scenario.network
    reads = dependence(detector, network)
    if reads.words or reads.sparsity:
        return None
    no_words = jnp.zeros((network.n_words, network.n_ordinary))

    def row(deviant: Array) -> tuple[Array, Array, Array]:
        counts = full_counts(no_words, deviant, Sizes.of(network))
        test = detector.linear_test(network, counts, jnp.zeros(()))
        offset = linear_statistic(test, counts)
        return jnp.broadcast_to(test.weights, no_words.shape), offset, test.level

    def pmfs(reference: bool) -> Array:
        return jnp.stack([true_pmf(scenario, present, reference) for present in (False, True)], 1)

    references = network.n_reference if reads.deviant else 0
    row_pmf = _count_pmf(deviation_split(pmfs(True))) if references else jnp.ones((1, 2))
    rows = jax.vmap(row, out_axes=(1, 0, 0))(jnp.arange(references + 1))
    return WeightTable(*rows, draws.cut_points(pmfs(False)), draws.cut_points(row_pmf))


def _count_pmf(chances: Float[Array, "2 hypotheses sensors"]) -> Float[Array, "counts hypotheses"]:
    """The law of a number of independent events, from the chances that each happens, and not.

    `count_law` rounds differently, and would move the cut points on which saved runs were drawn.
    """

    def add(pmf: Array, chance: Array) -> tuple[Array, None]:
        return chance[:1] * jnp.roll(pmf, 1, 0) + chance[1:] * pmf, None

    none = jnp.zeros((chances.shape[-1] + 1, 2)).at[0].set(1)
    pmf, _ = lax.scan(add, none, jnp.moveaxis(chances, -1, 0))
    return pmf / pmf.sum(0, keepdims=True)
