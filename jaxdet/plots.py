"""The command's plots. They are built without pyplot, so they need no display."""

import io
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from jaxdet._core.capabilities import has_memory, is_informed
from jaxdet.model.memory import Scheduled, Watchful, innermost, wrappers
from jaxdet.model.network import Network
from jaxdet.model.scenario import Scenario

# Far apart for colour-blind readers too, with markers so that colour is never the only cue.
# Grey is kept for reference lines.
STYLES = {
    "LRT": {"color": "#000000", "marker": "*"},
    "GLRT": {"color": "#FF88AA", "marker": "v"},
    "LMPT": {"color": "#991100", "marker": "^"},
    "GLRTRS": {"color": "#6688FF", "marker": "s"},
    "LMPTRS": {"color": "#1100DD", "marker": "x"},
    "EGLRTRS": {"color": "#AA8866", "marker": "D"},
    "ELMPTRS": {"color": "#117766", "marker": "+"},
    "EfficientScore": {"color": "#DDBB00", "marker": "o"},
    "Reputation": {"color": "#770066", "marker": "P"},
    "Certified": {"color": "#EE5500", "marker": "h"},
    "Cusum": {"color": "#00DDDD", "marker": ">"},
}
RATES = {"pf": "False alarms, $P_f$", "pd": "Detection, $P_d$", "pe": "Error, $P_e$"}
AXES = RATES | {"flip_prob": "Flip probability, $P_A$", "pfa": "$P_f$ asked for"}
_WORST = {"pf": "Highest $P_f$ found", "pd": "Lowest $P_d$ found"}
_DASHES = ("-", "--", "-.", ":", (0, (6, 1.5, 1, 1.5, 1, 1.5)))


def render(figure: Figure, kind: str = "png") -> bytes:
    """The plot as a file's content."""
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a name in another script
        figure.savefig(buffer, format=kind, dpi=130)
    return buffer.getvalue()


def comparison(
    rows: Sequence[Mapping[str, Any]],
    pfa: float | None,
    title: str,
    along: str = "flip_prob",
    apart: Sequence[str] = (),
) -> Figure:
    """Pf, Pd and Pe against the column `along`, with 95% intervals. Along pfa, Pd is a ROC.

    Each detector has a colour, and each set of values in the columns `apart` a kind of dash.
    """
    figure = Figure(figsize=(12, 4), layout="constrained")
    panels, roc = figure.subplots(1, 3), along.removeprefix("detector.") == "pfa"
    places = [row[along] for row in rows]
    numeric = all(type(place) in (int, float) for place in places)
    lines: dict[tuple[str, str], list[Mapping[str, Any]]] = {}
    for row in sorted(rows, key=lambda row: row[along] if numeric else 0):
        variant = ", ".join(f"{name} {row[name]}" for name in apart)
        lines.setdefault((row["detector"], variant), []).append(row)
    variants = dict.fromkeys(variant for _, variant in lines)
    dashes = {variant: _dash(index) for index, variant in enumerate(variants)}
    for panel, (rate, label) in zip(panels, RATES.items(), strict=True):
        across = "pf" if roc and rate == "pd" else along
        for (name, variant), line in lines.items():
            x, y, low, high = (
                [row[column] for row in line]
                for column in (across, rate, f"{rate}_low", f"{rate}_high")
            )
            style: dict[str, Any] = STYLES[name] | {"markersize": 5, "linewidth": 1.2}
            if x == [None]:  # an attack other than flips: a point per detector
                x = [name]
                panel.tick_params("x", rotation=90)
            if numeric and len(x) > 1:
                panel.plot(x, y, linestyle=dashes[variant], **style)
                panel.fill_between(x, low, high, color=style["color"], alpha=0.15, linewidth=0)
            else:
                errors = np.abs(np.subtract([low, high], y))
                x = x if numeric else list(map(str, x))
                panel.errorbar(x, y, errors, linestyle=dashes[variant], **style)
        panel.set(xlabel=AXES.get(across, across) if places[0] is not None else "", ylabel=label)
        panel.grid(alpha=0.3)
        if numeric and across == along:
            if 0 < 100 * min(places) <= max(places):
                panel.set_xscale("log")
            elif all(type(place) is int for place in places):
                panel.locator_params("x", integer=True)
    names = dict.fromkeys(row["detector"] for row in rows)
    legend = [Line2D([], [], label=name, **STYLES[name]) for name in names]  # type: ignore[arg-type]
    legend += [Line2D([], [], color="grey", ls=dashes[v], label=v) for v in variants if v]
    asked: dict[str, Any] = {"color": "grey", "linestyle": ":", "label": "$P_f$ asked for"}
    if roc:
        panels[1].set_title("ROC")
        legend += panels[0].plot(sorted(places), sorted(places), **asked)
    elif pfa is not None:
        legend.append(panels[0].axhline(pfa, **asked))
    figure.legend(handles=legend, loc="outside right center", frameon=False)
    figure.suptitle(title, wrap=True)
    return figure


