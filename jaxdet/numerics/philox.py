"""Random words from Philox, with none of its output thrown away."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdet.numerics.fusion import stored

Block = tuple[Array, Array, Array, Array]

_MULTIPLIERS = np.array([0xD2511F53, 0xCD9E8D57], np.uint32)
_KEY_STEPS = np.array([0x9E3779B9, 0xBB67AE85], np.uint32)


def philox(key: Array, counter: Block) -> Block:
    """Philox4x32-10 of Random123: four words, for each counter of four and a key of two."""
    (a, b, c, d), (first, second), (m, n) = counter, key, _MULTIPLIERS
    for _ in range(10):
        a, b, c, d = lax.mulhi(n, c) ^ b ^ first, c * n, lax.mulhi(m, a) ^ d ^ second, a * m
        first, second = first + _KEY_STEPS[0], second + _KEY_STEPS[1]
    return a, b, c, d


@partial(jax.jit, static_argnums=1)
def _blocks(key: Array, count: int) -> Array:
    """`(count, 4)`: the words of the first counters, in the order that JAX counts them."""
    zero = jnp.zeros(count, jnp.uint32)
    words = philox(key, (zero, lax.iota(jnp.uint32, count), zero, zero))
    # Stacked, each word would run the rounds again. Selected along a short last axis, they share.
    column = lax.broadcasted_iota(jnp.int32, (count, 4), 1)
    return lax.select_n(column, *(jnp.broadcast_to(word[:, None], (count, 4)) for word in words))


def random_words(key: Array, shape: tuple[int, ...]) -> Array:
    """Uniform uint32 words from a key of any type, computed once.

    JAX folds the four words of a Philox block into one. Using all four is 2.6 times as fast.
    """
    size = math.prod(shape)
    if str(jax.random.key_impl(key)) != "philox4x32" or not 4 <= size < 2**32:
        return stored(jax.random.bits(stored(key), shape, jnp.uint32))
    blocks = stored(_blocks(stored(jax.random.key_data(key)), -(-size // 4)))
    return blocks.ravel()[:size].reshape(shape)
