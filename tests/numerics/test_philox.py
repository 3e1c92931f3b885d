import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxdet.model.draws import philox, random_words
from tests.support import assert_rate

KEY = jax.random.key(0, impl="philox4x32")
WORDS = jax.jit(random_words, static_argnums=1)


@pytest.mark.parametrize(
    ("key", "counter", "expected"),
    [
        ("0 0", "0 0 0 0", "6627e8d5 e169c58d bc57ac4c 9b00dbd8"),
        ("ffffffff " * 2, "ffffffff " * 4, "408f276d 41c83b0e a20bc7c6 6d5451fd"),
        (
            "a4093822 299f31d0",
            "243f6a88 85a308d3 13198a2e 03707344",
            "d16cfe09 94fdcceb 5001e420 24126ea1",
        ),
    ],
)
def test_philox_gives_the_known_answers_of_random123(key, counter, expected):
    key, counter, expected = (
        np.uint32([int(word, 16) for word in text.split()]) for text in (key, counter, expected)
    )
    np.testing.assert_array_equal(jax.jit(philox)(key, tuple(counter)), expected)


def test_each_four_words_fold_into_one_of_jaxs(precision):
    folded = np.bitwise_xor.reduce(np.asarray(WORDS(KEY, (1000, 4))), 1)
    np.testing.assert_array_equal(folded, jax.random.bits(KEY, (1000,), jnp.uint32))


def test_the_words_of_a_block_are_uniform_and_independent():
    blocks = 10**6
    top_bits = np.asarray(WORDS(KEY, (blocks, 4))) >> 31
    assert_rate(np.bincount(top_bits @ 2 ** np.arange(4)), blocks, 1 / 16)


@pytest.mark.parametrize("shape", [(), (0, 3), (3, 7)])
@pytest.mark.parametrize("impl", ["philox4x32", "threefry2x32"])
def test_any_shape_is_drawn_alike_under_vmap(impl, shape):
    keys = jax.random.split(jax.random.key(0, impl=impl), 2)
    words = jax.jit(jax.vmap(lambda key: random_words(key, shape)))(keys)
    assert (words.shape, words.dtype) == ((2, *shape), jnp.uint32)
    assert len(np.unique(words)) == words.size
    np.testing.assert_array_equal(words[1], WORDS(keys[1], shape))


def test_other_keys_keep_their_own_generator():
    for key in (jax.random.key(0), jax.random.key(0, impl="rbg"), jax.random.PRNGKey(0)):
        np.testing.assert_array_equal(WORDS(key, (9,)), jax.random.bits(key, (9,), jnp.uint32))
