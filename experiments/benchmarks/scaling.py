"""How time and memory grow. Each function gives rows of a label and a ratio."""

import subprocess
import sys
import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import jaxdet as jd
from experiments.benchmarks import setting as s
from experiments.benchmarks.estimates import ESTIMATES, value_and_gradient
from experiments.benchmarks.timing import medians
from experiments.benchmarks.work import experiment, ours

# The child of a small process, because a child's peak starts from its parent's.
_MEASURE = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
print(time.perf_counter() - start, peak / (2**20 if sys.platform == "darwin" else 2**10))
"""
_SIMULATE = """
import sys, jax, jaxdet as jd
jd.simulate(jax.random.key(0), jd.LMPTRS(0.05), jd.paper_scenario(), trials=int(sys.argv[1]))
"""


def _ratio(small, large, repeats):
    warm = medians({"small": small, "large": large}, repeats)[0]
    return f"{warm['large'] / warm['small']:.2f}"


class TopWords(NamedTuple):
    """`CountingRule` as a user would write it."""

    k: float

    def init(self, network):
        return ()

    def decide(self, network, state, counts):
        top = counts.words[-1].sum()
        return state, jd.Decision(top, self.k, top >= self.k)


def time_rows(scale, repeats):
    scenario, rules = experiment("LMPT")[1], (jd.CountingRule(14), TopWords(14.0))
    pair = (partial(ours, rule, scenario, None, int(3e7 * scale) + 1) for rule in rules)
    yield "a user's count rule, over the built-in one that does the same", _ratio(*pair, repeats)
    detector, scenario, _ = experiment("LMPTRS")
    simulate = partial(ours, detector, scenario, None, ESTIMATES["LMPTRS"].trials_at(scale))
    value = value_and_gradient("LMPTRS", scale)["value"]
    yield "`estimate_rates`, over `simulate`", _ratio(simulate, value, repeats)
    detector, scenario, _ = experiment("unequal", 10_000)
    network = replace(scenario.network, thresholds=np.tile(s.EDGES, (10_000, 1)))

    def pd(thresholds):
        return jd.predict(
            detector, replace(scenario, network=replace(network, thresholds=thresholds))
        ).pd

    pair = (partial(jax.jit(f), network.thresholds) for f in (pd, jax.grad(pd)))
    yield "gradient of Pd in 10,000 sensors' thresholds, over Pd", _ratio(*pair, 40 * repeats)
    for name, kind, trials in (("LMPTRS", "equal", 3e7), ("unequal", "unequal", 2e5)):
        pair = (partial(ours, *experiment(name, n), int(trials * scale) + 1) for n in (280, 2800))
        yield f"time at 10 times the {kind} sensors", _ratio(*pair, repeats)
    pair = (
        partial(ours, *experiment("ELMPTRS")[:2], n, int(2000 * scale) + 1) for n in (100, 1000)
    )
    yield "time at 10 times the rounds", _ratio(*pair, repeats)


def _measure(*arguments):
    command = [sys.executable, "-c", _MEASURE, sys.executable, *map(str, arguments)]
    return map(float, subprocess.run(command, check=True, capture_output=True).stdout.split())


def memory_rows(scale):
    few, many = int(1e7 * scale), int(1e9 * scale)
    (_, small), (_, large) = (_measure("-c", _SIMULATE, trials) for trials in (few, many))
    yield (
        f"peak memory at {many:.0e} trials, over {few:.0e}",
        f"{large / small:.2f} ({large:.0f} MB)",
    )
    rounds, runs = int(50_000 * scale) + 60, []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "readings.csv")
        np.savetxt(path, np.random.default_rng(0).normal(size=(rounds, 280)), "%.3f", ",")
        text = path.read_text()
        for copies in (1, 10):
            with path.open("w") as file:
                file.writelines([text] * copies)
            runs.append(
                list(_measure("-m", "jaxdet", "detect", path, "--baseline", 50, "--no-cache"))
            )
    time, memory = np.divide(runs[1], runs[0])
    yield f"`jaxdet detect` on 10 times {rounds:,} rounds: time", f"{time:.2f}"
    yield "the same: peak memory", f"{memory:.2f} ({runs[1][1]:.0f} MB)"
