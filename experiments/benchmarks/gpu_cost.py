"""What our programs would ask of an A100, from XLA's GPU compiler. It needs no GPU.

The figures are counts, and never times. The exit status is 1 if one is over its limit.
"""

import argparse
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
from jax import Array
from jax.experimental import topologies

import jaxdet as jd
from experiments import trained
from experiments.benchmarks.tables import print_table

Program = Callable[[Array, jd.Scenario], Any]

MOST_MEGABYTES = 2048

_A100 = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "device_memory_size": 85_100_068_864,
    "memory_bandwidth": 2_039_000_000_000,
    "l2_cache_size": 40 * 2**20,
    "shared_memory_per_core": 164 * 2**10,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{ major: 8 }",
}
# These name or order buffers, and run nothing.
_BOOKKEEPING = re.compile(
    r"parameter|constant|bitcast|(get-)?tuple(-element)?|opt-barrier|after-all|add-dependency|.*-done"
)
_HEADER = re.compile(r"(?P<entry>ENTRY )?%(?P<name>\S+) .*\{$")
_OPCODE = re.compile(r"[\])}] ([a-z][a-z-]*)\(")  # it follows the result's shape
_CALLEES = re.compile(r"\b(?:body|to_apply|(?:true|false|branch)_computations?)=(\{.*?\}|\S+)")
_PASSES = re.compile(r'"known_trip_count":\{"n":"(\d+)"')


class Work(NamedTuple):
    """What the host does to run a program.

    Attributes:
        launches: Kernels and copies. An open loop counts as one pass, and a branch as its dearest.
        open_loops: Entries into a loop of unknown length, whose every pass waits for the host.
    """

    launches: int
    open_loops: int


def count_work(hlo: str) -> Work:
    """The work of a compiled module, from its text."""
    computations: dict[str, list[str]] = {}
    instructions: list[str] = []
    for line in hlo.splitlines():
        if header := _HEADER.match(line):
            instructions = computations["ENTRY" if header["entry"] else header["name"]] = []
        elif line.startswith(" "):
            instructions.append(line.partition(" = ")[2])

    @cache
    def of_computation(name: str) -> Work:
        parts = [*map(of_instruction, computations[name])]
        return Work(sum(part.launches for part in parts), sum(part.open_loops for part in parts))

    def of_instruction(text: str) -> Work:
        opcode = _OPCODE.search(text)
        if opcode is None or _BOOKKEEPING.fullmatch(opcode[1]):
            return Work(0, 0)
        if opcode[1] not in ("call", "conditional", "while"):
            return Work(1, 0)
        callees = re.findall(r"%([\w.-]+)", " ".join(_CALLEES.findall(text)))
        inner = max(map(of_computation, callees))
        if opcode[1] != "while":
            return inner
        if passes := _PASSES.search(text):
            return Work(*(int(passes[1]) * count for count in inner))
        return Work(inner.launches, inner.open_loops + 1)

    return of_computation("ENTRY")


def compile_for_a100(program: Program, scenario: jd.Scenario) -> jax.stages.Compiled:
    """The program as XLA would run it there, with the key and the scenario as its arguments."""
    figures = " ".join(f"{name}: {value}" for name, value in _A100.items())
    card = 'platform_name: "CUDA" device_description_str: "NVIDIA A100"'
    topology = topologies.get_topology_desc(
        platform="cuda", topology="1x1x1", target_config=f"gpu_device_info {{ {figures} }} {card}"
    )
    sharding = jax.sharding.SingleDeviceSharding(topology.devices[0])
    arguments = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=sharding),
        jax.eval_shape(lambda: (jax.random.key(0), scenario)),
    )
    # The engine asks for the backend while it is traced, to choose the size of its chunks.
    with mock.patch.object(jax, "default_backend", return_value="gpu"):
        return jax.jit(program).lower(*arguments).compile()


class Case(NamedTuple):
    """A program, and the most that it may ask for. None is no limit."""

    label: str
    program: Program
    scenario: jd.Scenario
    launches: int | None = None
    open_loops: int | None = None


def _pd(detector: Any, trials: int, rounds: int = 1) -> Program:
    return lambda key, scenario: (
        jd.estimate_rates(key, detector, scenario, trials=trials, warmup=rounds - 1).pd
    )


def _slopes(program: Program) -> Program:
    """Its gradient in the thresholds."""

    def slopes(key: Array, scenario: jd.Scenario) -> Array:
        def at(thresholds: Array) -> Array:
            network = replace(scenario.network, thresholds=thresholds)
            return program(key, replace(scenario, network=network))

        return jax.grad(at)(scenario.network.thresholds)

    return slopes


def _run_lengths(key: Array, scenario: jd.Scenario) -> Array:
    return jd.run_lengths(key, jd.Cusum(1e3), scenario, trials=20_000, limit=500, change=50)


def _own_vmap(key: Array, scenario: jd.Scenario) -> Array:
    def detected(key: Array) -> Array:
        reports = jd.sample_reports(key, scenario, np.ones(1, bool))
        return jd.detect(jd.LMPTRS(0.05), scenario.network, reports).detected

    return jax.vmap(detected)(jax.random.split(key, 100_000)).mean()


