"""What the commands print and record: headings, tables and JSON."""

import json
import math
import sys
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from importlib.metadata import version
from typing import Any

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table

from jaxdet.files.documents import FORMAT_VERSION
from jaxdet.files.scenarios import attack_table, rate_of_link, scenario_table
from jaxdet.model.attacks import names_sensors
from jaxdet.model.memory import Watchful, innermost, wrappers
from jaxdet.model.scenario import Scenario
from jaxdet.montecarlo.display import RATES, rate_cell, rate_columns
from jaxdet.montecarlo.results import Simulation

RATE_HEADINGS = ("Pf (95%)", "Pd (95%)", "Pe (95%)")


def is_watched() -> bool:
    """Whether to show a progress bar, which would only clutter a log."""
    return sys.stderr.isatty()


def rounded(value: Any) -> float:
    """A number to the digits that float32 holds."""
    return float(f"{value:.7g}")


def result_columns(result: Simulation) -> dict[str, Any]:
    """A one-round result's rates, interval ends and counts."""
    columns = {name: rounded(value) for name, value in rate_columns(result).items()}
    counts = ("trials", "false_alarms", "detections")
    return columns | {name: int(getattr(result, name)) for name in counts}


def json_text(scenario: Scenario, settings: dict[str, Any], **content: Any) -> str:
    """Results, with all that it takes to make them again."""
    head = {"format_version": FORMAT_VERSION, "version": version("jaxdet"), **settings}
    return json.dumps(head | {"scenario": scenario_table(scenario)} | content, indent=2) + "\n"


def cell(value: Any) -> str:
    """A setting's value."""
    return "-" if value is None else f"{value:g}" if isinstance(value, float) else str(value)


def rate_cells(row: Mapping[str, Any]) -> list[str]:
    """Pf, Pd and Pe with their intervals, to as many decimals as the trials support."""
    decimals = max(3, math.ceil(math.log10(row["trials"]) / 2) + 1)

    def text(value: float) -> str:
        return f"{value:.1e}" if 0 < value < 10**-decimals else f"{value:.{decimals}f}"

    return [rate_cell(row, rate, text, "-") for rate in RATES]


def print_table(headings: Sequence[str], sections: Iterable[Iterable[Sequence[str]]]) -> None:
    """Print rows in sections, at full width so that no figure is cut."""
    table = Table(*headings, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=0)
    for section in sections:
        for row in section:
            table.add_row(*row)
        table.add_section()
    Console(width=200, markup=False, highlight=False).print(table)


def setting_text(scenario: Scenario, varied: Collection[str] = ()) -> str:
    """A scenario's size and placement, and where it leaves the paper's model, for a heading.

    It leaves out what the settings named in `varied` change.
    """
    network = scenario.network
    observation = scenario_table(scenario)["network"].get("observation", {})
    link = []
    if network.link is not None:
        rate = rate_of_link(network.link)
        other = "a noisy link" if network.link.ndim == 2 else "a link for each sensor"
        link = [other if rate is None else f"bit error rate {rate:g}"]
    loss = "a loss for each sensor" if np.ndim(network.loss) else f"loss {network.loss:g}"
    persistence = scenario.persistence
    parts: dict[tuple[str, ...], list[str]] = {
        ("sensors", "n_sensors"): [f"{network.n_sensors} sensors"],
        ("bits", "thresholds"): [f"{network.n_words} words"],
        **{
            ("observation", "shape", key): [value if key == "kind" else f"{key} {cell(value)}"]
            for key, value in observation.items()
        },
        ("keyed",): ["keyed"] if network.keyed else [],
        ("bit_error_rate",): link,
        ("loss",): [loss] if np.any(network.loss) else [],
        ("persistence",): [] if persistence is None else [f"persistence {persistence:g}"],
        ("fraction",): [_fraction_text(scenario.attack)] if names_sensors(scenario.attack) else [],
        ("sleep", "active", "patience"): _memory_texts(scenario.attack),
        ("placement",): [f"{scenario.placement} placement"],
    }
    fixed = (texts for names, texts in parts.items() if set(names).isdisjoint(varied))
    return ", ".join(text for texts in fixed for text in texts)


def attack_text(attack: Any) -> str:
    """An attack in a few words."""
    if attack is None:
        return "no attack"
    inner = attack_table(innermost(attack))
    kind = f"flip_prob {inner['flip_prob']:.3g}" if inner["kind"] == "flip" else inner["kind"]
    return ", ".join([_fraction_text(attack), kind, *_memory_texts(attack)])


def _fraction_text(attack: Any) -> str:
    fraction = np.asarray(attack.fraction)
    if not fraction.ndim:
        return f"fraction {fraction:.3g}"
    if np.isin(fraction, (0, 1)).all():
        return f"{(n := int(fraction.sum()))} named liar{'s' * (n != 1)}"
    return f"a fraction for each sensor, of mean {fraction.mean():.3g}"


def _memory_texts(attack: Any) -> list[str]:
    return [
        f"patience {layer.patience}" if isinstance(layer, Watchful) else _schedule(layer.active)
        for layer in wrappers(attack)
    ]


def _schedule(active: Any) -> str:
    active = np.asarray(active)
    asleep = int(np.argmax(active > 0))
    awake = np.unique(active[asleep:])
    if len(awake) > 1:
        return f"a schedule of {len(active):,} rounds"
    parts = [f"asleep for {asleep:,} rounds"] if asleep else []
    return ", ".join(parts if parts and awake[0] == 1 else [*parts, f"active {awake[0]:.3g}"])


def print_design(scenario: Scenario) -> None:
    """Print a scenario's thresholds and attack; large arrays in brief."""
    table = scenario_table(replace(scenario, attack=innermost(scenario.attack)))
    labels = {"channel": "channel, a row per true word", "pmfs": "pmfs without and with the signal"}
    labels |= {"thresholds": "thresholds on |reading|"} if scenario.network.folded else {}
    for name, value in (
        {"thresholds": table["network"]["thresholds"]} | table.get("attack", {})
    ).items():
        if isinstance(value, list | float):
            style: dict[str, Any] = {"precision": 4, "suppress_small": True, "threshold": 64}
            text = np.array2string(np.array(value), **style)
            print(f"{labels.get(name, name)}:", text, sep="\n" if np.ndim(value) == 2 else " ")
