"""Multinomial counts at one random word and one table look-up per code word.

The counts are K - 1 conditional binomials. Each comes from an alias table with a row for every
number of sensors left. Where that table would be too large, the number is split into digits, each
with a table of its own, because Bin(a + b, q) = Bin(a, q) + Bin(b, q). Every outcome's probability
is right to 2^-32 in the tables that the host builds, and to a float's rounding in traced ones.
"""

import itertools
from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Int32, UInt32
from scipy import special

from jaxdet._core.compiling import stored
from jaxdet.model import draws
from jaxdet.numerics import safe
from jaxdet.numerics.counting import (
    binomial_columns,
    binomial_window,
    conditional_probs,
    digit_tops,
)
from jaxdet.numerics.sums import count_passed

_LEAST_ENTRIES = 2**19
_PREFERRED_ENTRIES = 2**23
_MAX_ENTRIES = 2**25
_MAX_TRACED_ENTRIES = 2**22
_LOOK_UPS_PER_ENTRY = 25  # what an entry of a traced table costs to build


class Digit(NamedTuple):
    """The alias tables of one digit of the number of sensors. No shape shows their true size.

    Attributes:
        entries: Rows of `columns` entries, end to end. An entry's low bits are its alias column,
            and its high bits the chance of keeping its own column.
        offsets: For each row, the count that column 0 stands for.
        starts: `(pmfs, K-1)`: what to add to the digit to get its row.
        shift: The digit is `n >> shift & mask`.
    """

    entries: UInt32[Array, " entries"]
    offsets: Int32[Array, " rows"]
    starts: Int32[Array, "pmfs stages"]
    columns: Int32[Array, ""]
    shift: Int32[Array, ""]
    mask: Int32[Array, ""]

    def look_up(self, start: Array, n: Array, bits: Array) -> Array:
        """Binomial counts for this digit of `n`."""
        row, low = start + (n >> self.shift & self.mask), jnp.uint32(self.columns - 1)
        column = (bits & low).astype(jnp.int32)
        entry = _take(self.entries, row * self.columns + column)
        alias = (entry & low).astype(jnp.int32)
        return _take(self.offsets, row) + jnp.where((bits | low) < (entry & ~low), column, alias)


