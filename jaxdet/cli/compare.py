"""`jaxdet compare`: every detector under flips of growing strength, or along other settings."""

import sys
from typing import Any

import jaxdet as jd
from jaxdet._core import checks
from jaxdet._core.capabilities import setting
from jaxdet.cli import cluster, options, report, terminal
from jaxdet.cli.cases import Point, all_cases, chosen_detectors, scenario_at
from jaxdet.cli.catalogue import CUSUM_NOTE, asked_text, keyed_settings
from jaxdet.cli.checkpoint import Checkpoint
from jaxdet.cli.commands import Compare
from jaxdet.cli.over import parse_over
from jaxdet.cli.scenario_flags import ScenarioFlags
from jaxdet.cli.schedule import run_cases
from jaxdet.cli.seeds import seed_key
from jaxdet.files.documents import check_outputs, csv_text, write_atomically
from jaxdet.model.memory import innermost
from jaxdet.montecarlo.origins import loose_digest
from jaxdet.montecarlo.simulate import MAX_TRIALS
from jaxdet.montecarlo.sweep import sweep_points

FLIP_PROBS = (0.0, 0.1, 0.3, 0.5, 0.7, 1.0)

Row = dict[str, Any]


def compare(flags: ScenarioFlags, args: Compare) -> None:
    """Simulate every detector at every point, then write and print."""
    over = parse_over(args.over or [], args.grid)
    if "flip_prob" in over and args.flip_prob is not None:
        raise ValueError("over has flip_prob, and so has --flip-prob; leave out one of them")
    cluster.join(args.coordinator, args.processes, args.process_id)
    swept: list[Point] = sweep_points(over, args.grid) if over else [{}]
    scenario = scenario_at(flags, swept[0])
    names, notes = chosen_detectors(flags, args, swept)
    flip_probs = None if over and args.flip_prob is None else _flip_probs(args.flip_prob, scenario)
    flips = [{}] if flip_probs is None else [{"flip_prob": value} for value in flip_probs]
    points = [point | flip for flip in flips for point in swept]
    cases = all_cases(flags, args, names, points)
    settings: dict[str, Any] = {"detector": names, "flip_prob": flip_probs}
    settings |= {name: getattr(args, name) for name in ("pfa", "tolerance", "rounds", "seed")}
    settings |= keyed_settings(names, args)
    settings |= {"over": over, "grid": args.grid} if over else {}
    trials, key = checks.integer("trials", args.trials, 1, MAX_TRIALS), seed_key(args.seed)
    outputs = [args.out / f"compare.{kind}" for kind in ("csv", "png", "json")]
    if cluster.is_first():
        check_outputs([*outputs, args.checkpoint], [flags.scenario_file])

    # The order of the names decides the order of a grid's cases, and mappings compare without it.
    identity = {"scenario": loose_digest((scenario,))} | ({"order": list(over)} if over else {})
    kept = Checkpoint(args.checkpoint, settings | identity)
    results = run_cases(key, cases, kept, trials, args.width)
    if not cluster.is_first():
        return
    rows = [
        {"detector": case.name} | case.point | report.result_columns(result)
        for case, result in zip(cases, results, strict=True)
    ]
    settings |= {"trials": trials, "width": args.width}
    text = report.json_text(scenario, settings, results=rows)
    title = _title(scenario, args, over, names)
    table, plot, record = outputs
    write_atomically(table, csv_text(rows))
    write_atomically(record, text)
    write_atomically(plot, _plot(rows, args, list(over), title))
    if "Cusum" in names:
        notes.append(CUSUM_NOTE)
    for note in notes:
        print(note, file=sys.stderr)
    if args.as_json:
        print(text, end="")
        return
    print(title)
    _print_table(rows, points)
    print(f"Wrote {table}, {plot} and {record}")


def _flip_probs(text: str | None, scenario: jd.Scenario) -> list[Any]:
    """Flips are swept, with the scenario's own among them. Any other attack is run as it is."""
    if text is None:
        own = setting(innermost(scenario.attack), "flip_prob")
        return [None] if own is None else sorted({*FLIP_PROBS, report.rounded(own)})
    return sorted(set(options.number_list("flip_prob", text)))


def _field(name: str) -> str:
    return name.rpartition(".")[2]


def _title(scenario: jd.Scenario, args: Compare, over: dict[str, Any], names: list[str]) -> str:
    varied = set(map(_field, over))
    run = {} if names == ["Cusum"] else {"pfa": f"pfa {args.pfa:g}"}
    run |= (
        {"captured": f"{args.captured} captured"} if "Certified" in names and args.captured else {}
    )
    run |= {"run_length": asked_text("Cusum", args)} if "Cusum" in names else {}
    run |= {"rounds": f"round {args.rounds}"}
    parts = [terminal.setting_text(scenario, varied), *(run[n] for n in run if n not in varied)]
    parts.append(f"{'up to ' if args.width else ''}{args.trials:,} trials")
    return ", ".join(filter(None, parts))


def _plot(rows: list[Row], args: Compare, over: list[str], title: str) -> bytes:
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

    def cell(value: Any) -> str:
        return "-" if value is None else f"{value:g}" if isinstance(value, float) else str(value)

    def cells(row: Row) -> list[str]:
        return [
            *(cell(row[name]) for name in points[0]),
            row["detector"],
            *terminal.rate_cells(row),
        ]

    headings = ["P_A" if name == "flip_prob" else name for name in points[0]]
    sections = (map(cells, rows[place :: len(points)]) for place in range(len(points)))
    terminal.print_table([*headings, "detector", *terminal.RATE_HEADINGS], sections)
