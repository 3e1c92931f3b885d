"""The alias tables of `simulate`, built from traced pmfs."""

import jax.numpy as jnp
from jax import Array, lax

from jaxdet.model import draws
from jaxdet.montecarlo.multinomial import Digit, Multinomial
from jaxdet.numerics import safe
from jaxdet.numerics.search import count_passed
from jaxdet.numerics.stages import binomial_columns, binomial_window, digit_tops

_MAX_ENTRIES = 2**22
_LOOK_UPS_PER_ENTRY = 25  # what an entry costs to build


def traced_multinomial(pmfs: Array, bound: int, n_draws: int) -> Multinomial:
    """Tables of `(pmfs, K)` for up to `bound` sensors, as large as `n_draws` draws repay."""
    pmfs = lax.stop_gradient(pmfs)
    own, rest = pmfs[:, :-1], lax.cumsum(pmfs, 1, reverse=True)[:, 1:]

    def cost(n_digits: int) -> tuple[int, int]:
        tops = digit_tops(bound, n_digits)[1]
        entries = (sum(tops) + len(tops)) * binomial_columns(bound)
        building = _LOOK_UPS_PER_ENTRY * len(pmfs) * entries
        return max(entries * own.size, _MAX_ENTRIES), building + n_draws * len(tops)

    width, tops = digit_tops(bound, min(range(1, bound.bit_length() + 1), key=cost))
    # The rows of all digits are built at once, since each array operation is slow to compile.
    sizes = [row << place * width for place, top in enumerate(tops) for row in range(top + 1)]
    columns = binomial_columns(bound)
    entries, offsets = _rows(jnp.array(sizes, float), own, rest, columns)
    starts, digits = len(sizes) * jnp.arange(own.size, dtype=jnp.int32).reshape(own.shape), []
    for place, top in enumerate(tops):
        layout = map(jnp.int32, (columns, place * width, 2**width - 1))
        digits.append(Digit(entries.ravel(), offsets.ravel(), starts, *layout))
        starts += top + 1
    return Multinomial(tuple(digits))


def _rows(sizes: Array, own: Array, rest: Array, columns: int) -> tuple[Array, Array]:
    """For each pmf, word and size: the binomial's alias entries, and the count of column 0."""
    # From the rarer side, whose probability has all its digits.
    n, q = sizes[None, None], safe.ratio(jnp.minimum(own, rest), own + rest)[..., None]
    first = jnp.clip(jnp.round(n * q) - columns // 2, 0, jnp.maximum(n + 1 - columns, 0))
    masses, swapped = binomial_window(n, q, first, columns), (own > rest)[..., None]
    masses = jnp.where(swapped[None], masses[::-1], masses)
    first = jnp.where(swapped, n - first - (columns - 1), first)
    # A cumulative sum may round out of order.
    cuts = lax.cummax(jnp.moveaxis(draws.cut_points(masses), 0, -1).reshape(-1, columns - 1), 1)
    weights = jnp.diff(cuts, prepend=jnp.uint32(0), append=jnp.uint32(2**31))
    return _alias_table(weights), first.astype(jnp.int32)


def _alias_table(weights: Array) -> Array:
    """`simulation.multinomial.alias_table`, for rows that add up to 2^31.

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
