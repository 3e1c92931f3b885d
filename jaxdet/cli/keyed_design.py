"""Where `jaxdet design` starts from in a keyed network, and what its flags then default to."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

import jaxdet as jd
from jaxdet._core.capabilities import is_symmetric
from jaxdet.cli.commands import Design
from jaxdet.cli.scenario_flags import ScenarioFlags
from jaxdet.design.spaces import ThresholdSpace
from jaxdet.detectors.certified import MAX_SENSORS


def design_start(flags: ScenarioFlags, args: Design) -> tuple[jd.Scenario, Design]:
    """The scenario and the flags. If keyed, its narrowest words are emptied so that Certified runs.

    Only `--keyed` itself folds and drops references: a keyed file has made those choices.
    """
    scenario = (
        replace(flags, references=flags.references or 0) if flags.keyed else flags
    ).scenario()
    network, folded = scenario.network, args.folded
    if not network.keyed:
        return scenario, args
    if flags.keyed and folded is None:
        folded = _sign_says_nothing(network.observation)
    if folded is not None:
        edges = jnp.sort(jnp.abs(network.thresholds)) if folded else network.thresholds
        network = replace(network, thresholds=edges, folded=folded)
    unused = 1 if args.unused is None else args.unused
    space = ThresholdSpace.of(network, None, unused)
    if unused:
        network = space.decode(space.starts(jax.random.key(0), 1)[0], final=True)
    equal = network.equal_sensors and not args.per_sensor
    certifiable = unused and equal and network.n_ordinary <= MAX_SENSORS
    detector = args.detector or ("certified" if certifiable else None)
    return replace(scenario, network=network), replace(args, unused=unused, detector=detector)


def _sign_says_nothing(observation: Any) -> bool:
    return is_symmetric(observation) and float(observation.centre(1.0, jnp.ones(()))) == 0
