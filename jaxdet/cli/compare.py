"""`jaxdet compare`: every detector under flips of growing strength."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import jax
from typer import Option

import jaxdet as jd
from jaxdet import checks, plots
from jaxdet.cli import options, terminal
from jaxdet.cli.catalogue import DETECTORS, WITHOUT_REFERENCES, detector_name
from jaxdet.files.output import check_outputs, csv_text, write_atomically
from jaxdet.simulation.driver import MAX_ROUNDS

FLIP_PROBS = "0,0.1,0.3,0.5,0.7,1"


def compare(
    bits: options.Bits = None,
    sensors: options.Sensors = None,
    references: options.References = None,
    sparsity: options.Sparsity = None,
    fraction: options.Fraction = None,
    flip_prob: Annotated[str, Option(help="The values of P_A, with commas.")] = FLIP_PROBS,
    detector: Annotated[str, Option(help="The detectors, with commas.")] = "all",
    pfa: options.Pfa = 0.4,
    tolerance: options.Tolerance = 0.5,
    rounds: Annotated[int, Option(help="Rounds per trial; the last is reported.")] = 100,
    trials: options.Trials = 2000,
    seed: options.Seed = 0,
    out: options.Out = Path("results"),
    as_json: options.Json = False,
) -> None:
    """Simulate the detectors under attack; by default, in the paper's setting."""
    scenario = options.build_scenario(bits, sensors, references, sparsity, fraction)
    names = DETECTORS if detector == "all" else map(detector_name, detector.split(","))
    cases = [
        _case(name, scenario, value, pfa, tolerance)
        for name in dict.fromkeys(names)
        for value in _flip_probs(flip_prob)
    ]
    warmup = checks.integer("rounds", rounds, 1, MAX_ROUNDS) - 1
    key = options.seed_key(seed)
    table, picture = out / "compare.csv", out / "compare.png"
    check_outputs([table, picture])

    rows = []
    with terminal.progress_bar() as bar:
        for index, (labels, *experiment) in enumerate(bar.track(cases, description="Simulating")):
            case_key = jax.random.fold_in(key, index)
            result = jd.simulate(case_key, *experiment, trials=trials, warmup=warmup)
            rows.append(labels | terminal.rate_columns(result))

    title = f"{scenario.network.n_sensors} sensors, round {rounds}, {trials:,} trials"
    write_atomically(table, csv_text(rows))
    write_atomically(picture, plots.render(plots.comparison(rows, pfa, title)))
    if as_json:
        print(json.dumps({"results": rows}, indent=2))
        return
    print(title)
    sections: dict[float, list] = {}
    for row in rows:
        cells = [f"{row['flip_prob']:g}", row["detector"], *terminal.rate_cells(row, trials)]
        sections.setdefault(row["flip_prob"], []).append(cells)
    terminal.print_table(["P_A", "detector", *terminal.RATE_HEADINGS], sections.values())
    print(f"Wrote {table} and {picture}")


def _flip_probs(text: str) -> list[float]:
    try:
        return sorted({float(value) for value in text.split(",")})
    except ValueError:
        raise ValueError(f"flip_prob is {text!r}; give numbers with commas: 0,0.5,1") from None


def _case(name: str, scenario: Any, flip_prob: float, pfa: float, tolerance: float) -> tuple:
    scenario = replace(scenario, attack=replace(scenario.attack, flip_prob=flip_prob))
    if name in WITHOUT_REFERENCES:  # as in the paper, they get every sensor
        scenario = replace(scenario, network=replace(scenario.network, n_reference=0))
    detector = DETECTORS[name](pfa, scenario, tolerance)
    detector.init(scenario.network)  # refuses an unsuitable network before anything runs
    return {"detector": name, "flip_prob": flip_prob}, detector, scenario
