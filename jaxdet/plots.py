"""The command's figures. They are built without pyplot, so they need no display."""

import io
from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.figure import Figure

# Paul Tol's muted colour-blind safe scheme, with markers so that colour is never the only cue.
STYLES = {
    "LRT": {"color": "#000000", "marker": "*"},
    "GLRT": {"color": "#CC6677", "marker": "v"},
    "LMPT": {"color": "#882255", "marker": "^"},
    "GLRTRS": {"color": "#88CCEE", "marker": "s"},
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
            panel.plot(x, y, label=name, markersize=5, linewidth=1.2, **STYLES[name])
            panel.fill_between(x, low, high, color=STYLES[name]["color"], alpha=0.15, linewidth=0)
        panel.set(xlabel="Flip probability, $P_A$", ylabel=label)
        panel.grid(alpha=0.3)
    panels[0].axhline(pfa, color="grey", linestyle=":", label="$P_f$ asked for")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.suptitle(title)
    return figure
