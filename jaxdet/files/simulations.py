"""Saved simulations, as JSON. A checkpoint is the same file with several of them."""

import json
import os
import threading
import time
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxdet._core import checks
from jaxdet.files.documents import (
    FORMAT_VERSION,
    check_version,
    naming,
    read_document,
    write_atomically,
)
from jaxdet.montecarlo.origins import Origin
from jaxdet.montecarlo.results import Simulation, Weighting, origin_of

_SECONDS_BETWEEN_WRITES = 1.0


def save_simulation(path: str | os.PathLike, result: Simulation) -> None:
    """Write a result as JSON, in one step, to merge or resume it in another process.

    Examples:
        >>> import tempfile, jax, jaxdet as jd
        >>> network = jd.Network([-1.0, 0.0, 1.0], n_sensors=40, n_reference=10, signal_var=5.0)
        >>> scenario = jd.Scenario(network, 0.2, jd.FlipAttack(0.3, 0.5))
        >>> case = jax.random.key(0), jd.LMPTRS(0.05), scenario
        >>> result = jd.simulate(*case, trials=10_000)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     jd.save_simulation(f"{folder}/run.json", result)
        ...     print(jd.load_simulation(f"{folder}/run.json").pd == result.pd)
        True
    """
    write_atomically(Path(path), simulations_text([result]))


def load_simulation(path: str | os.PathLike) -> Simulation:
    """Read what `save_simulation` wrote.

    Examples:
        >>> import tempfile, jax, jaxdet as jd
        >>> network = jd.Network([-1.0, 0.0, 1.0], n_sensors=40, n_reference=10, signal_var=5.0)
        >>> scenario = jd.Scenario(network, 0.2, jd.FlipAttack(0.3, 0.5))
        >>> case = jax.random.key(0), jd.LMPTRS(0.05), scenario
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     jd.save_simulation(f"{folder}/run.json", jd.simulate(*case, trials=10_000))
        ...     earlier = jd.load_simulation(f"{folder}/run.json")
        >>> jd.simulate(*case, trials=30_000, resume=earlier).trials
        30000
    """
    with naming(path):
        results = parse_simulations(read_document(path))[0]
        if len(results) != 1:
            raise ValueError(f"it holds {len(results)} results; give a file from save_simulation")
        return results[0]


class Checkpoint(dict[int, Simulation]):
    """A `resume` for `sweep` that lives in a file. Close it, to write what came last.

    Only the first of several processes need see the file. Without a path, nothing is kept.
    """

    def __init__(self, path: Path | None, settings: dict[str, Any]) -> None:
        """Read the file if there is one, and refuse it if other `settings` made it."""
        self._path = path if jax.process_index() == 0 else None
        self._settings, self._written, self._lock = settings, -float("inf"), threading.RLock()
        if path is None:
            return
        with naming(path):
            text = _of_first(read_document(path) + "\n" if self._path and path.exists() else "")
            if not text:
                return
            results, stored = parse_simulations(text)
            begun = stored.pop("begun", list(range(len(results))))
            numbers = isinstance(begun, list) and all(type(row) is int for row in begun)
            if not numbers or not len(begun) == len(set(begun)) == len(results):
                raise ValueError("its list of cases is damaged; give --checkpoint another file")
            self.update(zip(begun, results, strict=True))
            # A setting that the file's release did not have cannot tell experiments apart.
            for name in ("over", "scenario", *stored):
                if stored.get(name) != settings.get(name):
                    raise ValueError(
                        f"this checkpoint is of another experiment, with another {name}; "
                        "rerun with its flags, or give --checkpoint another file"
                    )

    def __setitem__(self, row: int, result: Simulation) -> None:
        with self._lock:
            super().__setitem__(row, result)
            if time.monotonic() - self._written > _SECONDS_BETWEEN_WRITES:
                self._write()

    def close(self) -> None:
        """Write now and never again, so that the process may end at any moment."""
        with self._lock:
            self._write()
            self._path = None

    def _write(self) -> None:
        if self._path and (begun := sorted(self)):
            gaps = {} if begun == list(range(len(begun))) else {"begun": begun}
            text = simulations_text([self[row] for row in begun], **self._settings, **gaps)
            write_atomically(self._path, text)
            self._written = time.monotonic()


def _of_first(text: str) -> str:
    """The first process's text in every process, since all must go on from the same place."""
    if jax.process_count() == 1:
        return text
    from jax.experimental.multihost_utils import broadcast_one_to_all  # slow to import

    data = np.frombuffer(text.encode(), np.uint8)
    size = int(broadcast_one_to_all(np.int32(data.size)))
    data = broadcast_one_to_all(np.resize(data, size + 1).astype(np.int32))
    return np.asarray(data, np.uint8)[:size].tobytes().decode()


def simulations_text(results: Sequence[Simulation], **settings: Any) -> str:
    """The file for some results, and the settings that made them."""
    records = list(map(_record, results))
    document = {"format_version": FORMAT_VERSION, "version": version("jaxdet")}
    document |= {"settings": settings, "simulations": records}
    return json.dumps(document, default=lambda array: array.tolist()) + "\n"


def parse_simulations(text: str) -> tuple[list[Simulation], dict[str, Any]]:
    """Undo `simulations_text`."""
    try:
        document = json.loads(text)
        check_version(document["format_version"])
        return list(map(_simulation, document["simulations"])), dict(document["settings"])
    except (json.JSONDecodeError, KeyError, TypeError, AttributeError, OverflowError):
        raise ValueError("it is no saved simulation, or is damaged; name another file") from None


def _record(result: Simulation) -> dict[str, Any]:
    origin, weighting = origin_of("result", result), result.weighting
    return {
        "trials": result.trials,
        "false_alarms": result.false_alarms,
        "detections": result.detections,
        "prior": result.prior,
        **origin._asdict(),
        "weighting": weighting and weighting._asdict(),
    }


def _simulation(record: dict[str, Any]) -> Simulation:
    trials = checks.integer("trials", record["trials"], 1, 2**63 - 1)
    counts = np.array([record["false_alarms"], record["detections"]], np.int64)
    checks.require("counts", counts, lambda c: (c >= 0) & (c <= trials), "the file is damaged")
    chunk = checks.integer("chunk", record["chunk"], 1, 2**24)
    later = [record.get(name) for name in ("loose_digest", "traced_by")]  # not in every release
    origin = Origin(record["experiment"], tuple(record["streams"]), chunk, *later)
    texts = origin.experiment, *origin.streams, *(text for text in later if text is not None)
    if not all(isinstance(text, str) for text in texts):
        raise TypeError("digests and streams are text")
    weighting = record["weighting"]
    if weighting is not None:
        weighting = Weighting(**{name: np.reshape(pair, 2) for name, pair in weighting.items()})
        checks.require("weighting", weighting, np.isfinite, "the file is damaged")
    checks.probability("prior", record["prior"])
    return Simulation(
        trials, counts[0], counts[1], float(record["prior"]), origin=origin, weighting=weighting
    )