class Multinomial(NamedTuple):
    """Alias tables for a few pmfs, and a range of numbers of sensors."""

    digits: tuple[Digit, ...]

    def draw(self, key: Array, n: Array, which: Array | int = 0) -> Array:
        """`(K, trials)` counts for `(trials,)` numbers of sensors, from the pmf or pmfs `which`."""

        def stage(left: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
            parts = zip(self.digits, *inputs, strict=True)
            count = reduce(
                jnp.add, (digit.look_up(start, left, bits) for digit, start, bits in parts)
            )
            return left - count, count

        starts = jnp.stack([jnp.asarray(digit.starts).T[:, which] for digit in self.digits], axis=1)
        bits = stored(jax.random.bits(stored(key), (*starts.shape[:2], len(n)), jnp.uint32))
        left, counts = lax.scan(stage, n, (starts, bits))
        return jnp.concatenate([counts, left[None]])


def _take(array: Any, index: Array) -> Array:
    return jnp.asarray(array).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


class Wanted(NamedTuple):
    """What a table is for.

    Attributes:
        pmfs: The words along axis 0, and a pmf for each place along the others.
        bound: The most sensors that the shapes must allow, whatever the pmfs and the reach.
        reach: The least and the most that will be asked for. Rows out of reach may be left out.
    """

    pmfs: Any
    bound: int
    reach: tuple[Any, Any]


def host_tables(wanted: Sequence[Wanted]) -> list[Multinomial]:
    """Tables in float64, whose shapes fall into a few buckets, so that kernels seldom recompile."""
    return [
        build_multinomial(np.reshape(np.asarray(pmfs), (len(pmfs), -1)).T, n, (int(low), int(high)))
        for pmfs, n, (low, high) in wanted
    ]


def build_multinomial(pmfs: Any, bound: int, reach: tuple[int, int]) -> Multinomial:
    """One of `host_tables`, for `(K,)` or `(pmfs, K)`."""
    conditionals = np.array([*map(conditional_probs, np.atleast_2d(np.asarray(pmfs, np.float64)))])
    width, tops = _table_layout(conditionals.shape[1], bound)
    digits = []
    for place, top in enumerate(tops):
        shift, columns = place * width, binomial_columns(top << place * width)
        weights, offsets, starts, used = [], [], [], 0
        for conditional in conditionals:
            low, high = reach if len(tops) == 1 else (0, top)
            for q in conditional:
                sizes = np.arange(low, high + 1) << shift
                offset, rows = _binomial_rows(sizes, q, columns)
                starts.append(used - low)
                weights.append(alias_table(rows).ravel())
                offsets.append(offset)
                used += len(sizes)
                if len(tops) == 1:
                    left = ((sizes - offset)[:, None] - np.arange(columns))[rows > 0]
                    low, high = left.min(), left.max()
        # Each stage widens the range of sensors left by less than a row's length.
        first = 1 if len(tops) == 1 and reach[0] == reach[1] else top + 1
        spread = first + np.arange(conditionals.shape[1]) * columns
        most = len(conditionals) * int(np.minimum(spread, top + 1).sum())
        digits.append(
            Digit(
                _padded(weights, most * columns, _LEAST_ENTRIES, np.uint32),
                _padded(offsets, most, _LEAST_ENTRIES // 8, np.int32),
                cast(Array, np.array(starts, np.int32).reshape(conditionals.shape)),
                *np.array([columns, shift, 2**width - 1], np.int32),
            )
        )
    return Multinomial(tuple(digits))


def _padded(parts: list[np.ndarray], most: int, bucket: int, dtype: type) -> Any:
    while bucket < most:
        bucket *= 4
    padded: np.ndarray = np.zeros(bucket, dtype)
    np.concatenate(parts, out=padded[: sum(map(len, parts))], casting="unsafe")
    return padded


def _table_layout(stages: int, bound: int) -> tuple[int, list[int]]:
    """The bits in a digit, and each digit's greatest value."""
    for n_digits in itertools.count(1):
        width, tops = digit_tops(bound, n_digits)
        rows = zip(tops, itertools.count(0, width), strict=False)
        size = stages * sum((top + 1) * binomial_columns(top << shift) for top, shift in rows)
        if size <= _PREFERRED_ENTRIES or width == 1:
            break
    if size > _MAX_ENTRIES:
        raise ValueError(
            f"n_sensors is over {bound:,} with {stages + 1} words, which needs sampling tables of "
            f"{size:,} entries, past the limit of {_MAX_ENTRIES:,}; use fewer of either, or predict"
        )
    return width, tops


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


def traced_tables(wanted: Sequence[Wanted], n_draws: int) -> list[Multinomial]:
    """Tables of traced pmfs, as large as `n_draws` draws from each repay."""
    pmfs = [lax.stop_gradient(one.pmfs).reshape(len(one.pmfs), -1).T for one in wanted]
    own = jnp.concatenate([pmf[:, :-1].ravel() for pmf in pmfs])
    rest = jnp.concatenate([lax.cumsum(pmf, 1, reverse=True)[:, 1:].ravel() for pmf in pmfs])
    bound = max(one.bound for one in wanted)
    columns = binomial_columns(bound)

    def cost(n_digits: int) -> tuple[int, int]:
        tops = digit_tops(bound, n_digits)[1]
        entries = (sum(tops) + len(tops)) * columns
        building = _LOOK_UPS_PER_ENTRY * 2 * entries  # for both hypotheses
        return max(entries * own.size, _MAX_TRACED_ENTRIES), building + n_draws * len(tops)

    width, tops = digit_tops(bound, min(range(1, bound.bit_length() + 1), key=cost))
    sizes = [row << place * width for place, top in enumerate(tops) for row in range(top + 1)]
    entries, offsets = _traced_rows(jnp.array(sizes, float), own, rest, columns)
    first_rows, tables, stage = np.cumsum([0, *tops]) + np.arange(len(tops) + 1), [], 0
    for pmf, one in zip(pmfs, wanted, strict=True):
        stages = stage + np.arange(pmf[:, 1:].size).reshape(len(pmf), -1)
        layouts = [
            (len(sizes) * stages + first_rows[place], columns, place * width, 2**width - 1)
            for place in range(-(-one.bound.bit_length() // width))
        ]
        digits = (Digit(entries.ravel(), offsets.ravel(), *map(jnp.int32, x)) for x in layouts)
        tables.append(Multinomial(tuple(digits)))
        stage += stages.size
    return tables


def _traced_rows(sizes: Array, own: Array, rest: Array, columns: int) -> tuple[Array, Array]:
    """For each stage and size: the binomial's alias entries, and the count of column 0."""
    # From the rarer side, whose probability has all its digits.
    n, q = sizes[None], safe.ratio(jnp.minimum(own, rest), own + rest)[..., None]
    first = jnp.clip(jnp.round(n * q) - columns // 2, 0, jnp.maximum(n + 1 - columns, 0))
    masses, swapped = binomial_window(n, q, first, columns), (own > rest)[..., None]
    masses = jnp.where(swapped[None], masses[::-1], masses)
    first = jnp.where(swapped, n - first - (columns - 1), first)
    # A cumulative sum may round out of order.
    cuts = lax.cummax(jnp.moveaxis(draws.cut_points(masses), 0, -1).reshape(-1, columns - 1), 1)
    weights = jnp.diff(cuts, prepend=jnp.uint32(0), append=jnp.uint32(2**31))
    return _traced_alias_table(weights), first.astype(jnp.int32)


def _traced_alias_table(weights: Array) -> Array:
    """`alias_table`, for rows that add up to 2^31.

    That one selects columns by value and sums in 64 bits, and a traced program can do neither.
    """
    columns = weights.shape[1]
    full, column = jnp.uint32(2**31 // columns), lax.broadcasted_iota(jnp.int32, weights.shape, 1)
    row = lax.broadcasted_iota(jnp.int32, weights.shape, 0)
    light, heavy = weights < full, weights > full
    lacking = jnp.where(light, full - weights, 0)
    deficit, excess = (x.cumsum(1, x.dtype) for x in (lacking, jnp.where(heavy, weights - full, 0)))
    # A light column's donor is the first whose excess outlasts the deficits before; a heavy
    # one's is the next heavy column.
    reached = jnp.where(light, deficit - lacking, excess)
    donor = count_passed(lambda j: excess[row, j] <= reached, columns - 1)
    last_served = count_passed(lambda j: deficit[row, j] < excess, columns - 1)
    overdrawn = deficit[row, last_served] - excess
    kept = jnp.where(heavy, full - overdrawn, weights)
    alias = jnp.where(kept < full, donor, column)
    return kept % full * (2 * columns) + alias.astype(jnp.uint32)
