"""The command's figures. They are built without pyplot, so they need no display."""

import io
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.stats import norm

from jaxdet.model.attacks import is_informed
from jaxdet.model.scenario import Scenario

# After Paul Tol's colour-blind safe schemes, with markers so that colour is never the only cue.
STYLES = {
    "LRT": {"color": "#000000", "marker": "*"},
    "GLRT": {"color": "#CC6677", "marker": "v"},
    "LMPT": {"color": "#882255", "marker": "^"},
    "GLRTRS": {"color": "#0099DD", "marker": "s"},
    "LMPTRS": {"color": "#332288", "marker": "x"},
    "EGLRTRS": {"color": "#44AA99", "marker": "D"},
    "ELMPTRS": {"color": "#117733", "marker": "+"},
    "EfficientScore": {"color": "#999933", "marker": "o"},
    "Reputation": {"color": "#AA4499", "marker": "P"},
}
RATES = {"pf": "False alarms, $P_f$", "pd": "Detection, $P_d$", "pe": "Error, $P_e$"}


def render(figure: Figure, kind: str = "png") -> bytes:
    """The figure as a file's content."""
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a name in another script
        figure.savefig(buffer, format=kind, dpi=130)
    return buffer.getvalue()


def comparison(rows: Sequence[Mapping[str, Any]], pfa: float, title: str) -> Figure:
    """Pf, Pd and Pe against the flip probability, a line per detector, with 95% intervals."""
    figure = Figure(figsize=(12, 4), layout="constrained")
    panels = figure.subplots(1, 3)
    for panel, (rate, label) in zip(panels, RATES.items(), strict=True):
        for name in dict.fromkeys(row["detector"] for row in rows):
            x, y, low, high = (
                [row[column] for row in rows if row["detector"] == name]
                for column in ("flip_prob", rate, f"{rate}_low", f"{rate}_high")
            )
            if x == [None]:  # an attack other than flips: a point per detector
                errors = np.abs(np.subtract([low, high], y))
                panel.errorbar([name], y, errors, label=name, linestyle="", **STYLES[name])
                panel.tick_params("x", rotation=90)
                continue
            panel.plot(x, y, label=name, markersize=5, linewidth=1.2, **STYLES[name])
            panel.fill_between(x, low, high, color=STYLES[name]["color"], alpha=0.15, linewidth=0)
            panel.set_xlabel("Flip probability, $P_A$")
        panel.set_ylabel(label)
        panel.grid(alpha=0.3)
    panels[0].axhline(pfa, color="grey", linestyle=":", label="$P_f$ asked for")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.suptitle(title)
    return figure


def tuning(before: Scenario, after: Scenario, trace: Any, objective: str) -> Figure:
    """The thresholds over both densities, the attack as a heat map, and the optimiser's trace."""
    figure = Figure(figsize=(13, 4), layout="constrained")
    panels = figure.subplots(1, 2 if after.attack is None else 3)
    _draw_thresholds(panels[0], before, after)
    if after.attack is not None:
        _draw_attack(panels[1], after)
    panels[-1].plot(np.arange(1, len(trace) + 1), trace, color="#332288")
    panels[-1].set(xlabel="Step", ylabel=f"Objective ({objective})", xscale="log", title="Trace")
    return figure


def _draw_thresholds(panel: Axes, before: Scenario, after: Scenario) -> None:
    """Where sensors differ, the last one stands for all."""
    network = after.network
    noise_var, gain = (np.ravel(value)[-1] for value in (network.noise_var, network.gain))
    deviations = np.sqrt([noise_var, noise_var + after.sparsity * network.signal_var * gain])
    y = np.linspace(-4, 4, 401) * deviations[1]
    for deviation, label, color in zip(
        deviations, ("no signal", "signal"), ("#88CCEE", "#CC6677"), strict=True
    ):
        panel.plot(y, norm.pdf(y, scale=deviation), color=color, label=label)
    shown = (
        {"thresholds": after} if before.network == network else {"before": before, "after": after}
    )
    for label, scenario in shown.items():
        edges = np.atleast_2d(scenario.network.thresholds)[-1]
        edges = np.append(-edges, edges) if scenario.network.folded else edges
        style: dict[str, Any] = (
            {"color": "grey", "linestyle": ":"} if label == "before" else {"color": "black"}
        )
        panel.vlines(edges, 0, norm.pdf(0, scale=deviations[0]), label=label, **style)
    title = "Thresholds" if network.equal_sensors else "Thresholds of the last sensor"
    panel.set(xlabel="Reading", ylabel="Density", title=title)
    panel.legend(loc="upper left", fontsize="small")


def _draw_attack(panel: Axes, scenario: Scenario) -> None:
    attack: Any = scenario.attack
    n_words, informed = scenario.network.n_words, is_informed(attack)
    absent, present = (np.asarray(attack.transition(n_words, h)) for h in (False, True))
    matrix = np.stack([absent[0], present[0]]) if informed else absent
    image = panel.imshow(matrix, cmap="cividis", vmin=0, vmax=1, aspect="auto")
    panel.figure.colorbar(image, ax=panel, label="Probability")
    panel.set(xlabel="Reported word", ylabel="Hypothesis" if informed else "True word")
    panel.set_title("A Byzantine's reports")
    if n_words <= 8:
        panel.set(xticks=range(n_words), yticks=range(len(matrix)))
        if informed:
            panel.set_yticklabels(["no signal", "signal"])
        for (row, column), value in np.ndenumerate(matrix):
            color = "black" if value > 0.5 else "white"
            panel.text(column, row, f"{value:.2f}", ha="center", va="center", color=color, size=8)


def timeline(step: int, low: np.ndarray, high: np.ndarray, title: str) -> Figure:
    """The statistic against its threshold, from `(bins, 2)` ranges over `step` rounds each."""
    figure = Figure(figsize=(10, 4), layout="constrained")
    panel, rounds = figure.subplots(), step * np.arange(len(low))
    for column, (label, color) in enumerate([("statistic", "#332288"), ("threshold", "#CC6677")]):
        both = np.column_stack([low[:, column], high[:, column]]).ravel()
        panel.plot(np.repeat(rounds, 2), both, color=color, linewidth=1, label=label)
    panel.set(xlabel="Round", ylabel="Statistic")
    panel.set_title(title, parse_math=False)
    panel.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    return figure
