"""The information left by the worst flips, and by the worst channel with and without stealth."""

import jax

import jaxdet as jd
from experiments.common import script
from experiments.figures import LINES, PALETTE, column, legend, panels

ATTACKS = {"channel": {}, "channel, stealth 0.3": {"stealth": 0.3}, "flips": {"kind": "flip"}}


def main(run):
    sensor = jd.Network(jd.paper_scenario().network.thresholds, n_sensors=1)
    fractions, rows = run.pick([step / 20 for step in range(17)], [0.3]), []
    figure, ((panel,),) = panels(1, 1, width=5)
    for name, color, line in zip(run.pick(ATTACKS, ["channel"]), PALETTE, LINES, strict=False):
        found = [
            jd.optimize_attack(jax.random.key(0), sensor, f, **ATTACKS[name]) for f in fractions
        ]
        own = [
            {
                "attack": name,
                "fraction": f,
                "efficiency": 2 * float(o.value),
                "converged": o.converged,
            }
            for f, o in zip(fractions, found, strict=True)
        ]
        panel.plot(
            fractions,
            column(own, "efficiency"),
            color=color,
            linestyle=line,
            marker=".",
            label=name,
        )
        rows += own
    panel.set(xlabel=r"Share of Byzantines, $\alpha$", ylabel="Efficiency, 2 bits")
    run.save(rows, legend(figure))


if __name__ == "__main__":
    script(globals())
