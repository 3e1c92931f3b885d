"""What a guarantee costs: Certified's Pd against LMPTRS's, its limits, and Cusum's delay."""

from dataclasses import replace

import jax
import numpy as np

import jaxdet as jd
from experiments.common import keyed_scenario, script
from experiments.plotting import LINES, PALETTE, column, distinct, having, panels, where

PFA, CHANGE, LIMIT, SHARE = 0.05, 100, 1000, 0.3
TAMPERED = (0, 0.15, SHARE)
DESIGNED = [0.634, 1.249, 1.249]  # by `jaxdet design --keyed`
LOSSES = (0.02, 0.05, 0.1, 0.3)
# The chance that the Byzantines tamper with a report, and whether they do before the signal.
ATTACKS = {
    "no tampering": (0.0, 1.0),
    "half of their reports": (0.5, 1.0),
    "all of their reports": (1.0, 1.0),
    "all, once the signal is there": (1.0, 0.0),
}


def exact(case, detector, scenario):
    """Rows of Certified's exact rates."""
    rates = jd.guarantee(detector, scenario)
    return [
        {"detector": "Certified", "case": case, "tampered": count}
        | {"pf": rates.pf[count], "pd": rates.pd[count]}
        for count in (round(share * scenario.network.n_sensors) for share in TAMPERED)
    ]


def noisier(run, told):
    """A row of Certified's rates where the noise has 5% more variance than it is told."""
    truth = replace(told, network=replace(told.network, noise_var=1.05))
    detector = jd.Mismatched(jd.Certified(PFA), told.network)
    result = jd.simulate(jax.random.key(0), detector, truth, trials=run.pick(100_000, 200))
    labels = {"detector": "Certified", "case": "5% more noise", "tampered": 0}
    return labels | {"pf": float(result.pf), "pd": float(result.pd)}


def lossy(keyed, loss, trials):
    """Rows of Certified's rates and Cusum's delays, where this share of the reports is lost."""
    case, truth = f"{loss:.0%} lost", replace(keyed, network=replace(keyed.network, loss=loss))
    rows = exact(case, jd.Certified(PFA), truth)
    for name, share in (("no tampering", 0), ("all of their reports", SHARE)):
        row = delay(jax.random.key(0), truth, name, 1e6, trials)
        del row["attack"]  # the plot is of the rows that have one
        rows.append(row | {"case": case, "tampered": round(share * keyed.network.n_sensors)})
    return rows


def rival(run):
    """Rows for LMPTRS, with thresholds tuned for each attack."""
    keyed, rows = keyed_scenario(), []
    network = jd.Network([0.8, 1.15, 1.5], 280, n_reference=80, signal_var=5.0, folded=True)
    flips = {
        round(280 * share): jd.FlipAttack(share, 1.0) for share in run.pick(TAMPERED, TAMPERED[-1:])
    }
    for tuned_for, expected in flips.items():
        network = jd.optimize_thresholds(jax.random.key(0), network, expected).network
        thresholds = " ".join(f"{value:.3f}" for value in network.thresholds.tolist())
        for count, attack in flips.items():
            labels = {"tampered": count, "tuned_for": tuned_for, "thresholds": thresholds}
            truth = replace(keyed, network=network, attack=attack)
            rows += run.measure(labels, jd.LMPTRS(PFA), truth, trials=20_000)
    return rows


def delay(key, keyed, name, run_length, trials):
    """Cusum's mean delay and its 95% error, over the trials with no alarm before the signal."""
    chance, before = ATTACKS[name]
    attack = jd.Scheduled(jd.FlipAttack(SHARE, chance), [before] * CHANGE + [1.0])
    detector, scenario = jd.Cusum(run_length), replace(keyed, attack=attack)
    lengths = jd.run_lengths(key, detector, scenario, trials=trials, limit=LIMIT, change=CHANGE)
    lengths = np.asarray(lengths)
    if lengths.max() > LIMIT:
        raise SystemExit(f"a trial had no alarm in {LIMIT} rounds, so the mean would be too low")
    delays = lengths[lengths > CHANGE] - CHANGE
    error = 1.96 * delays.std(ddof=1) / np.sqrt(len(delays))
    labels = {"detector": "Cusum", "attack": name, "run_length": run_length}
    return labels | {"delay": delays.mean(), "delay_error": error}


def draw(rows):
    figure, ((panel,),) = panels(1, 1, width=5)
    for name, color, line in zip(
        distinct(having(rows, "attack"), "attack"), PALETTE, LINES, strict=False
    ):
        own = where(rows, attack=name)
        points = (column(own, field) for field in ("run_length", "delay", "delay_error"))
        panel.errorbar(*points, color=color, linestyle=line, marker=".", label=name)
    panel.set(xscale="log", xlabel="Run length asked for, rounds", ylabel="Mean delay, rounds")
    panel.set_ylim(bottom=0)
    panel.legend(title=f"{SHARE:.0%} of the sensors", frameon=False, fontsize="small")
    return figure


def compute(run):
    keyed = keyed_scenario(run.pick(280, 40))
    rows = exact("as assumed", jd.Certified(PFA), keyed)
    if not run.quick:
        designed = replace(keyed, network=replace(keyed.network, thresholds=DESIGNED))
        rows += exact("designed thresholds", jd.Certified(PFA), designed)
        rows += exact("captured=3", jd.Certified(PFA, captured=3), keyed)
    rows.append(noisier(run, keyed))
    lengths, trials = run.pick((1e2, 1e4, 1e6, 1e9), (1e4,)), run.pick(300, 20)
    delays = [delay(jax.random.key(0), keyed, name, n, trials) for name in ATTACKS for n in lengths]
    losses = [row for loss in run.pick(LOSSES, LOSSES[:1]) for row in lossy(keyed, loss, trials)]
    return rows + rival(run) + delays + losses


def main(run):
    run.publish(compute, draw)


if __name__ == "__main__":
    script(globals())
