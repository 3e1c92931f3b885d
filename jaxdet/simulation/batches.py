"""Runs numbered chunks. A chunk's randomness depends on the key and its number alone."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdet.pytree import filter_jit

BATCH = 64
"""The most chunks that one compiled call runs."""


def stream_key(key: Array) -> np.ndarray:
    """The data of a Philox key: on a CPU, JAX's Philox is three times as fast as its Threefry."""
    return np.asarray(jax.random.bits(key, (2,), jnp.uint32))


@filter_jit
def run_chunks(kernel: Any, stream: Any, numbers: Any, live: Any) -> Array:
    """Each chunk's result, in order. Chunks with no live trial come last, and cost nothing."""
    key = jax.random.wrap_key_data(stream, impl="philox4x32")

    def run(index: Array) -> Array:
        return kernel.run(jax.random.fold_in(key, numbers[index]), live[index])

    result = jax.eval_shape(run, 0)
    results = jnp.zeros((len(live), *result.shape), result.dtype)
    return lax.fori_loop(0, (live > 0).sum(), lambda i, out: out.at[i].set(run(i)), results)


def run_batch(kernel: Any, stream: np.ndarray, start: int, stop: int) -> np.ndarray:
    """The results of the chunks that hold trials `start` to `stop`; `start` begins a chunk."""
    numbers = start // kernel.chunk + np.arange(BATCH)
    live = np.clip(stop - numbers * kernel.chunk, 0, kernel.chunk)
    results = run_chunks(kernel, stream, numbers.astype(np.uint32), live.astype(np.int32))
    return np.asarray(results)[live > 0]
