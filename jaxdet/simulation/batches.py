"""Runs numbered chunks on every device. Randomness depends on the key and the number alone."""

import os
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxdet.pytree import unwrap_constants, wrap_constants

_ROUNDS_PER_CALL = 64  # chunks times rounds on each device: enough to hide the cost of a call


def stream_key(key: Array) -> np.ndarray:
    """The data of a Philox key: on a CPU, JAX's Philox is three times as fast as its Threefry."""
    return np.asarray(jax.random.bits(key, (2,), jnp.uint32))


def run_chunks(kernel: Any, stream: Array, jobs: Array) -> Array:
    """The result of each job: a chunk's number, and the start and stop of its trials that count.

    Jobs with no trial come last, and cost nothing.
    """
    key = jax.random.wrap_key_data(stream, impl="philox4x32")
    trial = jnp.arange(kernel.chunk, dtype=jnp.uint32)

    def run(index: Array) -> Array:
        number, start, stop = jobs[index]
        return kernel.run(jax.random.fold_in(key, number), (start <= trial) & (trial < stop))

    # Each trace of a detector is slow, so the shape is the kernel's word and not eval_shape's.
    results = jnp.zeros((len(jobs), *kernel.result.shape), kernel.result.dtype)
    return lax.fori_loop(0, (jobs[:, 2] > 0).sum(), lambda i, out: out.at[i].set(run(i)), results)


# Where a CPU has 512-bit vectors, XLA leaves them unused unless it is asked.
@partial(jax.jit, static_argnums=0, compiler_options={"xla_cpu_prefer_vector_width": 512})
def _run_everywhere(mesh: Mesh, kernel: Any, stream: Array, jobs: Array) -> Array:
    def on_device(kernel: Any, stream: Array, jobs: Array) -> Array:
        own = run_chunks(unwrap_constants(kernel), stream, jobs[:, lax.axis_index("device")])
        return lax.all_gather(own, "device", axis=1)

    whole = PartitionSpec()
    run = jax.shard_map(on_device, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)
    return run(kernel, stream, jobs)


@contextmanager
def _partitioner_for(mesh: Mesh) -> Iterator[None]:
    """GSPMD for the length of a compile, where Shardy fails on Philox's `mulhi`: in JAX 0.10."""
    option = "jax_use_shardy_partitioner"
    if mesh.size == 1 or jax.__version_info__ >= (0, 12) or not jax.config.values.get(option):
        yield
        return
    jax.config.update(option, False)
    try:
        yield
    finally:
        jax.config.update(option, True)


def host_threads() -> int:
    """How many calls to keep running. XLA spreads one small chunk badly over a CPU's cores."""
    if jax.default_backend() != "cpu" or jax.device_count() > 1:
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_trials(
    kernel: Any, stream: np.ndarray, start: int, stop: int, n_rounds: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Run trials `start` to `stop`. Yields, in order, batches of chunks' sizes and results."""
    mesh, threads = Mesh(jax.devices(), ("device",)), host_threads()
    slots = max(1, _ROUNDS_PER_CALL // n_rounds)
    first, end = start // kernel.chunk, -(-stop // kernel.chunk)
    per_call = mesh.size * min(slots, -(-(end - first) // (mesh.size * threads)))

    def replicated(value: Any) -> Array:
        if isinstance(value, Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            data = replicated(jax.random.key_data(value))
            return jax.random.wrap_key_data(data, impl=jax.random.key_impl(value))
        array, sharding = np.asarray(value), NamedSharding(mesh, PartitionSpec())
        return jax.make_array_from_callback(array.shape, sharding, lambda _: array)

    def jobs_from(number: int) -> np.ndarray:
        numbers = np.arange(number, min(number + per_call, end), dtype=np.int64)
        bounds = np.clip(np.array([[start], [stop]]) - numbers * kernel.chunk, 0, kernel.chunk)
        jobs = np.zeros((slots * mesh.size, 3), np.uint32)
        jobs[: len(numbers)] = np.column_stack([numbers, *bounds])
        return jobs.reshape(slots, mesh.size, 3)

    # Compiled here, once: other threads do not see this one's JAX settings.
    inputs = jax.tree.map(replicated, (wrap_constants(kernel), stream))
    with _partitioner_for(mesh):
        compiled = _run_everywhere.lower(mesh, *inputs, jobs_from(first)).compile()

    def call(jobs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        results = np.asarray(compiled(*inputs, jobs))
        sizes = (jobs[..., 2] - jobs[..., 1]).astype(np.int64)
        return sizes[sizes > 0], results[sizes > 0]

    if threads == 1:
        yield from (call(jobs_from(number)) for number in range(first, end, per_call))
        return
    with ThreadPoolExecutor(threads) as pool:
        running: deque[Future] = deque()
        for number in range(first, end, per_call):
            running.append(pool.submit(call, jobs_from(number)))
            if len(running) > threads:
                yield running.popleft().result()
        yield from (future.result() for future in running)
