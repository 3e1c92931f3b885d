"""LMPTRS round by round, with an exact and with a random share of Byzantine references."""

from dataclasses import replace

from experiments.common import paper_case, script
from experiments.figures import rate_figure


def main(run):
    detector, scenario = paper_case("LMPTRS", 2, flip_prob=0.5, pfa=0.05)
    rows = []
    for placement in run.pick(("exact", "random"), ("exact",)):
        truth = replace(scenario, placement=placement)
        rows += run.measure({"placement": placement}, detector, truth, trials=200_000, curve=True)
    figure = rate_figure(
        rows, "round", "Round", pfa=0.05, variant="placement", rates=("pf", "pd"), xscale="log"
    )
    run.save(rows, figure)


if __name__ == "__main__":
    script(globals())
