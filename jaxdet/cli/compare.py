"""`jaxdet compare`: every detector under flips of growing strength, or along other settings."""

import gc
import math
import sys
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import fields, replace
from decimal import Decimal
from functools import partial
from typing import Any, get_args

import jax

import jaxdet as jd
from jaxdet._core import checks
from jaxdet._core.capabilities import setting
from jaxdet.cli import cluster, objects, terminal
from jaxdet.cli.commands import CompareCommand, ScenarioOptions
from jaxdet.cli.objects import DETECTORS, ScenarioFlags
from jaxdet.files.documents import check_outputs, csv_text, write_atomically
from jaxdet.files.simulations import Checkpoint
from jaxdet.model.memory import innermost
from jaxdet.model.scenario import MAX_ROUNDS
from jaxdet.montecarlo.origins import loose_digest
from jaxdet.montecarlo.progress import progress_bar
from jaxdet.montecarlo.simulate import MAX_TRIALS
from jaxdet.montecarlo.sweep import Case, Point, run_cases, sweep_cases, sweep_points

FLIP_PROBS = (0.0, 0.1, 0.3, 0.5, 0.7, 1.0)
MAX_POINTS = 10_000
_SHORT = {"n_sensors": "sensors", "n_reference": "references"}
_KINDS = {int: "whole numbers", float: "numbers", bool: "true or false"}
# The type of each flag that --over may name. It is declared as `kind | None`.
_FLAGS = {f.name: get_args(f.type)[0] for f in fields(ScenarioOptions) if f.name != "scenario_file"}

Row = dict[str, Any]


def compare(flags: ScenarioFlags, args: CompareCommand) -> None:
    """Simulate every detector at every point, then write and print."""
    over = parse_over(args.over or [], args.grid)
    if "flip_prob" in over and args.flip_prob is not None:
        raise ValueError("over has flip_prob, and so has --flip-prob; leave out one of them")
    cluster.join(args.coordinator, args.processes, args.process_id)
    swept = sweep_points(over, args.grid) if over else [{}]
    scenario = _scenario_at(flags, swept[0])
    names, notes = chosen_detectors(flags, args, swept)
    flip_probs = None if over and args.flip_prob is None else _flip_probs(args.flip_prob, scenario)
    flips = [{}] if flip_probs is None else [{"flip_prob": value} for value in flip_probs]
    points = [point | flip for flip in flips for point in swept]
    by_point = [_cases_at(flags, args, names, point) for point in points]
    cases = [case for of_detector in zip(*by_point, strict=True) for case in of_detector]
    settings: dict[str, Any] = {"detector": names, "flip_prob": flip_probs}
    settings |= {name: getattr(args, name) for name in ("pfa", "tolerance", "rounds", "seed")}
    settings |= objects.keyed_settings(names, args)
    settings |= {"over": over, "grid": args.grid} if over else {}
    table, plot, record = (args.out / f"compare.{kind}" for kind in ("csv", "png", "json"))
    if jax.process_index() == 0:
        check_outputs([table, plot, record, args.checkpoint], [flags.scenario_file])

    # The order of the names decides the order of a grid's cases, and mappings compare without it.
    identity = {"scenario": loose_digest((scenario,))} | ({"order": list(over)} if over else {})
    results = _results(cases, args, settings | identity)
    if jax.process_index() != 0:
        return
    rows = [
        {"detector": case.name} | case.point | terminal.result_columns(result)
        for case, result in zip(cases, results, strict=True)
    ]
    settings |= {"trials": args.trials, "width": args.width}
    text = terminal.json_text(scenario, settings, results=rows)
    title = _title(scenario, args, over, names)
    write_atomically(table, csv_text(rows))
    write_atomically(record, text)
    write_atomically(plot, _plot(rows, args, list(swept[0]), title))
    for note in [*notes, objects.CUSUM_NOTE] if "Cusum" in names else notes:
        print(note, file=sys.stderr)
    if args.as_json:
        print(text, end="")
        return
    print(title)
    _print_table(rows, points)
    print(f"Wrote {table}, {plot} and {record}")


