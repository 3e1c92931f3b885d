"""The results of `jaxdet compare` so far, kept in a file so that a rerun goes on from them."""

import threading
import time
from pathlib import Path
from typing import Any

from jaxdet.cli import cluster
from jaxdet.files.documents import naming, read_document, write_atomically
from jaxdet.files.simulations import parse_simulations, simulations_text
from jaxdet.montecarlo.results import Simulation

_SECONDS_BETWEEN_WRITES = 1.0


class Checkpoint:
    """A result for each case that has begun, by its number. Without a path, nothing is kept."""

    def __init__(self, path: Path | None, settings: dict[str, Any]) -> None:
        self.path, self.settings, self.written = path, settings, -float("inf")
        self.results: dict[int, Simulation] = {}
        self.lock = threading.RLock()
        if path is None:
            return
        with naming(path):
            found = cluster.is_first() and path.exists()
            # Only the first process need see the file, and all must go on from the same place.
            text = cluster.broadcast(read_document(path) + "\n" if found else "")
            if not text:
                return
            results, stored = parse_simulations(text)
            begun = stored.pop("begun", list(range(len(results))))
            numbers = isinstance(begun, list) and all(type(case) is int for case in begun)
            if not numbers or not len(begun) == len(set(begun)) == len(results):
                raise ValueError("its list of cases is damaged; give --checkpoint another file")
            self.results = dict(zip(begun, results, strict=True))
            # A setting that the file's release did not have cannot tell experiments apart.
            names = "over", "scenario", *stored
            changed = [name for name in names if stored.get(name) != settings.get(name)]
            if changed:
                raise ValueError(
                    f"this checkpoint is of another experiment, with another {changed[0]}; "
                    "rerun with its flags, or give --checkpoint another file"
                )

    def update(self, case: int, result: Simulation) -> None:
        """Note a case's progress, and write it unless that was just done."""
        with self.lock:
            self.results[case] = result
            if time.monotonic() - self.written > _SECONDS_BETWEEN_WRITES:
                self.write()

    def write(self) -> None:
        """Write all progress now."""
        with self.lock:
            if self.path is None or not self.results or not cluster.is_first():
                return
            begun = sorted(self.results)
            gaps = {} if begun == list(range(len(begun))) else {"begun": begun}
            results = [self.results[case] for case in begun]
            write_atomically(self.path, simulations_text(results, **self.settings, **gaps))
            self.written = time.monotonic()
