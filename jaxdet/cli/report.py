"""Results as plain values, for CSV and JSON."""

import json
from importlib.metadata import version
from typing import Any

from jaxdet.files.documents import FORMAT_VERSION
from jaxdet.files.scenarios import scenario_table
from jaxdet.model.scenario import Scenario
from jaxdet.montecarlo.display import rate_columns
from jaxdet.montecarlo.results import Simulation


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