def _training(key: Array, truth: jd.Scenario) -> Array:
    policy, detector = trained.untrained(key, truth.network), trained.cases(120)["ELMPTRS"][0]

    def pf(layers: Any) -> Array:
        attacked = replace(truth, attack=policy._replace(layers=layers))
        figure = partial(trained.figures, detector, truth.network)
        return jd.estimate_mean(key, figure, attacked, trials=2000, rounds=40).value["pf"]

    return jax.grad(pf)(policy.layers)


def cases() -> dict[str, Case]:
    """Every case, by its name for `--only`."""
    exact = jd.paper_scenario()
    random = replace(exact, placement="random")
    network = jd.Network([0.8, 1.4, 1.4], 280, signal_var=5.0, folded=True, keyed=True)
    keyed = jd.Scenario(network, 0.05, exact.attack)
    network = replace(exact.network, n_sensors=900, noise_var=np.linspace(0.5, 1.5, 900))
    unequal = replace(random, network=network)
    watchful = replace(exact, attack=jd.Watchful(exact.attack))
    lmptrs, certified = jd.LMPTRS(0.05), _pd(jd.Certified(0.05), 400_000)
    found = {
        "LMPTRS": Case("LMPTRS, 400,000 trials", _pd(lmptrs, 400_000), random, 300, 0),
        "LMPTRS-gradient": Case("its gradient", _slopes(_pd(lmptrs, 400_000)), random, 500, 0),
        "GLRTRS": Case("GLRTRS, 400,000 trials", _pd(jd.GLRTRS(0.05), 400_000), random, 700, 2),
        "ELMPTRS": Case(
            "ELMPTRS, 20,000 trials of 30 rounds",
            _pd(jd.ELMPTRS(0.05, fraction=0.3), 20_000, 30),
            exact,
            1500,
            0,
        ),
        "Reputation-gradient": Case(
            "Reputation's gradient, 2,000 trials of 30 rounds",
            _slopes(_pd(jd.Reputation(0.05), 2000, 30)),
            exact,
            2500,
            1,
        ),
        "Cusum": Case("Cusum's `run_lengths`, 20,000 trials", _run_lengths, keyed, 300, 1),
        # Its certificate is worked out on the host, so its scenario cannot be an argument.
        "Certified": Case(
            "Certified, 400,000 trials", lambda key, _: certified(key, keyed), keyed, 300, 0
        ),
        "vmap": Case("a user's own `vmap`, exact placement", _own_vmap, exact, 100, 0),
        "trained": Case(
            "the gradient in a trained attacker, 2,000 trials of 40 rounds",
            _training,
            trained.cases(120)["ELMPTRS"][1],
        ),
        "EfficientScore": Case(
            "EfficientScore, 900 unequal sensors, 50,000 trials",
            _pd(jd.EfficientScore(0.05), 50_000),
            unequal,
        ),
    }
    # Launches grow with the trials, so only the memory of these has a limit.
    for name, label, program, scenario in (
        ("counts", "1e9 trials, as counts", _pd(lmptrs, 10**9), random),
        ("sensors", "1e8 trials, 900 unequal sensors", _pd(lmptrs, 10**8), unequal),
        ("memory", "1e8 trials of 10 rounds, `Watchful`", _pd(lmptrs, 10**8, 10), watchful),
    ):
        found[name] = Case(f"LMPTRS, {label}", program, scenario)
        found[f"{name}-gradient"] = Case(f"the gradient at {label}", _slopes(program), scenario)
    return found


def judge(case: Case, work: Work, megabytes: int) -> tuple[list[str], bool]:
    """A case's row of the table, and whether it keeps to its limits."""
    limits = case.launches, case.open_loops, MOST_MEGABYTES
    cells, kept = [case.label], True
    for count, limit in zip((*work, megabytes), limits, strict=True):
        over = limit is not None and count > limit
        cells += [f"**{count:,}**" if over else f"{count:,}", "" if limit is None else f"{limit:,}"]
        kept &= not over
    return cells, kept


def main() -> None:
    # Arrays stay on the CPU: the card is only described to the compiler.
    jax.config.update("jax_platforms", "cpu")
    known, missed = cases(), []
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(known), default=list(known))
    names = parser.parse_args().only

    def rows() -> Iterator[list[str]]:
        for name in names:
            case = known[name]
            compiled = compile_for_a100(case.program, case.scenario)
            megabytes = compiled.memory_analysis().temp_size_in_bytes // 2**20
            cells, kept = judge(case, count_work(compiled.as_text()), megabytes)
            if not kept:
                missed.append(name)
            yield cells

    print(f"Compiled for an A100 by JAX {jax.__version__}; counts, not times")
    headings = ["case", "launches", "at most", "open loops", "at most", "scratch, MB", "at most"]
    print_table(headings, rows())
    if missed:
        raise SystemExit(f"over a limit: {', '.join(missed)}")


if __name__ == "__main__":
    main()
