"""One round's verdicts from a table: the same trials and the same alarms, at less cost.

A rule that searches is run once for each likely vector of counts. A linear test on unequal sensors
has its weights worked out once for each number of deviant references.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int8, Int32

from jaxdet._core import capabilities
from jaxdet._core.compiling import stored
from jaxdet._core.pytree import filter_jit
from jaxdet.detectors.linear import dependence, linear_statistic
from jaxdet.detectors.proofs import Standing, standing
from jaxdet.model.counts import expected_counts, full_counts
from jaxdet.model.network import Network, is_lossy
from jaxdet.model.scenario import Scenario
from jaxdet.model.sizes import Sizes, without_sizes
from jaxdet.montecarlo.experiment import Experiment
from jaxdet.montecarlo.loop import Alarms, Loop, Round
from jaxdet.montecarlo.sources import CountSource, DrawnCounts, SensorSource

LEAST_TRIALS = 2**21  # fewer do not pay for compiling the rule a second time
_CELLS = 2**22  # of every table of verdicts, so that its shape never changes
_DEVIATIONS = 4.0  # about one round in 10,000 then falls outside the table
_FILLED_AT_ONCE, _DECIDED_AT_ONCE = 2**13, 2**6
_UNKNOWN = -1
_MAX_WEIGHTS, _MAX_WORDS = 2**24, 16


def alarms_for(experiment: Experiment, loop: Loop, trials: int) -> Alarms:
    """The quickest way to count the alarms of so many trials on a CPU."""
    table: Alarms | None = None
    if experiment.one_round and isinstance(loop.source, CountSource) and trials >= LEAST_TRIALS:
        table = _verdict_table(loop, experiment.scenario, trials)
    elif experiment.one_round and isinstance(loop.source, SensorSource):
        table = _weight_table(loop.detector, loop.network)
    return table or Alarms()


class Box(NamedTuple):
    """A range of counts on each axis: those of `DrawnCounts`, in order.

    Attributes:
        widths: 1 for the implied word.
        implied: Marks the one word whose count follows from the others.
    """

    low: Int32[Array, " axes"]
    widths: Int32[Array, " axes"]
    strides: Int32[Array, " axes"]
    implied: Bool[Array, " axes"]
    n_ordinary: Int32[Array, ""]

    def cell_of(self, drawn: DrawnCounts) -> tuple[Array, Array]:
        """Whether the counts lie in the box, and if so the number of their cell."""
        cell: Any = 0
        inside: Any = True
        references = jax.tree.leaves((drawn.deviant, drawn.top))
        for axis, count in enumerate([*jnp.moveaxis(drawn.words, -1, 0), *references]):
            step = jnp.where(self.implied[axis], 0, count - self.low[axis])
            inside &= (step >= 0) & (step < self.widths[axis])
            cell += step * self.strides[axis]
        return inside, cell

    def counts_at(self, cell: Int32[Array, ""], lossy: bool) -> DrawnCounts:
        """A cell's counts. Where they exceed the sensors, any that a rule can be given."""
        counts = jnp.where(self.implied, 0, self.low + cell // self.strides % self.widths)
        end = -2 if lossy else -1
        words = jnp.where(counts[:end].sum() <= self.n_ordinary, counts[:end], 0)
        words = jnp.where(self.implied[:end], self.n_ordinary - words.sum(), words)
        return DrawnCounts(words, *counts[end:])


@dataclass(frozen=True, eq=False)
class VerdictTable(Alarms):
    """The verdict in each cell of a box. Counts outside it go to the rule, a block at a time."""

    box: Box
    table: Int8[Array, " cells"]

    def verdicts(self, loop: Loop, this: Round) -> Array:
        block = int(np.gcd(loop.size, _DECIDED_AT_ONCE))
        drawn = jax.tree.map(lambda x: x.reshape(-1, block, *x.shape[2:]), this.reports)

        def decide_a_block(known: Array) -> Array:
            row = known.min(1).argmin()
            return known.at[row].set(_decide(loop, jax.tree.map(lambda x: x[row], drawn)))

        inside, cell = self.box.cell_of(drawn)
        known = jnp.where(inside, jnp.take(self.table, cell, mode="clip"), _UNKNOWN)
        known = lax.while_loop(lambda known: known.min() == _UNKNOWN, decide_a_block, known)
        return known.reshape(2, -1) > 0


def _verdict_table(loop: Loop, scenario: Scenario, trials: int) -> VerdictTable | None:
    """None unless the rule is dear, and the trials are more than the cells."""
    network, sizes = scenario.network, Sizes.of(scenario.network)
    lossy = is_lossy(network)
    rule = replace(loop, source=CountSource([], sizes, lossy))
    if not _is_dear(rule := without_sizes(rule)):
        return None
    means = np.asarray(_mean_counts(without_sizes(scenario), sizes), float)
    outcomes = network.n_words + lossy
    totals = np.array([network.n_ordinary] * outcomes + [network.n_reference] * (1 + lossy))
    low, high = _likely_range(means, totals)
    widths = high - low + 1
    implied = np.arange(len(widths)) == widths[:outcomes].argmax()
    widths[implied] = 1
    if widths.prod(dtype=float) > min(_CELLS, trials):
        return None
    strides = (widths.prod() // widths.cumprod()).astype(np.int32)
    parts: list[Any] = [low, widths, strides, implied, np.int32(network.n_ordinary)]
    box = Box(*parts)
    return VerdictTable(box, _fill(rule, box))


def _likely_range(means: np.ndarray, totals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cornish and Fisher's quantiles of binomials, the outermost of the two hypotheses'."""
    p = np.clip(means / np.maximum(totals, 1), 0, 1)
    centre = means + (_DEVIATIONS**2 - 1) / 6 * (1 - 2 * p)
    reach = _DEVIATIONS * np.sqrt(totals * p * (1 - p))
    ends = np.minimum(centre - reach, means).min(0), np.maximum(centre + reach, means).max(0)
    low, high = np.clip(np.round(ends), 0, totals).astype(np.int32)
    return low, high


@filter_jit
def _mean_counts(scenario: Scenario, sizes: Sizes) -> Array:
    def on_axes(present: bool) -> Array:
        words, heard, deviant, references = expected_counts(scenario, present, sizes)
        if not is_lossy(scenario.network):
            return jnp.append(words, deviant)
        return jnp.hstack([words[:, 0], sizes.ordinary - heard, deviant, references - deviant])

    return jnp.stack([on_axes(False), on_axes(True)])


def _decide(loop: Loop, drawn: DrawnCounts) -> Int8[Array, " trials"]:
    states = jax.vmap(lambda: loop.state, axis_size=len(drawn.deviant))()
    return loop.step(states, drawn)[1].detected.astype(bool).astype(jnp.int8)


@filter_jit
def _is_dear(loop: Loop) -> bool:
    lossy, none = is_lossy(loop.network), jnp.zeros(1, int)
    words = jnp.zeros((1, loop.network.n_words + lossy), int)
    drawn = DrawnCounts(words, none, none if lossy else None)
    return capabilities.searches(lambda drawn: _decide(loop, drawn), drawn)


@filter_jit
def _fill(loop: Loop, box: Box) -> Int8[Array, " cells"]:
    def fill_a_block(block: Array, table: Array) -> Array:
        start = block * _FILLED_AT_ONCE
        cells = start + jnp.arange(_FILLED_AT_ONCE)
        counts = stored(jax.vmap(lambda cell: box.counts_at(cell, is_lossy(loop.network)))(cells))
        return lax.dynamic_update_slice(table, _decide(loop, counts), (start,))

    blocks = -(-box.widths.prod() // _FILLED_AT_ONCE)
    return lax.fori_loop(0, blocks, fill_a_block, jnp.zeros(_CELLS, jnp.int8))


@dataclass(frozen=True, eq=False)
class WeightTable(Alarms):
    """The test for each number of deviant references, or the one test that reads none.

    Attributes:
        offsets: What the references add to the statistic.
    """

    weights: Float[Array, "words rows sensors"]
    offsets: Float[Array, " rows"]
    levels: Float[Array, " rows"]

    def verdicts(self, loop: Loop, this: Round) -> Array:
        references, words = jnp.split(this.reports, [loop.network.n_reference], axis=-1)
        deviant = (references != len(self.weights) - 1).astype(float).sum(-1)
        rows = jnp.minimum(deviant.astype(int), len(self.levels) - 1)

        def of_rows(array: Array) -> Array:
            return array.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)

        terms = of_rows(self.weights[0])
        for word, weights in enumerate(self.weights[1:], 1):
            terms = jnp.where(words == word, of_rows(weights), terms)
        if is_lossy(loop.network):
            terms = jnp.where(words < 0, 0, terms)
        return terms.sum(-1) + of_rows(self.offsets) > of_rows(self.levels)


def _weight_table(detector: Any, network: Network) -> WeightTable | None:
    """None unless the table is small, and a proved test ignores the words and any losses."""
    weights = (network.n_reference + 1) * network.n_words * network.n_ordinary
    small = weights <= _MAX_WEIGHTS and network.n_words <= _MAX_WORDS
    if not small or network.equal_sensors or standing(detector, network) is not Standing.PROVED:
        return None
    return _fill_weights(detector, network)


@filter_jit
def _fill_weights(detector: Any, network: Network) -> WeightTable | None:
    reads = dependence(detector, network)
    if reads.words or reads.sparsity or reads.heard or (reads.deviant and is_lossy(network)):
        return None
    no_words = jnp.zeros((network.n_words, network.n_ordinary))

    def row(deviant: Array) -> tuple[Array, Array, Array]:
        counts = full_counts(no_words, deviant, Sizes.of(network))
        test = detector.linear_test(network, counts, jnp.zeros(()))
        offset = linear_statistic(test, counts)
        return jnp.broadcast_to(test.weights, no_words.shape), offset, test.level

    references = network.n_reference if reads.deviant else 0
    return WeightTable(*jax.vmap(row, out_axes=(1, 0, 0))(jnp.arange(references + 1)))
