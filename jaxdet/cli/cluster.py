"""This process among others: joining them, and leaving at a signal or when one is lost."""

import os
import re
import signal
import socket
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import jax

from jaxdet._core import checks


def has_peers() -> bool:
    """Whether this is one task of several in a step of `srun`, all of which run the command."""
    variables = os.environ
    # A shell from `srun --pty` or `salloc` has a step's variables too, but runs commands alone.
    # A step that is started from such a shell inherits its SLURM_PTY_PORT, but not its terminal.
    interactive = "SLURM_PTY_PORT" in variables and _has_terminal()
    tasks = variables.get("SLURM_STEP_NUM_TASKS", variables.get("SLURM_NTASKS", "1"))
    return "SLURM_STEP_NODELIST" in variables and tasks != "1" and not interactive


def _has_terminal() -> bool:
    """Whether the process has a controlling terminal, wherever its streams are redirected."""
    try:
        os.close(os.open(os.ctermid(), os.O_RDONLY))
    except OSError:
        return False
    return True


def join(coordinator: str | None, processes: int | None, process_id: int | None) -> None:
    """Join the cluster that the flags or Slurm describe, if any. It must precede all JAX work."""
    slurm = has_peers()
    flags = {"--coordinator": coordinator, "--processes": processes, "--process-id": process_id}
    absent = [flag for flag, value in flags.items() if value is None]
    if not slurm and len(absent) == len(flags):
        return
    if not slurm and absent:
        raise ValueError(f"{absent[0]} is missing; give all of {', '.join(flags)}, or run by srun")
    if coordinator is not None:
        address = re.fullmatch(r"\S+:(\d+)", coordinator)
        if not address or not 0 < int(address[1]) < 2**16:
            raise ValueError(f"coordinator is {coordinator!r}; give HOST:PORT of process 0")
    if processes is not None and process_id is not None:
        checks.integer(
            "process_id", process_id, 0, checks.integer("processes", processes, 1, 2**20) - 1
        )
    # This service would swallow SIGTERM, for a program that polls it.
    jax.config.update("jax_enable_preemption_service", False)
    # Left to itself, the coordinator would listen on every interface.
    jax.distributed.initialize(
        coordinator, processes, process_id, coordinator_bind_address=coordinator
    )


@contextmanager
def leaving_on_failure() -> Iterator[None]:
    """End the process if a collective fails. At a normal exit JAX would wait for the lost peer."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if jax.process_count() == 1 or (isinstance(error, ValueError) and "Gloo" not in str(error)):
            raise
        reason = ascii(" ".join(str(error).split()))[1:-1]
        print(f"jaxdet: the cluster has stopped: {reason}", file=sys.stderr, flush=True)
        os._exit(1)


@contextmanager
def quiet_collectives() -> Iterator[None]:
    """Drop the greetings that Gloo prints on standard output, where they would spoil JSON."""
    if jax.process_count() == 1:
        yield
        return
    with open(os.devnull, "wb") as nowhere, open(os.dup(1), "wb") as output:
        os.dup2(nowhere.fileno(), 1)
        try:
            yield
        finally:
            os.dup2(output.fileno(), 1)


@contextmanager
def exiting_at_signals(save: Callable[[], None]) -> Iterator[None]:
    """At SIGTERM, or a cluster's Ctrl-C, call `save` and exit with 128 plus the signal's number.

    Python's handlers wait for the main thread, which a collective whose peer has gone can hold
    for minutes. So a thread listens, and skips the exit handlers, where JAX waits for peers too.
    """
    if threading.current_thread() is not threading.main_thread():
        yield  # signals are the business of the program that started this thread
        return

    signals = [signal.SIGTERM, *([signal.SIGINT] if jax.process_count() > 1 else [])]

    def listen() -> None:
        while number := reader.recv(1):
            if number[0] in signals:
                try:
                    save()
                except (OSError, ValueError) as error:
                    print(f"jaxdet: could not save: {error}", file=sys.stderr, flush=True)
                finally:
                    os._exit(128 + number[0])

    reader, writer = socket.socketpair()
    writer.setblocking(False)
    listener = threading.Thread(target=listen, daemon=True)
    listener.start()
    wakeup = signal.set_wakeup_fd(writer.fileno())
    handlers = {number: signal.signal(number, lambda *_: None) for number in signals}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        signal.set_wakeup_fd(wakeup)
        writer.close()
        listener.join()
        reader.close()
