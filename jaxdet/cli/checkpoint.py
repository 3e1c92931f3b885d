"""The results of `jaxdet compare` so far, kept in a file so that a rerun goes on from them."""

import time
from pathlib import Path
from typing import Any

from jaxdet.cli import cluster
from jaxdet.files.documents import naming, read_document
from jaxdet.files.output import write_atomically
from jaxdet.files.simulations import parse_simulations, simulations_text
from jaxdet.simulation.results import Simulation

_SECONDS_BETWEEN_WRITES = 1.0


class Checkpoint:
    """A result for each case that has begun, in order. Without a path, nothing is kept."""

    def __init__(self, path: Path | None, settings: dict[str, Any]) -> None:
        self.path, self.settings, self.written = path, settings, -float("inf")
        self.results: list[Simulation] = []
        if path is None:
            return
        with naming(path):
            found = cluster.is_first() and path.exists()
            # Only the first process need see the file, and all must go on from the same place.
            text = cluster.broadcast(read_document(path) + "\n" if found else "")
            if not text:
                return
            self.results, stored = parse_simulations(text)
            # A setting that the file's release did not have cannot tell experiments apart.
            changed = [
                name for name in ["scenario", *stored] if stored.get(name) != settings.get(name)
            ]
            if changed:
                raise ValueError(
                    f"this checkpoint is of another experiment, with another {changed[0]}; "
                    "rerun with its flags, or give --checkpoint another file"
                )

    def result(self, case: int) -> Simulation | None:
        """Where a case had got to."""
        return self.results[case] if case < len(self.results) else None

    def update(self, case: int, result: Simulation) -> None:
        """Note a case's progress, and write it unless that was just done."""
        self.results[case : case + 1] = [result]
        if time.monotonic() - self.written > _SECONDS_BETWEEN_WRITES:
            self.write()

    def write(self) -> None:
        """Write all progress now."""
        if self.path is not None and self.results and cluster.is_first():
            write_atomically(self.path, simulations_text(self.results, **self.settings))
            self.written = time.monotonic()