def worst_rates(rows: Sequence[Mapping[str, Any]], pfa: float | None, title: str) -> Figure:
    """Each detector's worst Pf and Pd against the share of Byzantines, with 95% intervals.

    The shares are evenly spaced, and the detectors side by side, so that equal rates stay visible.
    """
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    panels, shares = figure.subplots(1, 2), sorted({row["fraction"] for row in rows})
    names = list(dict.fromkeys(row["detector"] for row in rows))
    for panel, (rate, label) in zip(panels, _WORST.items(), strict=True):
        for index, name in enumerate(names):
            own = sorted((r for r in rows if r["detector"] == name), key=lambda r: r["fraction"])
            aside = 0.3 * (index - (len(names) - 1) / 2) / len(names)
            x = [shares.index(row["fraction"]) + aside for row in own]
            y, *ends = ([row[rate + end] for row in own] for end in ("", "_low", "_high"))
            style: dict[str, Any] = STYLES.get(name, {"marker": "."}) | {"markersize": 6}
            style |= {"linestyle": _DASHES[index % len(_DASHES)], "linewidth": 1.3}
            panel.errorbar(x, y, np.abs(np.subtract(ends, y)), label=name, **style)
        if pfa is not None:
            panel.axhline(pfa, color="grey", linewidth=0.8, label="$P_f$ asked for")
        panel.set_xticks(range(len(shares)), [f"{100 * share:g}%" for share in shares])
        panel.set(xlabel="Share of Byzantines", ylabel=label, ylim=(-0.03, 1.03))
        panel.grid(alpha=0.3)
    entries = panels[0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside right center", frameon=False, handlelength=3.5)
    figure.suptitle(f"{title}\nA lower bound on the harm", wrap=True)
    return figure


def _dash(index: int) -> Any:
    """Solid, then dashes with ever more dots between them."""
    return (0, (5, 1.5) + (1, 1.5) * (index - 1)) if index else "-"


def tuning(before: Scenario, after: Scenario, trace: Any, objective: str) -> Figure:
    """The thresholds over both densities, the attack, its schedule, and the optimiser's trace."""
    schedules = [layer.active for layer in wrappers(after.attack) if isinstance(layer, Scheduled)]
    figure = Figure(figsize=(16 if schedules else 13, 4), layout="constrained")
    panels = figure.subplots(1, 2 + (after.attack is not None) + bool(schedules))
    _draw_thresholds(panels[0], before, after)
    if after.attack is not None:
        _draw_attack(panels[1], after)
    if schedules:
        _draw_schedules(panels[2], schedules)
    panels[-1].plot(np.arange(1, len(trace) + 1), trace, color="#332288")
    panels[-1].set(xlabel="Step", ylabel=f"Objective ({objective})", xscale="log", title="Trace")
    return figure


def densities(network: Network, sparsity: Any) -> tuple[np.ndarray, np.ndarray]:
    """Readings of the last sensor, and their `(2, readings)` densities without and with signal."""
    noise_var, gain = (np.ravel(value)[-1] for value in (network.noise_var, network.gain))
    snr = network.signal_var * gain / noise_var

    def tails(z: np.ndarray) -> np.ndarray:
        shares = jnp.asarray([0, sparsity], float)
        return np.stack([network.observation.tail(jnp.asarray(z), p, snr) for p in shares])

    wide = np.sinh(np.linspace(-16, 16, 3201))
    mass = tails(wide)
    low, high = wide[np.argmax(mass.min(0) < 1 - 2e-4) - 1], wide[np.argmax(mass.max(0) < 2e-4)]
    z = np.linspace(low, high, 602)
    deviation = np.sqrt(noise_var)
    return deviation * (z[1:] + z[:-1]) / 2, -np.diff(tails(z)) / np.diff(z) / deviation


def _draw_thresholds(panel: Axes, before: Scenario, after: Scenario) -> None:
    """Where sensors differ, the last one stands for all."""
    network = after.network
    y, curves = densities(network, after.sparsity)
    for curve, label, color in zip(
        curves, ("no signal", "signal"), ("#88CCEE", "#CC6677"), strict=True
    ):
        panel.plot(y, curve, color=color, label=label)
    shown = (
        {"thresholds": after} if before.network == network else {"before": before, "after": after}
    )
    for label, scenario in shown.items():
        edges = np.atleast_2d(scenario.network.thresholds)[-1]
        edges = np.append(-edges, edges) if scenario.network.folded else edges
        style: dict[str, Any] = (
            {"color": "grey", "linestyle": ":"} if label == "before" else {"color": "black"}
        )
        panel.vlines(edges, 0, curves.max(), label=label, **style)
    title = "Thresholds" if network.equal_sensors else "Thresholds of the last sensor"
    panel.set(xlabel="Reading", ylabel="Density", title=title)
    skewed = curves[0].argmax() < len(y) / 3  # as an energy is, whose peak the legend would hide
    panel.legend(loc="upper right" if skewed else "upper left", fontsize="small")


def _draw_attack(panel: Axes, scenario: Scenario) -> None:
    attack = innermost(scenario.attack)
    if has_memory(attack):  # a user's own
        text = f"{type(attack).__name__} has memory,\nand so no one channel"
        panel.text(0.5, 0.5, text, ha="center", va="center")
        panel.set_axis_off()
        return
    n_words, informed = scenario.network.n_words, is_informed(attack, scenario.network)
    absent, present = (np.asarray(attack.transition(n_words, h)) for h in (False, True))
    matrix = np.stack([absent[0], present[0]]) if informed else absent
    image = panel.imshow(matrix, cmap="cividis", vmin=0, vmax=1, aspect="auto")
    panel.figure.colorbar(image, ax=panel, label="Probability")
    panel.set(xlabel="Reported word", ylabel="Hypothesis" if informed else "True word")
    waits = [layer.patience for layer in wrappers(scenario.attack) if isinstance(layer, Watchful)]
    unless = f",\nbut honest after {min(waits)} top words" if waits else ""
    sent = "scrambled words" if scenario.network.keyed else "reports"
    panel.set_title(f"A Byzantine's {sent}{unless}")
    if n_words <= 8:
        panel.set(xticks=range(n_words), yticks=range(len(matrix)))
        if informed:
            panel.set_yticklabels(["no signal", "signal"])
        for (row, column), value in np.ndenumerate(matrix):
            color = "black" if value > 0.5 else "white"
            panel.text(column, row, f"{value:.2f}", ha="center", va="center", color=color, size=8)


def _draw_schedules(panel: Axes, schedules: Sequence[Any]) -> None:
    """Each schedule tosses its own coin, and its last value holds."""
    rounds = np.arange(max(map(len, schedules)) * 5 // 4 + 2)
    chance = np.prod([np.take(np.asarray(one), rounds, mode="clip") for one in schedules], axis=0)
    panel.step(rounds + 1, chance, where="mid", color="#CC6677")
    panel.set(xlabel="Round", ylabel="Chance of attack", ylim=(-0.05, 1.05), title="Schedule")
    panel.locator_params("x", integer=True)


def timeline(step: int, low: np.ndarray, high: np.ndarray, title: str) -> Figure:
    """The statistic against its decision level, from `(bins, 2)` ranges over `step` rounds each.

    Bins in which the level was infinite are shaded.
    """
    figure = Figure(figsize=(10, 4), layout="constrained")
    panel, rounds = figure.subplots(), step * np.arange(len(low))
    curves = {"statistic": "#332288", "decision level": "#CC6677"}
    for column, (label, color) in enumerate(curves.items()):
        both = np.column_stack([low[:, column], high[:, column]]).ravel()
        panel.plot(np.repeat(rounds, 2), both, color=color, linewidth=1, label=label)
    if len(undecided := rounds[np.isposinf(high[:, 1])]):
        panel.lines[1].set(marker="_", markersize=4)  # a lone finite level makes no line
        spans = [(first - 0.5, step) for first in undecided]
        shade: dict[str, Any] = {"color": "#DDDDDD", "linewidth": 0, "label": "could not decide"}
        panel.broken_barh(spans, (0, 1), transform=panel.get_xaxis_transform(), **shade)
    panel.set(xlabel="Round", ylabel="Statistic")
    panel.set_title(title, parse_math=False)
    panel.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    return figure
