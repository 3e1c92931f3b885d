"""The paper: E-GLRTRS at two tolerances."""

from experiments.common import FLIP_PROB, PFA, script, sweep
from experiments.figures import rate_figure


def main(run):
    rows = sweep(run, ["LRT", "GLRTRS"])
    for tolerance in (0.5, 0.7):
        rows += sweep(run, ["EGLRTRS"], tolerance=tolerance)
    run.save(
        rows, rate_figure(rows, "flip_prob", FLIP_PROB, pfa=PFA, facet="bits", variant="tolerance")
    )


if __name__ == "__main__":
    script(globals())
