"""Each detector's worst Pf and Pd against the share of Byzantines, checked by hand-made attacks."""

import zlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

import jaxdet as jd
from experiments.common import keyed_scenario, script
from jaxdet.cli.audit import summary
from jaxdet.plots import worst_rates

PFA, ROUNDS, TRIALS, SCREENING = 0.05, 20, 4000, 256
SHARES = (0.03, 0.1, 0.3)
TARGET = 0.9  # of the best hand-made attack's harm


class Case(NamedTuple):
    """A detector for each share of Byzantines, and where it runs."""

    name: str
    detector: Callable
    scenario: jd.Scenario
    rounds: int = ROUNDS
    steps: int = 10


def cases():
    paper, plain = jd.paper_scenario(), jd.paper_scenario(n_reference=0)
    return [
        Case("LMPT", lambda _: jd.LMPT(PFA), plain, rounds=1),
        Case("LMPTRS", lambda _: jd.LMPTRS(PFA), paper),
        Case("ELMPTRS", lambda share: jd.ELMPTRS(PFA, fraction=share), paper),
        Case("EfficientScore", lambda _: jd.EfficientScore(PFA), plain, rounds=1),
        Case("Reputation", lambda _: jd.Reputation(PFA), paper),
        # Under a key a channel is one number, so few steps do. Cusum's promise is for a quiet past.
        Case("Certified", lambda _: jd.Certified(PFA), keyed_scenario(), rounds=1, steps=2),
        Case("Cusum", lambda _: jd.Cusum(1 / PFA), keyed_scenario(prior=0.0), steps=2),
    ]


def hand_made(network, share, rounds):
    """Attacks by name, from the public classes alone. They share no code with the search."""
    same = np.eye(network.n_words)
    top, quiet, loud = len(same) - 1, *(np.asarray(jd.report_pmf(network, p)) for p in (0.0, 0.3))
    channels = {f"stuck at {word}": same[[word] * len(same)] for word in range(len(same))}
    for chance in (0.2, 0.5, 1.0):
        channels[f"flips {chance}"] = jd.FlipAttack(share, chance).transition(len(same), False)
    for word in (0, top):
        channels[f"a fifth at {word}"] = 0.8 * same + 0.2 * channels[f"stuck at {word}"]
    channels |= {"reversed": same[::-1], "a signal": np.tile(loud, (len(same), 1))}
    attacks = {}
    for spare in (False, True) if network.n_reference else (False,):
        note = ", sparing" if spare else ""
        for name, channel in channels.items():
            attack = jd.ChannelAttack(share, channel, spare_references=spare)
            attacks[name + note] = attack
            for awake in (1, 3) if rounds > 3 and name.startswith(("stuck", "flips 1")) else ():
                active = 1.0 * (np.arange(rounds) >= rounds - awake)
                attacks[f"{name}{note}, awake for {awake}"] = jd.Scheduled(attack, active)
    middle = same[quiet.argmax()]
    for name, pmfs in (("contrary", (same[top], middle)), ("swapped", (loud, quiet))):
        attacks[f"informed, {name}"] = jd.InformedAttack(share, np.stack(pmfs))
    if rounds == 1:
        return attacks
    # On in every round, so that they share the sleepers' compiled code.
    return {
        name: attack if isinstance(attack, jd.Scheduled) else jd.Scheduled(attack, np.ones(rounds))
        for name, attack in attacks.items()
    }


def audited(run, case, share):
    """A row: the audit's rates, and its harm over that of the best hand-made attack."""
    key = jax.random.key(zlib.crc32(f"{case.name} {share}".encode()))
    keys, detector = (jax.random.fold_in(key, i) for i in range(10**6)), case.detector(share)
    trials = TRIALS if case.rounds > 1 or run.quick else 10 * TRIALS

    def measure(attack, trials):
        truth = replace(case.scenario, attack=attack)
        return jd.simulate(next(keys), detector, truth, trials=trials, warmup=case.rounds - 1)

    effort = {"rounds": case.rounds, "steps": case.steps, "trials": trials}
    effort |= run.pick({}, {"steps": 0, "tactics": ()})
    found = jd.audit(next(keys), detector, case.scenario, fraction=share, **effort)
    attacks = hand_made(case.scenario.network, share, case.rounds)
    attacks = run.pick(attacks, {name: attacks[name] for name in ("stuck at 1", "stuck at 3")})
    screen = partial(measure, trials=SCREENING * trials // TRIALS)
    tried = {name: screen(attack) for name, attack in attacks.items()}
    honest = measure(hand_made(case.scenario.network, 0.0, case.rounds)["stuck at 0"], trials)
    row = {"detector": case.name, "fraction": share, "round": case.rounds, "trials": trials}
    for rate, worst in (("pf", max), ("pd", min)):
        name = worst(tried, key=lambda name: float(getattr(tried[name], rate)))
        results = found, measure(attacks[name], trials), honest
        ours, theirs, unharmed = (float(getattr(result, rate)) for result in results)
        low, high = getattr(found, f"{rate}_interval").tolist()
        row |= {rate: ours, f"{rate}_low": low, f"{rate}_high": high}
        row |= {f"{rate}_attack": summary(getattr(found, f"{rate}_attack"))}
        row |= {f"{rate}_honest": unharmed, f"{rate}_by_hand": theirs, f"{rate}_hand_made": name}
        # Where no attack does harm, the ratio is noise over noise.
        harmed = abs(theirs - unharmed) > 4 * np.sqrt(2 * unharmed * (1 - unharmed) / trials)
        row[f"{rate}_ratio"] = (ours - unharmed) / (theirs - unharmed) if harmed else ""
    return row


def shortfalls(rows):
    """The points at which the audit did too little harm."""
    return [
        (row["detector"], row["fraction"], rate, ratio)
        for row in rows
        for rate in ("pf", "pd")
        if (ratio := row.get(f"{rate}_ratio", TARGET)) < TARGET
    ]


def draw(rows):
    keyed = "against Certified and Cusum, without the key or the readings"
    return worst_rates(rows, PFA, f"The worst attacks found at round {ROUNDS} ({keyed})")


def compute(run):
    chosen, shares = cases(), run.pick(SHARES, (0.03,))
    names = [case.name for case in chosen]
    redone = run.pick(names, names[:1]) if run.only is None else run.only
    if unknown := set(redone) - set(names):
        raise SystemExit(f"--only has {', '.join(sorted(unknown))}; give any of {', '.join(names)}")
    rows = [] if run.only is None else [row for row in run.saved() if row["detector"] not in redone]
    rows += [
        audited(run, case, share) for case in chosen if case.name in redone for share in shares
    ]
    return sorted(rows, key=lambda row: names.index(row["detector"]))


def main(run):
    run.publish(compute, draw)
    if short := shortfalls(run.saved()):
        raise SystemExit(f"audit did under {TARGET} of a hand-made attack's harm: {short}")


if __name__ == "__main__":
    script(globals())
