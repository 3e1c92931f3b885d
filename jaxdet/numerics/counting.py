"""Laws of counts: a multinomial as a chain of binomials, and the number of events that happen."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxdet.numerics import safe


def conditional_probs(pmf: np.ndarray) -> np.ndarray:
    """Each word's probability but the last's, given that a report is none of the words before."""
    rest = np.cumsum(pmf[::-1])[::-1]
    return np.divide(pmf, rest, out=np.zeros_like(rest), where=rest > 0)[:-1]


def hoeffding_window(n: int, width: float) -> int:
    """A power of two that spans `width sqrt(n)` counts of n events, or all of them.

    So many counts about the mean hold all but `2 exp(-width^2 / 2)` of the mass.
    """
    needed = min(n + 1, math.ceil(width * math.sqrt(n)) + 2)
    return 1 << (needed - 1).bit_length()


def binomial_columns(n: int) -> int:
    """A power of two: so many consecutive counts hold all but 2^-33 of any binomial of n."""
    return max(2, hoeffding_window(n, 6.9))


def digit_tops(bound: int, n_digits: int) -> tuple[int, list[int]]:
    """The bits in each digit of the numbers up to `bound`, and each digit's greatest value."""
    width = -(-bound.bit_length() // n_digits)
    return width, [min(2**width - 1, bound >> s) for s in range(0, bound.bit_length(), width)]


def binomial_window(n: ArrayLike, q: Array, first: Array, size: int) -> Array:
    """Along a new axis 0, a binomial's masses at `size` counts from `first`, which hold them all.

    They are built from their ratios, since log-gamma loses every digit in float32 at a large n.
    """
    k = first[None] + jnp.expand_dims(jnp.arange(size - 1.0), range(1, first.ndim + 1))
    floor = 1e4 * safe.tiny(q)  # added, so that the gradient at q = 0 is right
    odds = (jnp.log(q + floor) - jnp.log(1 - q + floor))[None]
    left = jnp.broadcast_to(n, first.shape)[None] - k
    steps = jnp.where(left > 0, jnp.log(jnp.maximum(left, 1) / (k + 1)) + odds, -1e4)
    return jax.nn.softmax(jnp.concatenate([jnp.zeros_like(steps[:1]), steps.cumsum(0)]), axis=0)


class CountLaw(NamedTuple):
    """Counts, and the probability of each."""

    counts: Float[Array, " window"]
    masses: Float[Array, " window"]


def window_for(n: int) -> int:
    """A power of two: so many counts about the mean hold all but 1e-30 of a count of n events."""
    return max(32, hoeffding_window(n, 11.9))


def count_law(chances: Float[Array, "2 groups"], each: ArrayLike, window: int) -> CountLaw:
    """The law, from the chances that an event happens and that it does not.

    Either one group has `each` events, and the law is binomial, or every group has one.
    """
    n = jnp.asarray(each, float) * chances.shape[1]
    # Count the rarer outcome, whose probability has all its digits.
    swapped = chances[0].sum() > chances[1].sum()
    chances = safe.ratio(jnp.where(swapped, chances[::-1], chances), chances.sum(0, keepdims=True))
    mean = lax.stop_gradient(n * chances[0].mean())
    first = jnp.clip(jnp.round(mean) - window // 2, 0, jnp.maximum(n + 1 - window, 0))
    if chances.shape[1] == 1:
        masses = binomial_window(n, chances[0, 0], first, window)
    else:
        masses = jnp.roll(_wrapped_masses(chances, window), -first.astype(jnp.int32))
    counts = jnp.minimum(first + jnp.arange(window), n)  # those beyond n have no mass
    return CountLaw(jnp.where(swapped, n - counts, counts), masses)


def _wrapped_masses(chances: Float[Array, "2 events"], window: int) -> Float[Array, " window"]:
    """The law of the count modulo `window`. Its terms are all positive, so tails keep digits."""

    def add(masses: Array, chance: Array) -> tuple[Array, None]:
        return chance[0] * jnp.roll(masses, 1) + chance[1] * masses, None

    @jax.checkpoint  # a gradient then keeps about sqrt(events) laws, and not one for each
    def add_block(masses: Array, block: Array) -> tuple[Array, None]:
        return lax.scan(add, masses, block)

    size = math.isqrt(chances.shape[1])
    never = jnp.broadcast_to(jnp.array([0.0, 1.0]), (-chances.shape[1] % size, 2))
    blocks = jnp.concatenate([chances.T, never]).reshape(-1, size, 2)
    masses = lax.scan(add_block, jnp.zeros(window).at[0].set(1), blocks)[0]
    return masses / masses.sum()
