"""The flags that several subcommands share, and the scenario that they describe."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import jax
from jax import Array
from typer import Option

import jaxdet as jd
from jaxdet import checks

Bits = Annotated[int | None, Option(help="Bits per report.  [default: 2]")]
Sensors = Annotated[
    int | None,
    Option("--sensors", "--n-sensors", help="Sensors, references included.  [default: 280]"),
]
References = Annotated[
    int | None, Option("--references", "--n-reference", help="Reference sensors.  [default: 80]")
]
Sparsity = Annotated[float | None, Option(help="The signal's sparsity, p.  [default: 0.05]")]
Fraction = Annotated[float | None, Option(help="The share of Byzantines.  [default: 0.3]")]
Pfa = Annotated[float, Option(help="The false-alarm rate asked for.")]
Trials = Annotated[int, Option(help="Trials under each hypothesis.")]
Seed = Annotated[int, Option(help="The random seed.")]
Tolerance = Annotated[float, Option(help="The tolerance of the enhanced detectors' filter.")]
Out = Annotated[Path, Option(help="The folder for the results.")]
Json = Annotated[bool, Option("--json", help="Print JSON in place of the table.")]


def seed_key(seed: int) -> Array:
    """The key of a seed. Larger seeds than these would wrap round to the same keys."""
    return jax.random.key(checks.integer("seed", seed, 0, 2**32 - 1))


def given(**values: Any) -> dict[str, Any]:
    """The flags that the user set."""
    return {name: value for name, value in values.items() if value is not None}


def build_scenario(
    bits: int | None,
    sensors: int | None,
    references: int | None,
    sparsity: float | None,
    fraction: float | None,
) -> jd.Scenario:
    """The paper's setting, changed by the flags."""
    scenario: Any = jd.paper_scenario(**given(bits=bits))
    network = replace(scenario.network, **given(n_sensors=sensors, n_reference=references))
    attack = replace(scenario.attack, **given(fraction=fraction))
    return replace(scenario, network=network, attack=attack, **given(sparsity=sparsity))