def _results(
    cases: list[Case], args: CompareCommand, settings: dict[str, Any]
) -> list[jd.Simulation]:
    trials, key = checks.integer("trials", args.trials, 1, MAX_TRIALS), objects.seed_key(args.seed)
    limits = gc.get_threshold()
    # Tracing makes many objects and little garbage, and each collection halts every thread.
    gc.set_threshold(100_000)
    try:
        with (
            cluster.leaving_on_failure(),
            cluster.quiet_collectives(),
            closing(Checkpoint(args.checkpoint, settings)) as kept,
            cluster.exiting_at_signals(kept.close),
            progress_bar(terminal.is_watched(), "compare", len(cases) * trials, "trial") as bar,
        ):
            return run_cases(key, cases, trials, args.width, kept, bar=bar, threaded=True)
    finally:
        gc.set_threshold(*limits)


def parse_over(texts: Sequence[str], grid: bool) -> dict[str, list[Any]]:
    """The values of each name, as `sweep` takes them."""
    over: dict[str, list[Any]] = {}
    for text in texts:
        name, _, listed = text.partition("=")
        name, items = name.strip().replace("-", "_"), [item.strip() for item in listed.split(",")]
        if not name or not all(items):
            raise ValueError(f"over is {text!r}; give NAME=VALUES, such as sensors=100,200")
        if _SHORT.get(name, name) in (_SHORT.get(other, other) for other in over):
            raise ValueError(f"over has {name} twice; give all its values at once, with commas")
        over[name] = [_value(name, word) for item in items for word in _expanded(name, item)]
    lengths = {name: len(values) for name, values in over.items()}
    if grid and not over:
        raise ValueError("--grid combines the values of --over; give that too, or leave it out")
    if not grid and len(set(lengths.values())) > 1:
        raise ValueError(
            f"over has the lengths {lengths}; make them equal, or give --grid for every combination"
        )
    if (points := (math.prod if grid else max)([1, *lengths.values()])) > MAX_POINTS:
        raise ValueError(f"over has {points:,} points; give at most {MAX_POINTS:,}")
    return over


def _expanded(name: str, item: str) -> list[str]:
    """A range's values, its end included. In decimals, 0:0.3:0.1 does end at 0.3."""
    if ":" not in item:
        return [item]
    parts = item.split(":")
    with suppress(ValueError, ArithmeticError):
        start, stop, step = map(Decimal, [*parts, "1"] if len(parts) == 2 else parts)
        if 0 <= (steps := (stop - start) / step) < MAX_POINTS:
            return [str(start + index * step) for index in range(int(steps) + 1)]
    raise ValueError(
        f"over has {name}={item}; give START:STOP:STEP, such as 100:1050:50, with a step that "
        f"leads to the stop in fewer than {MAX_POINTS:,} steps"
    )


def _value(name: str, word: str) -> Any:
    """A word as its flag's type, or else as what it looks like."""
    kind = _FLAGS.get(_SHORT.get(name, name))
    value: Any = {"true": True, "false": False}.get(word.lower(), word)
    with suppress(ValueError):
        value = float(word)
        whole = value.is_integer() and abs(value) < 2**53
        value = int(value) if whole and kind is not float else value
    if kind is str:
        return word
    if kind is not None and type(value) is not kind:
        raise ValueError(f"over has {name}={word}; give {_KINDS[kind]}")
    return value


def _scenario_at(flags: ScenarioFlags, point: Point) -> jd.Scenario:
    """The scenario, as if the flags that `point` names had been given with its values."""
    values = {_SHORT.get(name, name): value for name, value in point.items()}
    changes = {name: value for name, value in values.items() if name in _FLAGS}
    return replace(flags, **changes).scenario(placement="exact")


def _cases_at(
    flags: ScenarioFlags, args: CompareCommand, names: list[str], point: Point
) -> list[Case]:
    """Each detector's row. Under an attack other than flips, the point's `flip_prob` is None."""
    rest = {name: [value] for name, value in point.items() if _SHORT.get(name, name) not in _FLAGS}
    warmup = checks.integer("rounds", rest.pop("rounds", [args.rounds])[0], 1, MAX_ROUNDS) - 1
    scenario = _scenario_at(flags, point)
    makers = {name: partial(_detector, name, args) for name in names}
    if rest:
        cases = sweep_cases(makers, scenario, rest)
    else:
        cases = [Case(name, point, make(scenario), scenario) for name, make in makers.items()]
    return [
        case._replace(point=point, scenario=_seen_by(case.name, case.scenario), warmup=warmup)
        for case in cases
    ]


