"""The rows of `jaxdet compare`: a detector, a scenario and the rounds for each."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jaxdet as jd
from jaxdet._core import checks
from jaxdet.cli.catalogue import DETECTORS, KEYED, WITHOUT_REFERENCES, detector_name
from jaxdet.cli.commands import Compare
from jaxdet.cli.over import flag_of
from jaxdet.cli.scenario_flags import ScenarioFlags
from jaxdet.model.scenario import MAX_ROUNDS
from jaxdet.montecarlo.sweep import sweep_cases

Point = dict[str, Any]


class Case(NamedTuple):
    """One row of the table. Under an attack other than flips, its point's `flip_prob` is None."""

    name: str
    point: Point
    detector: Any
    scenario: jd.Scenario
    rounds: int


def scenario_at(flags: ScenarioFlags, point: Point) -> jd.Scenario:
    """The scenario, as if the flags that `point` names had been given with its values."""
    changes = {flag: value for name, value in point.items() if (flag := flag_of(name))}
    return replace(flags, **changes).scenario(placement="exact")


class _UnsuitedError(ValueError):
    """A detector refuses a network."""


def chosen_detectors(
    flags: ScenarioFlags, args: Compare, points: list[Point]
) -> tuple[list[str], list[str]]:
    """The names, and a note on each that `all` leaves out of a keyed network."""
    if args.detector != "all":
        return list(dict.fromkeys(map(detector_name, args.detector.split(",")))), []
    scenarios = [scenario_at(flags, point) for point in points]
    if not all(scenario.network.keyed for scenario in scenarios):
        return [name for name in DETECTORS if name not in KEYED], []
    names, left_out = [], {}
    for name in DETECTORS:
        try:
            for scenario in scenarios:
                _detector(name, args, scenario)
            names.append(name)
        except _UnsuitedError as error:
            left_out[name] = error.__cause__
    if not names:
        raise ValueError(str(left_out["LRT"]))
    return names, [f"Left out {name}: {reason}" for name, reason in left_out.items()]


def all_cases(
    flags: ScenarioFlags, args: Compare, names: list[str], points: list[Point]
) -> list[Case]:
    """Each detector at each point, by detector, all checked before any is run."""
    by_point = [_cases_at(flags, args, names, point) for point in points]
    return [case for cases in zip(*by_point, strict=True) for case in cases]


def _cases_at(flags: ScenarioFlags, args: Compare, names: list[str], point: Point) -> list[Case]:
    scenario = scenario_at(flags, point)
    fields = {name: [value] for name, value in point.items() if not flag_of(name)}
    rounds = checks.integer("rounds", fields.pop("rounds", [args.rounds])[0], 1, MAX_ROUNDS)
    makers = {name: partial(_detector, name, args) for name in names}
    if fields:
        made = [(case.detector, case.scenario) for case in sweep_cases(makers, scenario, fields)]
    else:
        made = [(make(scenario), scenario) for make in makers.values()]
    return [
        Case(name, point, detector, _seen_by(name, truth), rounds)
        for name, (detector, truth) in zip(names, made, strict=True)
    ]


def _seen_by(name: str, scenario: jd.Scenario) -> jd.Scenario:
    if name not in WITHOUT_REFERENCES:
        return scenario
    # As in the paper, they get every sensor.
    return replace(scenario, network=replace(scenario.network, n_reference=0))


def _detector(name: str, args: Compare, scenario: jd.Scenario) -> Any:
    scenario = _seen_by(name, scenario)
    detector = DETECTORS[name](args, scenario)
    try:
        detector.init(scenario.network)
    except ValueError as error:
        raise _UnsuitedError(f"{error} (--detector chooses which are run)") from error
    return detector
