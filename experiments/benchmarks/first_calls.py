"""Eight small first calls, in one fresh process with no cache. They are mostly compiling."""

import json
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from statistics import median
from typing import Any

import jax

import jaxdet as jd
from experiments.benchmarks.release import ROOT, checkout
from experiments.benchmarks.timing import seconds


def calls() -> dict[str, Callable[[], Any]]:
    """In order. Each looks its function up as it runs, so that its imports are timed too."""
    key, detector = jax.random.key(0), jd.LMPTRS(0.05)
    network = jd.Network([-1.0, 0.0, 1.0], n_sensors=40, n_reference=10, signal_var=5.0)
    scenario = jd.Scenario(network, 0.2, jd.FlipAttack(0.3, 0.5))

    def simulate(trials: int) -> Any:
        return jd.simulate(key, detector, scenario, trials=trials).pd

    def estimate(trials: int, thresholds: jax.Array = network.thresholds) -> jax.Array:
        moved = replace(scenario, network=replace(network, thresholds=thresholds))
        return jd.estimate_rates(key, detector, moved, trials=trials).pd

    return {
        "`predict`": lambda: jd.predict(detector, scenario).pd,
        "`simulate`, 10,000 trials": lambda: simulate(10_000),
        "`simulate`, 30,000 trials": lambda: simulate(30_000),
        "`estimate_rates`, 10,000 trials": lambda: estimate(10_000),
        "`estimate_rates`, 30,000 trials": lambda: estimate(30_000),
        "its gradient, 10,000 trials": lambda: jax.grad(estimate, 1)(10_000, network.thresholds),
        "`optimize_thresholds`": lambda: jd.optimize_thresholds(key, network).network,
        "`audit`": lambda: jd.audit(key, detector, scenario, fraction=0.3).pd,
    }


def _times(folder: Path) -> dict[str, float]:
    """Each call's seconds, and their sum, with the package in `folder`."""
    environment = os.environ | {"PYTHONPATH": str(ROOT), "JAX_ENABLE_COMPILATION_CACHE": "false"}
    line = [sys.executable, "-m", __name__]
    times = json.loads(subprocess.check_output(line, cwd=folder, env=environment))
    return times | {"all eight": sum(times.values())}


def _medians(folders: list[Path], repeats: int) -> dict[str, list[float]]:
    """By call, the median in each folder. The folders take turns."""
    packages = [folder / "jaxdet" for folder in folders]
    subprocess.run([sys.executable, "-m", "compileall", "-q", *packages], check=True)
    runs = list(zip(*([*map(_times, folders)] for _ in range(repeats)), strict=True))
    return {name: [median(run[name] for run in own) for own in runs] for name in runs[0][0]}


def first_call_rows(repeats: int) -> Iterator[list[str]]:
    """Each call's seconds."""
    for name, (now,) in _medians([ROOT], repeats).items():
        yield [name, f"{now:.2f}"]


def first_call_rows_against(commit: str, repeats: int) -> Iterator[list[str]]:
    """Each call's seconds now and at that commit, and their ratio."""
    with checkout(commit) as old:
        times = _medians([ROOT, old], repeats)
    for name, (now, then) in times.items():
        yield [name, f"{now:.2f}", f"{then:.2f}", f"{now / then:.2f}"]


if __name__ == "__main__":
    print(json.dumps({name: seconds(call)[0] for name, call in calls().items()}))
