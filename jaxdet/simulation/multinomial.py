"""Multinomial counts at one random word and one table look-up per code word.

The counts are K - 1 conditional binomials. Each comes from an alias table with a row for every
number of sensors left. Where that table would be too large, the number is split into digits, each
with a table of its own, because Bin(a + b, q) = Bin(a, q) + Bin(b, q). Every outcome's probability
is right to 2^-32.
"""

import itertools
import math
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

from jaxdet.numerics.fusion import stored
from jaxdet.numerics.stages import conditional_probs
from jaxdet.pytree import STATIC, Pytree

_PREFERRED_ENTRIES = 2**23
_MAX_ENTRIES = 2**25


@dataclass(frozen=True, eq=False)
class Multinomial(Pytree):
    """Alias tables for one pmf and any number of sensors up to a bound.

    Attributes:
        entries: For each digit, `(K-1, rows, columns)`. An entry's low bits are its alias column,
            and its high bits the chance of keeping its own column.
        offsets: For each digit, `(K-1, rows)`: the count that column 0 stands for.
        radix: The base of the digits.
    """

    entries: tuple[Any, ...]
    offsets: tuple[Any, ...]
    radix: int = field(metadata=STATIC)

    def draw(self, key: Array, n: Array, which: Array | int = 0) -> Array:
        """`(K, trials)` counts, for `(trials,)` numbers of sensors.

        Tables may be stacked along a leading axis, in which `which` picks one.
        """
        stages = self.entries[0].shape[-3]

        def stage(left: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
            sheet, bits = inputs
            count = jnp.zeros_like(left)
            for digit, (table, offsets) in enumerate(zip(self.entries, self.offsets, strict=True)):
                row = left // self.radix**digit % self.radix if len(self.entries) > 1 else left
                # Indexing the whole table, because a slice of it would be copied for each chunk.
                count += _look_up(table, offsets, sheet * table.shape[-2] + row, bits[digit])
            return left - count, count

        bits = stored(jax.random.bits(stored(key), (stages, len(self.entries), len(n)), jnp.uint32))
        left, counts = lax.scan(stage, n, (which * stages + jnp.arange(stages), bits))
        return jnp.concatenate([counts, left[None]])


def _look_up(table: Array, offsets: Array, row: Array, bits: Array) -> Array:
    columns = table.shape[-1]
    mask = jnp.uint32(columns - 1)
    column = (bits & mask).astype(jnp.int32)
    entry = _take(table, row * columns + column)
    alias = (entry & mask).astype(jnp.int32)
    return _take(offsets, row) + jnp.where((bits | mask) < (entry & ~mask), column, alias)


def _take(array: Array, index: Array) -> Array:
    return array.ravel().at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def build_multinomial(pmf: Any, bound: int, reach: tuple[int, int]) -> Multinomial:
    """Tables for `pmf`. Their shapes depend on `bound` alone, so that kernels do not recompile.

    Args:
        pmf: `(K,)`.
        bound: The most sensors that the shapes allow.
        reach: The least and the most that will be asked for. Rows out of reach are left empty.
    """
    conditional = conditional_probs(np.asarray(pmf, np.float64))
    radix, digits = _table_layout(len(pmf), bound)
    entries, offsets = [], []
    for sizes, columns in digits:
        table = np.zeros((len(conditional), len(sizes), columns), np.uint32)
        offset = np.zeros(table.shape[:2], np.int32)
        rows = slice(reach[0], reach[1] + 1) if len(digits) == 1 else slice(None)
        for stage, q in enumerate(conditional):
            offset[stage, rows], weights = _binomial_rows(sizes[rows], q, columns)
            table[stage, rows] = alias_table(weights)
            if len(digits) == 1:
                left = (sizes[rows] - offset[stage, rows])[:, None] - np.arange(columns)
                rows = slice(left[weights > 0].min(), left[weights > 0].max() + 1)
        entries.append(table)
        offsets.append(offset)
    return Multinomial(tuple(entries), tuple(offsets), radix)


def _table_layout(n_words: int, bound: int) -> tuple[int, list[tuple[np.ndarray, int]]]:
    """The radix, and for each digit the sensors of each row and the number of columns."""
    for n_digits in itertools.count(1):
        radix = max(2, math.floor(bound ** (1 / n_digits) + 1e-6) + 1)
        places = [radix**digit for digit in range(n_digits)]
        tops = [min(radix - 1, bound // place) * place for place in places]
        shapes = [
            (top // place + 1, _columns(top)) for top, place in zip(tops, places, strict=True)
        ]
        size = (n_words - 1) * sum(map(math.prod, shapes))
        if size <= _PREFERRED_ENTRIES or radix == 2:
            break
    if size > _MAX_ENTRIES:
        raise ValueError(
            f"n_sensors is over {bound:,} with {n_words} words, which needs sampling tables of "
            f"{size:,} entries, past the limit of {_MAX_ENTRIES:,}; use fewer of either, or predict"
        )
    digits = zip(shapes, places, strict=True)
    return radix, [(np.arange(rows) * place, columns) for (rows, columns), place in digits]


def _columns(n: int) -> int:
    # By Hoeffding's bound, less than 2^-33 of a binomial's mass lies outside 6.9 sqrt(n).
    needed = min(n + 1, math.ceil(6.9 * math.sqrt(n)) + 2)
    return max(2, 1 << (needed - 1).bit_length())


def _binomial_rows(n: np.ndarray, q: float, columns: int) -> tuple[np.ndarray, np.ndarray]:
    """Each row's first count, and integer weights of its counts that add up to 2^32."""
    first = np.clip(np.round(n * q).astype(int) - columns // 2, 0, np.maximum(n + 1 - columns, 0))
    k = first[:, None] + np.arange(columns)
    others = n[:, None] - k
    with np.errstate(invalid="ignore"):
        log_mass = special.xlogy(k, q) + special.xlog1py(others, -q)
        log_mass -= special.gammaln(k + 1) + special.gammaln(others + 1)
    log_mass = np.where(others >= 0, log_mass, -np.inf)
    cumulative = np.exp(log_mass - log_mass.max(1, keepdims=True)).cumsum(1)
    cuts = np.round(cumulative / cumulative[:, -1:] * 2.0**32).astype(np.int64)
    return first, np.diff(cuts, prepend=0)


def alias_table(weights: np.ndarray) -> np.ndarray:
    """Walker's table for each row of integer weights that add up to 2^32.

    Light columns are topped up from heavy ones in order; a heavy column that gives too much is
    topped up from the next. Deficits and excesses balance in each row, so prefix sums over the
    flattened table do all rows at once.
    """
    columns = weights.shape[1]
    full = 2**32 // columns
    kept = weights.ravel().copy()
    alias = np.arange(kept.size)
    light, heavy = np.flatnonzero(kept < full), np.flatnonzero(kept > full)
    deficit = np.concatenate([[0], np.cumsum(full - kept[light])])
    excess = np.cumsum(kept[heavy] - full)
    alias[light] = heavy[np.searchsorted(excess, deficit[:-1], side="right")]
    overdrawn = deficit[np.searchsorted(deficit, excess)] - excess
    kept[heavy] = full - overdrawn
    alias[heavy] = np.where(overdrawn > 0, np.roll(heavy, -1), heavy)
    # A full column is its own alias, so its chance may wrap round to 0.
    return (kept % full * columns + alias % columns).astype(np.uint32).reshape(weights.shape)
