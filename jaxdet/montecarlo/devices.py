"""Compiles a kernel for each device by itself.

Chunks are independent, so nothing is partitioned: no mesh, and no setting of JAX's, is involved.
"""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxdet.montecarlo.chunks import Kernel, run_chunks
from jaxdet.pytree import unwrap_constants, wrap_constants

Runner = Callable[[np.ndarray], np.ndarray]


def cores() -> int:
    """The CPU cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def workers() -> list[Any]:
    """The device of each thread. XLA spreads one small chunk badly over a CPU's cores."""
    devices = jax.local_devices()
    return [devices[0]] * cores() if devices[0].platform == "cpu" else list(devices)


# Where a CPU has 512-bit vectors, XLA leaves them unused unless it is asked.
@partial(jax.jit, compiler_options={"xla_cpu_prefer_vector_width": 512})
def run_jobs(kernel: Kernel, stream: Array, jobs: Array) -> Array:
    """`run_chunks` as it is compiled, for a kernel whose constants are wrapped."""
    return run_chunks(unwrap_constants(kernel), stream, jobs)


def compile_jobs(
    kernel: Kernel, stream: np.ndarray, example: np.ndarray, devices: Sequence[Any]
) -> list[Runner]:
    """For each of `devices`, a function from jobs like `example` to their results."""
    distinct = list(dict.fromkeys(devices))
    # Traced here, since other threads do not see this one's JAX settings.
    with jax.set_mesh(None):
        arguments = wrap_constants(kernel), stream
        inputs = [jax.tree.map(partial(_placed, device), arguments) for device in distinct]
        lowered = [run_jobs.lower(*own, example) for own in inputs]
        if len(lowered) == 1:
            compiled = [lowered[0].compile()]
        else:
            with ThreadPoolExecutor() as pool:
                compiled = list(pool.map(lambda program: program.compile(), lowered))

    def run(place: int, jobs: np.ndarray) -> np.ndarray:
        return np.asarray(compiled[place](*inputs[place], jobs))

    return [partial(run, distinct.index(device)) for device in devices]


def _placed(device: Any, value: ArrayLike) -> Array:
    if isinstance(value, Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        data = _placed(device, jax.random.key_data(value))
        return jax.random.wrap_key_data(data, impl=jax.random.key_impl(value))
    return jax.device_put(np.asarray(value), device)
