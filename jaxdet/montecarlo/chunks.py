"""Numbered chunks of trials. Their randomness depends on the key and the number alone."""

from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, UInt32


class Kernel(Protocol):
    """A pytree that runs one chunk of trials."""

    @property
    def chunk(self) -> int:
        """The number of trials drawn at once."""

    @property
    def result(self) -> jax.ShapeDtypeStruct:
        """What `run` gives."""

    def run(self, key: Array, live: Bool[Array, " chunk"]) -> Array:
        """Sums over the trials marked in `live`."""


def stream_key(key: Array) -> np.ndarray:
    """The data of a Philox key: on a CPU, JAX's Philox is three times as fast as its Threefry."""
    return np.asarray(_two_words(key))


@jax.jit  # or each of its four operations is compiled by itself
def _two_words(key: Array) -> Array:
    return jax.random.bits(key, (2,), jnp.uint32)


def run_chunks(
    kernel: Kernel, stream: UInt32[Array, "2"], jobs: UInt32[Array, "steps lanes 3"]
) -> Array:
    """The result of each job: a chunk's number, and the start and stop of its trials that count.

    A step's lanes run side by side. Steps with no trial come last, and cost nothing.
    """
    key = jax.random.wrap_key_data(stream, impl="philox4x32")
    trial = jnp.arange(kernel.chunk, dtype=jnp.uint32)

    def run(job: Array) -> Array:
        number, start, stop = job
        return kernel.run(jax.random.fold_in(key, number), (start <= trial) & (trial < stop))

    def step(index: Array, results: Array) -> Array:
        lanes = jobs[index]
        return results.at[index].set(
            run(lanes[0])[None] if len(lanes) == 1 else jax.vmap(run)(lanes)
        )

    # Each trace of a detector is slow, so the shape is the kernel's word and not eval_shape's.
    results = jnp.zeros((*jobs.shape[:2], *kernel.result.shape), kernel.result.dtype)
    return lax.fori_loop(0, (jobs[:, 0, 2] > 0).sum(), step, results)
