"""Runs the cases of `jaxdet compare` on the cores, and keeps their progress."""

import gc
import signal
import threading
from collections.abc import Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor, as_completed
from contextlib import contextmanager, suppress
from functools import partial

import jax

from jaxdet.cli import cluster, terminal
from jaxdet.cli.cases import Case
from jaxdet.cli.checkpoint import Checkpoint
from jaxdet.cli.signals import exiting_on
from jaxdet.montecarlo.host import host_threads
from jaxdet.montecarlo.progress import progress_bar
from jaxdet.montecarlo.results import Simulation
from jaxdet.montecarlo.simulate import simulate

_MOST_THREADS = 4  # tracing holds Python's lock, so more would only wait for it


@contextmanager
def _collecting_seldom() -> Iterator[None]:
    """Tracing makes many objects and little garbage, and each collection halts every thread."""
    limits = gc.get_threshold()
    gc.set_threshold(100_000)
    try:
        yield
    finally:
        gc.set_threshold(*limits)


@_collecting_seldom()
def run_cases(
    key: jax.Array, cases: list[Case], kept: Checkpoint, trials: int, width: float | None
) -> list[Simulation]:
    """Each case's result. A thread takes all the cases of a detector, which share compiled code.

    So nothing is compiled twice, and one detector compiles while another is traced or run.
    """
    results: dict[int, Simulation] = {}
    shown, stopping = [0] * len(cases), threading.Event()
    showing = progress_bar(terminal.is_watched(), "compare", len(cases) * trials, "trial")

    def show(index: int, done: int) -> None:
        bar.advance(done - shown[index])
        shown[index] = done

    def progress(index: int, result: Simulation) -> None:
        kept.update(index, result)
        show(index, result.trials)
        if stopping.is_set():
            raise CancelledError

    def run(name: str) -> None:
        with suppress(CancelledError):
            for index, case in enumerate(cases):
                if case.name == name and not stopping.is_set():
                    results[index] = simulate(
                        jax.random.fold_in(key, index),
                        case.detector,
                        case.scenario,
                        trials=trials,
                        warmup=case.rounds - 1,
                        width=width,
                        progress=partial(progress, index),
                        resume=kept.results.get(index),
                    )
                    show(index, trials)

    def save() -> None:
        kept.lock.acquire()  # for good: no other write may be under way when the process ends
        kept.write()

    names = list(dict.fromkeys(case.name for case in cases))
    threads = min(host_threads(), len(names), _MOST_THREADS)
    signals = [signal.SIGTERM, *([signal.SIGINT] if jax.process_count() > 1 else [])]
    with (
        exiting_on(signals, save),
        cluster.leaving_on_failure(),
        showing as bar,
        cluster.quiet_collectives(),
    ):
        try:
            if threads == 1:
                for name in names:
                    run(name)
            else:
                with ThreadPoolExecutor(threads) as pool:
                    try:  # the catalogue ends with the slowest detectors, so they start first
                        for done in as_completed([pool.submit(run, n) for n in reversed(names)]):
                            done.result()
                    finally:
                        stopping.set()
        finally:
            kept.write()
    return [results[index] for index in range(len(cases))]
