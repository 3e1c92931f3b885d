"""The host's schedule: which chunks go in which call, and the threads that keep calls running."""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import cycle
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdet.model.sizes import for_any_size
from jaxdet.montecarlo import devices
from jaxdet.montecarlo.chunks import Kernel

_ROUNDS_PER_CALL = 64  # steps times rounds: enough to hide the cost of a call
_MOST_LANES = 64  # chunks that fit a core's cache each, and together fill an accelerator


class Batch(NamedTuple):
    """By chunk: the number of trials that count, and the kernel's result."""

    sizes: np.ndarray
    results: np.ndarray


class Calls(NamedTuple):
    """How a call is filled. The chunks, and so the counts, are the same under any plan.

    Attributes:
        lanes: The chunks that run side by side in a step.
        slots: The steps that a call has room for.
        chunks: The chunks in each call.
    """

    lanes: int
    slots: int
    chunks: int


def plan_calls(n_chunks: int, n_rounds: int, platform: str, n_workers: int) -> Calls:
    """Share the work among all workers, and widen a step only as far as one worker's share."""
    share = -(-n_chunks // n_workers)
    lanes = 1 if platform == "cpu" else min(1 << (share - 1).bit_length(), _MOST_LANES)
    slots = max(1, _ROUNDS_PER_CALL // n_rounds)
    return Calls(lanes, slots, min(share, lanes * slots))


def host_threads() -> int:
    """How many experiments can run side by side: one, where processes must keep in step."""
    cpu = jax.default_backend() == "cpu" and jax.process_count() == 1
    return devices.cores() if cpu else 1


def run_trials(
    kernel: Kernel, stream: np.ndarray, start: int, stop: int, n_rounds: int
) -> Iterator[Batch]:
    """Compile now, and iterate over trials `start` to `stop`: batches of sizes and results."""
    workers, processes = devices.workers(), jax.process_count()
    first, end = start // kernel.chunk, -(-stop // kernel.chunk)
    n_workers = int(_from_all(np.int32(len(workers))).sum())
    calls = plan_calls(end - first, n_rounds, jax.default_backend(), n_workers)

    def jobs_from(number: int) -> np.ndarray:
        """A call for each process."""
        numbers = np.arange(number, min(number + processes * calls.chunks, end), dtype=np.int64)
        bounds = np.clip(np.array([[start], [stop]]) - numbers * kernel.chunk, 0, kernel.chunk)
        jobs = np.zeros((processes, calls.slots * calls.lanes, 3), np.uint32)
        jobs[np.divmod(numbers - number, calls.chunks)] = np.column_stack([numbers, *bounds])
        return jobs.reshape(processes, calls.slots, calls.lanes, 3)

    used = workers[: -(-(end - first) // (processes * calls.chunks))]
    example = jobs_from(first)[0]
    runners = for_any_size(lambda k: devices.compile_jobs(k, stream, example, used), kernel)
    return _in_order(runners, map(jobs_from, range(first, end, processes * calls.chunks)))


def _in_order(runners: Sequence[devices.Runner], schedule: Iterable[np.ndarray]) -> Iterator[Batch]:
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
