"""The false-alarm rate asked for, against the exact one that one round delivers."""

import jaxdet as jd
from experiments.common import FLIP_PROB, independent, paper_case, script
from experiments.figures import LINES, STYLES, column, legend, panels, where

ASKED = (0.05, 1e-2, 1e-3, 1e-4, 1e-6, 1e-9)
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


def main(run):
    rows, all_bits = [], run.pick((1, 2), (2,))
    figure, grid = panels(len(all_bits), 3)
    for bits, (tail, *others) in zip(all_bits, grid, strict=True):
        for calibration, line in zip(
            run.pick(("gaussian", "saddlepoint"), ("gaussian",)), LINES, strict=False
        ):
            own = [point("LMPT", bits, 0.0, pfa, calibration=calibration) for pfa in ASKED]
            style = {"linestyle": line, "label": f"LMPT, {calibration}", **STYLES["LMPT"]}
            tail.loglog(ASKED, column(own, "excess"), **style)
            rows += own
        tail.axhline(1, color="grey", linewidth=0.8, label="as asked")
        tail.set(
            xlabel="$P_f$ asked for",
            ylabel="$P_f$ delivered / asked",
            title=f"bits: {bits}, no attack",
        )
        flip_probs = run.pick(FLIP_PROBS, (0.0, 0.1))
        for panel, pfa in zip(others, (0.05, 1e-3), strict=True):
            for name in ("LMPTRS", "EfficientScore"):
                rows += [point(name, bits, flip_prob, pfa) for flip_prob in flip_probs]
                own = where(rows, detector=name, bits=bits, pfa=pfa)
                panel.plot(flip_probs, column(own, "pf"), label=name, **STYLES[name])
            panel.axhline(pfa, color="grey", linewidth=0.8)
            panel.set(
                xlabel=FLIP_PROB, ylabel="$P_f$ delivered", title=f"bits: {bits}, asked {pfa:g}"
            )
        others[1].set_yscale("log")
    run.save(rows, legend(figure))


if __name__ == "__main__":
    script(globals())
