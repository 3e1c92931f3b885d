"""Joining other processes through `jax.distributed`."""

import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxdet._core import checks
from jaxdet.cli.slurm import has_peers
from jaxdet.cli.text import printable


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


def is_first() -> bool:
    """Whether this is the process that prints and writes."""
    return jax.process_index() == 0


def broadcast(text: str) -> str:
    """The first process's text, in every process."""
    if jax.process_count() == 1:
        return text
    data = np.frombuffer(text.encode(), np.uint8)
    with quiet_collectives():
        size = int(multihost_utils.broadcast_one_to_all(np.int32(data.size)))
        data = multihost_utils.broadcast_one_to_all(np.resize(data, size + 1).astype(np.int32))
    return np.asarray(data, np.uint8)[:size].tobytes().decode()


@contextmanager
def leaving_on_failure() -> Iterator[None]:
    """End the process if a collective fails. At a normal exit JAX would wait for the lost peer."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if jax.process_count() == 1 or (isinstance(error, ValueError) and "Gloo" not in str(error)):
            raise
        reason = printable(" ".join(str(error).split()))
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
