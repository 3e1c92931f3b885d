"""Thresholds tuned for no attack, for flips and for the worst channel, each under all three."""

import jax
import numpy as np

import jaxdet as jd
from experiments.common import script
from experiments.figures import PALETTE, column, legend, panels, where

FLIPS = jd.FlipAttack(0.3, 0.5)


def main(run):
    key, start, rows = jax.random.key(0), jd.Network([-1.0, 0.0, 1.0], n_sensors=1), []
    designs = {
        "no attack": jd.optimize_thresholds(key, start),
        "flips, x = 0.15": jd.optimize_thresholds(key, start, FLIPS),
        "worst channel": jd.optimize_minimax(key, start, 0.3, steps=run.pick(200, 3)),
    }
    figure, ((left, right),) = panels(1, 2, width=4.5)
    for index, (name, design) in enumerate(designs.items()):
        network = design.network
        attacks = None, FLIPS, jd.optimize_attack(key, network, 0.3).attack
        edges = np.array(network.thresholds)
        edges = edges if edges[1] > 0 else -edges[::-1]  # mirror images tie
        for under, attack in zip(designs, attacks, strict=True):
            efficiency = 2 * float(jd.fisher_information(network, attack))
            row = {
                "tuned_for": name,
                "under": under,
                "efficiency": efficiency,
                "converged": design.converged,
            }
            rows.append(row | {f"threshold_{j}": float(edge) for j, edge in enumerate(edges, 1)})
        left.plot(edges, [name] * 3, "|", markersize=25, markeredgewidth=3, color=PALETTE[index])
        heights = column(where(rows, tuned_for=name), "efficiency")
        bars = right.bar(
            np.arange(3) + (index - 1) / 4,
            heights,
            1 / 4,
            color=PALETTE[index],
            label=f"tuned for {name}",
        )
        right.bar_label(bars, fmt="%.3f", fontsize=6.5)
    left.set(xlabel="Threshold, in noise deviations", ylabel="Tuned for", ylim=(2.5, -0.5))
    right.set(
        xticks=range(3),
        xticklabels=["none", "flips", "channel"],
        xlabel=r"Attack, $\alpha = 0.3$",
        ylabel="Efficiency",
    )
    run.save(rows, legend(figure))


if __name__ == "__main__":
    script(globals())
