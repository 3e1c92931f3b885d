"""The host's driver: numbered chunks, on every core, device and process.

A chunk's randomness depends on its stream and its number alone. Chunks are independent, so nothing
is partitioned: no mesh, and no setting of JAX's, is involved.
"""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from itertools import cycle
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import UInt32

from jaxdet._core import compiling
from jaxdet._core.pytree import Sealed
from jaxdet.model.sizes import without_sizes
from jaxdet.montecarlo.chunks import stream_key
from jaxdet.montecarlo.loop import Alarms, Loop

_SLOTS = 64  # a call's steps times rounds are at most this: enough to hide the cost of a call

_Runner = Callable[[np.ndarray], np.ndarray]


class Kernel(NamedTuple):
    """All that a device needs to run any chunk of an experiment."""

    loop: Loop
    summary: Alarms
    stream: Any

    def run(self, job: UInt32[Array, "3"]) -> Array:
        """The sums of a job: a chunk's number, and the start and stop of its trials that count."""
        (number, start, stop), trial = job, jnp.arange(self.loop.size, dtype=jnp.uint32)
        key = jax.random.fold_in(stream_key(self.stream), number)
        return self.loop.play(key, self.summary, (start <= trial) & (trial < stop)).sums


class Batch(NamedTuple):
    """By chunk: the number of trials that count, and each kernel's sums."""

    sizes: np.ndarray
    sums: np.ndarray


class Calls(NamedTuple):
    """How a call is filled. The chunks, and so the counts, are the same under any plan.

    Attributes:
        lanes: The chunks that run side by side in a step.
        chunks: The chunks in each call.
    """

    lanes: int
    chunks: int