def _seen_by(name: str, scenario: jd.Scenario) -> jd.Scenario:
    if name not in objects.WITHOUT_REFERENCES:
        return scenario
    # As in the paper, they get every sensor.
    return replace(scenario, network=replace(scenario.network, n_reference=0))


def _detector(name: str, args: CompareCommand, scenario: jd.Scenario) -> Any:
    scenario = _seen_by(name, scenario)
    detector = DETECTORS[name](args, scenario)
    try:
        detector.init(scenario.network)
    except ValueError as error:
        raise _UnsuitedError(f"{error} (--detector chooses which are run)") from error
    return detector


class _UnsuitedError(ValueError):
    """A detector refuses a network."""


def chosen_detectors(
    flags: ScenarioFlags, args: CompareCommand, points: list[Point]
) -> tuple[list[str], list[str]]:
    """The names, and a note on each that `all` leaves out of a keyed network."""
    if args.detector != "all":
        return list(dict.fromkeys(map(objects.detector_name, args.detector.split(",")))), []
    scenarios = [_scenario_at(flags, point) for point in points]
    if not all(scenario.network.keyed for scenario in scenarios):
        return [name for name in DETECTORS if name not in objects.KEYED], []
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


def _flip_probs(text: str | None, scenario: jd.Scenario) -> list[Any]:
    """Flips are swept, with the scenario's own among them. Any other attack is run as it is."""
    if text is None:
        own = setting(innermost(scenario.attack), "flip_prob")
        return [None] if own is None else sorted({*FLIP_PROBS, terminal.rounded(own)})
    return sorted(set(objects.number_list("flip_prob", text)))


def _field(name: str) -> str:
    return name.rpartition(".")[2]


def _title(
    scenario: jd.Scenario, args: CompareCommand, over: dict[str, Any], names: list[str]
) -> str:
    varied = set(map(_field, over))
    run = {} if names == ["Cusum"] else {"pfa": f"pfa {args.pfa:g}"}
    run |= (
        {"captured": f"{args.captured} captured"} if "Certified" in names and args.captured else {}
    )
    run |= {"run_length": objects.asked_text("Cusum", args)} if "Cusum" in names else {}
    run |= {"rounds": f"round {args.rounds}"}
    parts = [terminal.setting_text(scenario, varied), *(run[n] for n in run if n not in varied)]
    parts.append(f"{'up to ' if args.width else ''}{args.trials:,} trials")
    return ", ".join(filter(None, parts))


def _plot(rows: list[Row], args: CompareCommand, over: list[str], title: str) -> bytes:
    """Along the first name, or pfa in a grid. What moves on its own gets lines."""
    from jaxdet import plots  # Matplotlib is slow to load, and bad input need not wait for it

    pfas = [name for name in over if _field(name) == "pfa"]
    along = [*(pfas if args.grid else []), *over, "flip_prob"][0]
    apart = [name for name in over if args.grid and name != along]
    apart += ["flip_prob"] if over and args.flip_prob is not None else []
    pfa = None if pfas or all(row["detector"] == "Cusum" for row in rows) else args.pfa
    return plots.render(plots.comparison(rows, pfa, title, along, apart))


def _print_table(rows: list[Row], points: list[Point]) -> None:
    """A section for each point."""

    def cells(row: Row) -> list[str]:
        settings = (terminal.cell(row[name]) for name in points[0])
        return [*settings, row["detector"], *terminal.rate_cells(row)]

    headings = ["P_A" if name == "flip_prob" else name for name in points[0]]
    sections = (map(cells, rows[place :: len(points)]) for place in range(len(points)))
    terminal.print_table([*headings, "detector", *terminal.RATE_HEADINGS], sections)
