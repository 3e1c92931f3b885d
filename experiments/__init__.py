"""A script per result: `python -m experiments.NAME` writes docs/figures/NAME.csv and NAME.png.

Its `compute` gives the CSV's rows, and its `draw` makes the plot from the CSV alone.
"""

PAPER = ["glrtrs", "eglrtrs", "references", "lmptrs", "elmptrs", "attack_estimate"]
OURS = ["calibration", "blinding", "worst_channel", "thresholds", "reputation", "spared", "threats"]
NAMES = [
    *PAPER,
    *OURS,
    "audit",
    "keyed",
    "neural",
    "tuning",
    "placement",
    "dimension",
    "trained",
    "recording",
]