def plan_calls(n_chunks: int, n_rounds: int, most_lanes: int, n_workers: int) -> Calls:
    """Share the work among all workers, and widen a step only as far as one worker's share."""
    share = -(-n_chunks // n_workers)
    lanes = min(1 << (share - 1).bit_length(), most_lanes)
    return Calls(lanes, min(share, lanes * max(1, _SLOTS // n_rounds)))


def cores() -> int:
    """The CPU cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def workers() -> list[Any]:
    """The device of each thread. XLA spreads one small chunk badly over a CPU's cores."""
    devices = jax.local_devices()
    return [devices[0]] * cores() if devices[0].platform == "cpu" else list(devices)


def host_threads() -> int:
    """How many experiments can run side by side: one, where processes must keep in step."""
    return cores() if jax.default_backend() == "cpu" and jax.process_count() == 1 else 1


def run_trials(
    kernels: Sequence[Kernel], start: int, stop: int, n_rounds: int, lanes: int, seconds: float
) -> Iterator[Batch]:
    """Compile now, and iterate over trials `start` to `stop` of kernels that share one program.

    Args:
        kernels: They run side by side.
        start: The first trial.
        stop: The trial after the last.
        n_rounds: The rounds of a trial.
        lanes: The most chunks of each kernel that a device has room for at once.
        seconds: About how long one core would take, for the compiler's effort.
    """
    own, processes, size = workers(), jax.process_count(), kernels[0].loop.size
    first, end = start // size, -(-stop // size)
    n_workers = int(_from_all(np.int32(len(own))).sum())
    calls = plan_calls(end - first, n_rounds, int(_from_all(np.int32(lanes)).min()), n_workers)
    slots = max(1, _SLOTS // kernels[0].loop.rounds)  # a shape, so the warm-up plays no part

    def jobs_from(number: int) -> np.ndarray:
        """A call for each process."""
        numbers = np.arange(number, min(number + processes * calls.chunks, end), dtype=np.int64)
        bounds = np.clip(np.array([[start], [stop]]) - numbers * size, 0, size)
        jobs = np.zeros((processes, slots * calls.lanes, 3), np.uint32)
        jobs[np.divmod(numbers - number, calls.chunks)] = np.column_stack([numbers, *bounds])
        return jobs.reshape(processes, slots, calls.lanes, 3)

    used = own[: -(-(end - first) // (processes * calls.chunks))]
    runners = _compile(list(map(without_sizes, kernels)), jobs_from(first)[0], used, seconds)
    return _in_order(runners, map(jobs_from, range(first, end, processes * calls.chunks)))


@partial(jax.jit, static_argnums=2)
def run_jobs(sealed: Sealed, jobs: UInt32[Array, "steps lanes 3"], stacked: int = 0) -> Array:
    """Each job's sums, by kernel. Steps with no trial come last, and cost nothing.

    `sealed` is a kernel, or so many of them, `stacked`.
    """
    kernel = sealed.opened()

    def run(job: Array) -> Array:
        if not stacked:
            return kernel.run(job)[None]
        return jax.vmap(lambda one: one.opened().run(job))(sealed)

    def step(index: Array, sums: Array) -> Array:
        lanes = jobs[index]
        return sums.at[index].set(run(lanes[0])[None] if len(lanes) == 1 else jax.vmap(run)(lanes))

    # Each trace of a detector is slow, so the shape is the summary's word and not eval_shape's.
    zeros = kernel.summary.zeros(kernel.loop.rounds)
    sums = jnp.broadcast_to(zeros, (*jobs.shape[:2], max(stacked, 1), *zeros.shape))
    return lax.fori_loop(0, (jobs[:, 0, 2] > 0).sum(), step, sums)


def _compile(
    kernels: list[Kernel], example: np.ndarray, devices: Sequence[Any], seconds: float
) -> list[_Runner]:
    """For each of `devices`, a function from jobs like `example` to their sums."""
    distinct, stacked = list(dict.fromkeys(devices)), len(kernels) if kernels[1:] else 0
    # Traced here, since other threads do not see this one's JAX settings.
    with jax.set_mesh(None):
        sealed = list(map(Sealed.of, kernels))
        kernel = jax.tree.map(lambda *rows: jnp.stack(rows), *sealed) if stacked else sealed[0]
        inputs = [jax.tree.map(partial(_placed, device), kernel) for device in distinct]
        lowered = [run_jobs.lower(own, example, stacked) for own in inputs]
        options = compiling.options(seconds)
        if len(lowered) == 1:
            compiled = [lowered[0].compile(options)]
        else:
            with ThreadPoolExecutor() as pool:
                compiled = list(pool.map(lambda program: program.compile(options), lowered))

    def run(place: int, jobs: np.ndarray) -> np.ndarray:
        return np.asarray(compiled[place](inputs[place], jobs))

    return [partial(run, distinct.index(device)) for device in devices]


def _placed(device: Any, value: ArrayLike) -> Array:
    if isinstance(value, Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        data = _placed(device, jax.random.key_data(value))
        return jax.random.wrap_key_data(data, impl=jax.random.key_impl(value))
    return jax.device_put(np.asarray(value), device)


def _in_order(runners: Sequence[_Runner], schedule: Iterable[np.ndarray]) -> Iterator[Batch]:
    """`map` on threads. An executor's own would submit all of an endless schedule at once."""

    def batch(jobs: np.ndarray, own: Future[np.ndarray]) -> Batch:
        sizes = (jobs[..., 2] - jobs[..., 1]).astype(np.int64)
        return Batch(sizes[sizes > 0], _from_all(own.result())[sizes > 0])

    with ThreadPoolExecutor(len(runners)) as pool:
        running: deque[tuple[np.ndarray, Future[np.ndarray]]] = deque()
        for runner, jobs in zip(cycle(runners), schedule):
            running.append((jobs, pool.submit(runner, jobs[jax.process_index()])))
            if len(running) > len(runners):
                yield batch(*running.popleft())
        yield from (batch(*call) for call in running)


def _from_all(value: Any) -> np.ndarray:
    """Every process's `value`, stacked. They all call this in the same order."""
    if jax.process_count() == 1:
        return np.asarray(value)[None]
    from jax.experimental import multihost_utils  # slow to import, and seldom needed

    with jax.set_mesh(None):
        return np.asarray(multihost_utils.process_allgather(value))
