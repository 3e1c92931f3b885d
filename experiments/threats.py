"""Which attacker beats which detector: Pf and Pd at round 100, with 2 bits and 30% lying."""

from dataclasses import replace

import jax
import numpy as np

import jaxdet as jd
from experiments.common import paper_case, script
from experiments.figures import RATES, column, distinct, panels


def attackers(network):
    key, flips = jax.random.key(0), jd.FlipAttack(0.3, 0.5)
    as_channel = jd.ChannelAttack(0.3, flips.transition(4, False))  # so that it shares a kernel
    yield "none", replace(as_channel, fraction=0.0)
    yield "flips", as_channel
    yield "flips, sparing references", replace(as_channel, spare_references=True)
    yield "worst channel", jd.optimize_attack(key, network, 0.3).attack
    yield "worst channel, stealth 0.3", jd.optimize_attack(key, network, 0.3, stealth=0.3).attack
    mimic = np.tile(jd.report_pmf(network, sparsity=0.2), (4, 1))
    yield "mimics a signal, sparing references", jd.ChannelAttack(0.3, mimic, spare_references=True)
    objective = jd.Objective("deflection", sparsity=0.05)
    yield (
        "informed",
        jd.optimize_attack(key, network, 0.3, kind="informed", objective=objective).attack,
    )


def main(run):
    rows, attacks = [], attackers(jd.paper_scenario().network)
    for label, attack in [next(attacks)] if run.quick else attacks:
        for name in run.pick(
            ("LMPT", "LMPTRS", "ELMPTRS", "Reputation", "EfficientScore"), ("LMPT",)
        ):
            detector, scenario = paper_case(name, 2, 0.0, pfa=0.05)
            network = (
                replace(scenario.network, n_reference=0)
                if name == "EfficientScore"
                else scenario.network
            )
            truth = replace(scenario, network=network, attack=attack)
            rows += run.measure({"detector": name, "attack": label}, detector, truth, trials=20_000)
    figure, (grid,) = panels(1, 2, width=4.6)
    names, labels = distinct(rows, "detector"), distinct(rows, "attack")
    for panel, rate in zip(grid, ("pf", "pd"), strict=True):
        matrix = np.reshape(column(rows, rate), (len(labels), len(names)))
        panel.imshow(matrix, cmap="cividis", vmin=0, vmax=1, aspect="auto")
        for (row, place), value in np.ndenumerate(matrix):
            panel.text(
                place,
                row,
                f"{value:.2f}",
                ha="center",
                va="center",
                color="black" if value > 0.5 else "white",
            )
        panel.set_xticks(range(len(names)), names, fontsize=8)
        panel.set_yticks(range(len(labels)), labels if rate == "pf" else [""] * len(labels))
        panel.set(title=RATES[rate], xlabel="Detector")
        panel.grid(False)
    grid[0].set_ylabel("Attacker")
    run.save(rows, figure)


if __name__ == "__main__":
    script(globals())
