"""The paper: E-LMPTRS at a tolerance of 0.5."""

from experiments.common import FLIP_PROB, PFA, script, sweep
from experiments.figures import rate_figure


def main(run):
    rows = sweep(run, ["LRT", "LMPT", "LMPTRS", "ELMPTRS"])
    run.save(rows, rate_figure(rows, "flip_prob", FLIP_PROB, pfa=PFA, facet="bits"))


if __name__ == "__main__":
    script(globals())
