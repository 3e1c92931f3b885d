"""The random draws that every sampler is made of."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdet._core.compiling import stored
from jaxdet._core.shapes import Words
from jaxdet.numerics.sums import count_passed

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


_RANGE = 2**31  # one bit short of a word, so that certainty still fits in a uint32
_UNROLLED_CUTS = 16


def cut_points(pmf: Array) -> Array:
    """`(K-1, ...)` integers that split the range of the uniforms in the proportions of `pmf`.

    Float32 uniforms cannot draw events below 1e-7. Integers reach 5e-10, in both tails.
    """
    pmf = lax.stop_gradient(pmf)
    below, above = jnp.cumsum(pmf, 0)[:-1], lax.cumsum(pmf, 0, reverse=True)[1:]
    smaller = jnp.round(jnp.minimum(below, above) / (below + above) * float(_RANGE)).astype(
        jnp.uint32
    )
    return jnp.where(below < above, smaller, jnp.uint32(_RANGE) - smaller)


def random_uniforms(key: Array, shape: tuple[int, ...]) -> Array:
    """Uniform integers to compare with `cut_points`."""
    return random_words(key, shape) >> 1


def paired_uniforms(key: Array, shape: tuple[int, ...]) -> Array:
    """`(2, *shape)` uniforms at the cost of one: each word, and that word with its halves swapped.

    Both are uniform. A comparison reads the high half unless that ties, so the chance of any pair
    of outcomes is within 2^-30 of the product of their own.
    """
    words = random_words(key, shape)[None]
    turn = jnp.expand_dims(jnp.array([0, 16], jnp.uint32), range(1, words.ndim))
    return (words << turn | words >> turn) >> 1


def words_at(uniforms: Array, cuts: Array) -> Array:
    """The word that each uniform stands for."""
    if len(cuts) > _UNROLLED_CUTS:
        return (uniforms[None] >= cuts).sum(0, dtype=jnp.int32)
    # Cut by cut, or XLA would hold all the comparisons in memory.
    return count_passed(lambda edge: uniforms >= cuts[edge], len(cuts))


def through(key: Array, matrix: Array, words: Words) -> Words:
    """Each word replaced by a draw from its row of `matrix`, or of its sensor's in a stack of them.

    What is no word stays as it is.
    """
    uniforms, cuts = random_uniforms(key, words.shape), cut_points(matrix.T)
    own = (words, jnp.arange(len(words))) if matrix.ndim == 3 else (words,)
    drawn = count_passed(lambda edge: uniforms >= cuts[edge, *own], len(cuts))
    return jnp.where((words >= 0) & (words < matrix.shape[-2]), drawn, words)


def bernoulli(key: Array, probability: Array, shape: tuple[int, ...] = ()) -> Array:
    """True with the given probability."""
    return random_uniforms(key, shape) < cut_points(jnp.stack([probability, 1 - probability]))[0]


class Law(NamedTuple):
    """A pmf to draw from, along axis 0, and the log of the true one over it: None if it is true."""

    pmf: Array
    log_ratio: Array | None = None

    @classmethod
    def of(cls, pmf: Array, n_draws: int | None) -> "Law":
        """With `n_draws` in a trial, a law for the gradient; with None, the true one.

        A quarter of a word in each trial is moved to the rare ones, so that each is seen. The
        ratio's gradient is then the score, and stays right where a probability is 0.
        """
        if n_draws is None:
            return cls(pmf)
        pmf = pmf + 1e-18
        raised = lax.stop_gradient(jnp.maximum(pmf, 0.25 / (len(pmf) * n_draws)))
        added = lax.stop_gradient(raised - pmf).sum(0, keepdims=True)
        return cls(raised / (1 + added), jnp.log(pmf / raised) + jnp.log1p(added))


def coins(
    key: Array, chance: Array, shape: tuple[int, ...], n_draws: int | None
) -> tuple[Any, Any]:
    """Booleans, and their log likelihood ratios under `Law.of`."""
    chance = chance[None] if jnp.ndim(chance) == 1 < len(shape) else chance  # one for each sensor
    pmf, log_ratio = Law.of(jnp.stack([1 - chance, chance]), n_draws)
    heads = bernoulli(key, pmf[1], shape)
    if log_ratio is None:
        return heads, jnp.zeros(shape)
    return heads, jnp.where(heads, log_ratio[1], log_ratio[0])


def weighed_through(
    key: Array, matrix: Array, words: Words, n_draws: int | None
) -> tuple[Words, Array]:
    """`through`, and the log likelihood ratio of all its draws under `Law.of`."""
    pmf, log_ratio = Law.of(matrix.T, n_draws)
    drawn = through(key, pmf.T, words)
    if log_ratio is None:
        return drawn, jnp.zeros(())
    before, after = (jax.nn.one_hot(x, len(pmf)) for x in (words, drawn))
    if matrix.ndim == 3:
        return drawn, jnp.einsum("ir,rsi,is->", after, log_ratio, before, precision="highest")
    return drawn, (jnp.matmul(after, log_ratio, precision="highest") * before).sum()


def exact_count(fraction: Array, n: int) -> Array:
    """The number of Byzantines among `n` sensors under exact placement; halves round to even."""
    return jnp.round(jnp.asarray(fraction, float) * n).astype(jnp.int32)


def place_byzantines(key: Array, n: int, fraction: Array, placement: str) -> Array:
    """`(n,)` booleans: who is Byzantine."""
    if placement == "random":
        return bernoulli(key, fraction, (n,))
    select, shuffle = partial(_selected, n=n), partial(_shuffled, n=n)
    return lax.platform_dependent(key, exact_count(fraction, n), cpu=select, default=shuffle)


def _selected(key: Array, count: Array, n: int) -> Array:
    """A uniform subset by selection sampling, in linear time. A CPU sorts slowly."""

    def visit(needed: Array, turn: tuple[Array, Array]) -> tuple[Array, Array]:
        uniform, left = turn
        chosen = (uniform * left < needed) | (needed >= left)
        return needed - chosen, chosen

    turns = jax.random.uniform(key, (n,)), jnp.arange(n, 0, -1)
    return lax.scan(visit, count, turns)[1]


def _shuffled(key: Array, count: Array, n: int) -> Array:
    """A uniform subset by one sort. An accelerator would launch a scan's kernels for each sensor.

    The marks themselves are sorted, so no tie can change their number. With ranks of 64 bits, a tie
    decides a sensor's part with a chance below n / 2^64.
    """
    high, low = jax.random.bits(key, (2, n), jnp.uint32)
    return lax.sort((high, low, jnp.arange(n) < count), num_keys=2, is_stable=False)[2]


class _Gammas(NamedTuple):
    """The variates so far, with 0 where none is accepted yet."""

    key: Array
    values: Array


def beta(key: Array, a: Array, b: Array, shape: tuple[int, ...]) -> Array:
    """Beta(a, b) variates, for scalars a and b of 1/2 or more.

    `jax.random.beta` runs nested loops for each variate, which on a CPU is many times slower.
    """
    orders = jnp.expand_dims(jnp.stack([a, b]), range(1, 1 + len(shape)))
    d, both = orders + 2 / 3, (2, *shape)

    # The rejection method of [Marsaglia 2000][marsaglia2000] for Gamma(order + 1), on whole arrays.
    def attempt(state: _Gammas) -> _Gammas:
        key, normal_key, uniform_key = stored(jax.random.split(state.key, 3))
        z = stored(jax.random.normal(normal_key, both))
        e = z / jnp.sqrt(9 * d)
        log_ratio = z * z / 2 + 3 * d * (jnp.log1p(e) - e - e * e - e**3 / 3)  # NaN rejects
        accepted = jnp.log(jax.random.uniform(uniform_key, both)) < log_ratio
        return _Gammas(
            key, jnp.where(accepted & (state.values == 0), d * (1 + e) ** 3, state.values)
        )

    key, gammas = lax.while_loop(
        lambda state: (state.values == 0).any(), attempt, _Gammas(key, jnp.zeros(both))
    )
    gammas *= (1 - jax.random.uniform(key, both)) ** (1 / orders)
    return gammas[0] / gammas.sum(0)
