"""The flags that several subcommands share, and the scenario that they describe."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import jax
import numpy as np
from jax import Array
from typer import Option

import jaxdet as jd
from jaxdet import checks
from jaxdet.design.paper import best_thresholds

ScenarioFile = Annotated[
    Path | None, Option("--scenario", help="A TOML scenario file. Flags override it.")
]
Bits = Annotated[
    int | None, Option(help="Bits per report, with the best attack-free thresholds.  [default: 2]")
]
Sensors = Annotated[
    int | None,
    Option("--sensors", "--n-sensors", help="Sensors, references included.  [default: 280]"),
]
References = Annotated[
    int | None, Option("--references", "--n-reference", help="Reference sensors.  [default: 80]")
]
Sparsity = Annotated[float | None, Option(help="The signal's sparsity, p.  [default: 0.05]")]
Fraction = Annotated[float | None, Option(help="The share of Byzantines.  [default: 0.3]")]
FlipProb = Annotated[float | None, Option(help="How often they flip, P_A.  [default: 0.5]")]
Spare = Annotated[
    bool | None,
    Option("--spare-references/--no-spare-references", help="Byzantine references stay honest."),
]
Placement = Annotated[
    str | None, Option(help="random or exact.  [default: exact in compare, else random]")
]
Pfa = Annotated[float, Option(help="The false-alarm rate asked for.")]
Trials = Annotated[int, Option(help="Trials under each hypothesis.")]
Rounds = Annotated[int, Option(help="Rounds per trial; the last is reported.")]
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


def base_scenario(path: Path | None, placement: str = "random") -> jd.Scenario:
    """The scenario in a file, or else the paper's."""
    return jd.load_scenario(path) if path else replace(jd.paper_scenario(), placement=placement)


def overridden(
    scenario: jd.Scenario,
    *,
    bits: int | None = None,
    sensors: int | None = None,
    references: int | None = None,
    sparsity: float | None = None,
    fraction: float | None = None,
    flip_prob: float | None = None,
    spare_references: bool | None = None,
    placement: str | None = None,
) -> jd.Scenario:
    """A scenario, changed by the flags that were set."""
    network, changes = scenario.network, given(n_sensors=sensors, n_reference=references)
    if bits is not None:
        deviation = np.sqrt(np.asarray(network.noise_var))
        changes["thresholds"] = np.multiply.outer(deviation, best_thresholds(bits, network.folded))
    attack: Any = scenario.attack
    if attack is None and given(a=fraction, b=flip_prob, c=spare_references):
        attack = jd.paper_scenario().attack
    if flip_prob is not None:
        attack = jd.FlipAttack(attack.fraction, flip_prob, spare_references=attack.spare_references)
    if attack is not None:
        attack = replace(attack, **given(fraction=fraction, spare_references=spare_references))
    network = replace(network, **changes)
    return replace(
        scenario, network=network, attack=attack, **given(sparsity=sparsity, placement=placement)
    )
