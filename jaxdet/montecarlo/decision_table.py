"""One round of a dear count rule on equal sensors, with its likely decisions worked out once."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Int8, Int32

from jaxdet import capabilities
from jaxdet.model.counts import expected_counts
from jaxdet.model.scenario import Scenario
from jaxdet.model.sizes import Sizes, for_any_size
from jaxdet.montecarlo.count_sampler import DrawnCounts
from jaxdet.montecarlo.kernel import Trials
from jaxdet.numerics.fusion import stored
from jaxdet.pytree import Pytree, filter_jit

LEAST_TRIALS = 2**21  # fewer do not pay for compiling the rule a second time
_CELLS = 2**22  # of every table, so that its shape never changes
_DEVIATIONS = 4.0  # about one round in 10,000 then falls outside the table
_FILLED_AT_ONCE, _DECIDED_AT_ONCE = 2**13, 2**6
_UNKNOWN = -1


class Box(NamedTuple):
    """A range of counts on each axis: the words, then the deviant references.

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
        for axis, count in enumerate([*jnp.moveaxis(drawn.words, -1, 0), drawn.deviant]):
            step = jnp.where(self.implied[axis], 0, count - self.low[axis])
            inside &= (step >= 0) & (step < self.widths[axis])
            cell += step * self.strides[axis]
        return inside, cell

    def counts_at(self, cell: Int32[Array, ""]) -> DrawnCounts:
        """A cell's counts. Where they exceed the sensors, any that a rule can be given."""
        counts = jnp.where(self.implied, 0, self.low + cell // self.strides % self.widths)
        words = jnp.where(counts[:-1].sum() <= self.n_ordinary, counts[:-1], 0)
        words = jnp.where(self.implied[:-1], self.n_ordinary - words.sum(), words)
        return DrawnCounts(words, counts[-1])


@dataclass(frozen=True, eq=False)
class TabulatedTrials(Pytree):
    """The same trials and the same alarms as `plain`, mostly by looking them up."""

    plain: Trials
    box: Box
    table: Int8[Array, " cells"]

    @property
    def chunk(self) -> int:
        """The number of trials drawn at once."""
        return self.plain.chunk

    @property
    def result(self) -> jax.ShapeDtypeStruct:
        """What `run` gives."""
        return self.plain.result

    def run(self, key: Array, live: Bool[Array, " chunk"]) -> Array:
        """The numbers of alarms, by hypothesis, in the trials marked in `live`."""
        block = int(np.gcd(self.chunk, _DECIDED_AT_ONCE))
        keys, sampler = jax.random.split(key, (2, 2)), self.plain.sampler  # as `plain` uses them
        drawn = sampler.draw(keys[1, 0], sampler.place(keys[0, 0], self.chunk), self.chunk)
        drawn = jax.tree.map(lambda x: x.reshape(-1, block, *x.shape[2:]), drawn)

        def decide_a_block(decisions: Array) -> Array:
            row = decisions.min(1).argmin()
            decided = _decide(self.plain, jax.tree.map(lambda x: x[row], drawn))
            return decisions.at[row].set(decided)

        inside, cell = self.box.cell_of(drawn)
        known = jnp.where(inside, jnp.take(self.table, cell, mode="clip"), _UNKNOWN)
        decisions = lax.while_loop(lambda known: known.min() == _UNKNOWN, decide_a_block, known)
        alarms = (decisions.reshape(2, -1) > 0) & live[None]
        return alarms.sum(1, dtype=jnp.int32)[None, :, None]


def tabulated(plain: Trials, scenario: Scenario, trials: int) -> Trials | TabulatedTrials:
    """A kernel of one round on counts, with a table if so many trials pay for one."""
    if trials < LEAST_TRIALS or not for_any_size(_is_dear, plain):
        return plain
    network, sizes = scenario.network, Sizes.of(scenario.network)
    means = np.asarray(for_any_size(lambda truth: _mean_counts(truth, sizes), scenario), float)
    totals = np.array([network.n_ordinary] * network.n_words + [network.n_reference])
    low, high = _likely_range(means, totals)
    widths = high - low + 1
    implied = np.arange(len(widths)) == widths[:-1].argmax()
    widths[implied] = 1
    if widths.prod(dtype=float) > min(_CELLS, trials):
        return plain
    strides = (widths.prod() // widths.cumprod()).astype(np.int32)
    parts: list[Any] = [low, widths, strides, implied, np.int32(network.n_ordinary)]
    box = Box(*parts)
    return TabulatedTrials(plain, box, for_any_size(lambda plain: _fill(plain, box), plain))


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
    counts = (expected_counts(scenario, present, sizes) for present in (False, True))
    return jnp.stack([jnp.append(mean.words, mean.deviant) for mean in counts])


def _decide(plain: Trials, drawn: DrawnCounts) -> Int8[Array, " trials"]:
    def decide(one: DrawnCounts) -> Array:
        return plain.sampler.step(plain.detector, plain.network, plain.state, one)[1].detected

    return jax.vmap(decide)(drawn).astype(bool).astype(jnp.int8)


@filter_jit
def _is_dear(plain: Trials) -> bool:
    drawn = DrawnCounts(jnp.zeros((1, plain.network.n_words), int), jnp.zeros(1, int))
    return capabilities.searches(lambda drawn: _decide(plain, drawn), drawn)


@filter_jit
def _fill(plain: Trials, box: Box) -> Int8[Array, " cells"]:
    def fill_a_block(block: Array, table: Array) -> Array:
        start = block * _FILLED_AT_ONCE
        counts = stored(jax.vmap(box.counts_at)(start + jnp.arange(_FILLED_AT_ONCE)))
        return lax.dynamic_update_slice(table, _decide(plain, counts), (start,))

    blocks = -(-box.widths.prod() // _FILLED_AT_ONCE)
    return lax.fori_loop(0, blocks, fill_a_block, jnp.zeros(_CELLS, jnp.int8))
