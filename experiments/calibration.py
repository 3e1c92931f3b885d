"""The false-alarm rate asked for, against the exact one that one round delivers."""

import jaxdet as jd
from experiments.common import FLIP_PROB, independent, paper_case, script
from experiments.plotting import LINES, STYLES, column, distinct, legend, panels, where

ASKED = (0.05, 1e-2, 1e-3, 1e-4, 1e-6, 1e-9)
ASKED_UNDER_ATTACK = (0.05, 1e-3)
FLIP_PROBS = (0.0, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0)


def point(name, bits, flip_prob, pfa, **settings):
    detector, scenario = paper_case(name, bits, flip_prob, pfa, **settings)
    scenario = independent(scenario)
    exact = jd.predict(detector, scenario, method="exact")
    row = {"detector": name, "bits": bits, "flip_prob": flip_prob, "pfa": pfa, **settings}
    row |= {"pf": float(exact.pf), "pd": float(exact.pd), "excess": float(exact.pf) / pfa}
    if settings.get("calibration") == "gaussian":
        saddlepoint = jd.predict(detector, scenario, method="saddlepoint")
        row["saddlepoint_error"] = float(saddlepoint.pf / exact.pf - 1)
    return row


def compute(run):
    rows = []
    for bits in run.pick((1, 2), (1,)):
        for calibration in run.pick(("gaussian", "saddlepoint"), ("gaussian",)):
            rows += [point("LMPT", bits, 0.0, pfa, calibration=calibration) for pfa in ASKED]
        for pfa in ASKED_UNDER_ATTACK:
            for name in run.pick(("LMPTRS", "EfficientScore"), ()):
                rows += [point(name, bits, flip_prob, pfa) for flip_prob in FLIP_PROBS]
    # Not drawn: the GLRT with our weights, and with those that the paper prints.
    for weights in run.pick(("log", "difference"), ("log",)):
        rows.append(point("GLRT", run.pick(2, 1), 0.0, 0.05, weights=weights))
    return rows


def draw(rows):
    all_bits = distinct(rows, "bits")
    figure, grid = panels(len(all_bits), 3)
    for bits, (tail, *others) in zip(all_bits, grid, strict=True):
        plain = where(rows, detector="LMPT", bits=bits)
        for calibration, line in zip(distinct(plain, "calibration"), LINES, strict=False):
            own = where(plain, calibration=calibration)
            style = {"linestyle": line, "label": f"LMPT, {calibration}", **STYLES["LMPT"]}
            tail.loglog(column(own, "pfa"), column(own, "excess"), **style)
        tail.axhline(1, color="grey", linewidth=0.8, label="as asked")
        tail.set(xlabel="$P_f$ asked for", ylabel="$P_f$ delivered / asked")
        tail.set_title(f"bits: {bits}, no attack")
        for panel, pfa in zip(others, ASKED_UNDER_ATTACK, strict=True):
            for name in ("LMPTRS", "EfficientScore"):
                own = where(rows, detector=name, bits=bits, pfa=pfa)
                panel.plot(column(own, "flip_prob"), column(own, "pf"), label=name, **STYLES[name])
            panel.axhline(pfa, color="grey", linewidth=0.8)
            panel.set(
                xlabel=FLIP_PROB, ylabel="$P_f$ delivered", title=f"bits: {bits}, asked {pfa:g}"
            )
        others[1].set_yscale("log")
    return legend(figure)


def main(run):
    run.publish(compute, draw)


if __name__ == "__main__":
    script(globals())
