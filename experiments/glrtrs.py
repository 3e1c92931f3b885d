"""The paper: GLRT, GLRTRS and the LRT against the flip probability."""

from experiments.common import FLIP_PROB, PFA, script, sweep
from experiments.figures import rate_figure


def main(run):
    rows = sweep(run, ["LRT", "GLRT", "GLRTRS"])
    run.save(rows, rate_figure(rows, "flip_prob", FLIP_PROB, pfa=PFA, facet="bits"))


if __name__ == "__main__":
    script(globals())
