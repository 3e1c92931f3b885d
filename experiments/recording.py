"""LMPT and LMPTRS on a walk through a basement, recorded by Neal Patwari and colleagues."""

import jax
import numpy as np

import jaxdet as jd
from experiments.common import script
from experiments.figures import STYLES, legend, panels

# Model-labelled, from the streams' variance and the source's record of the walk.
EMPTY, WALK = slice(50, 68), slice(90, 590)


def main(run):
    readings = np.loadtxt(run.recording)[:, :-1]  # the last column is the time
    readings[readings == 127] = np.nan
    readings = jd.fit_baseline(readings[:50]).standardize(readings)
    thresholds, rows = jd.paper_scenario().network.thresholds, []
    figure, (grid,) = panels(1, 2, width=4.8)
    for panel, attack in zip(grid, (None, jd.FlipAttack(0.3, 0.5)), strict=True):
        for detector, references in ((jd.LMPT(0.01), 0), (jd.LMPTRS(0.01), 160)):
            network = jd.Network(thresholds, readings.shape[1], n_reference=references)
            reports = jd.corrupt(jax.random.key(0), network, attack, jd.quantize(network, readings))
            decision, name = jd.detect(detector, network, reports), type(detector).__name__
            panel.plot(
                decision.statistic / decision.threshold,
                color=STYLES[name]["color"],
                linewidth=0.8,
                label=name,
            )
            for part, rounds in (("empty", EMPTY), ("walk", WALK)):
                alarms = np.asarray(decision.detected)[rounds]
                labels = {"detector": name, "attacked": bool(attack), "part": part}
                rows.append(labels | {"alarms": int(alarms.sum()), "rounds": len(alarms)})
        panel.axhline(1, color="black", linestyle="--", linewidth=0.8, label="threshold")
        panel.axvspan(
            EMPTY.start, EMPTY.stop, color="#88CCEE", alpha=0.4, linewidth=0, label="empty room"
        )
        panel.axvspan(WALK.start, WALK.stop, color="#DDDDDD", alpha=0.4, linewidth=0, label="walk")
        title = r"flips injected, $\alpha = 0.3$, $P_A = 0.5$" if attack else "as recorded"
        panel.set(xlabel="Round", ylabel="Statistic / threshold", title=title)
    run.save(rows, legend(figure))


if __name__ == "__main__":
    script(globals())
