"""Attackers that learn, beside `audit` and hand-made attacks; and how well liars are named."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxdet as jd
from experiments.audit import hand_made
from experiments.common import keyed_scenario, script
from experiments.plotting import PALETTE, column, distinct, legend, panels, where

PFA, SHARE, HIDDEN, BATCH = 0.05, 0.1, 16, 256
ATTACKERS = ("none", "best hand-made", "audit", "trained")


class Policy(NamedTuple):
    """Each liar draws its word from one small network.

    That sees its true word, the round, and how far its own past words are from the honest pmf.
    """

    layers: Any
    honest: jax.Array
    fraction: float = SHARE

    def init(self, network):
        return jnp.zeros(()), jnp.zeros((network.n_sensors, network.n_words))

    def step(self, key, network, state, words, liars, present):
        (turn, sent), (inner, outer, bias) = state, self.layers
        # Exact placement fixes the liars' number, so the network runs for them alone.
        count = sum(round(SHARE * n) for n in (network.n_reference, network.n_ordinary))
        own = jnp.nonzero(liars, size=count)[0]
        true = jax.nn.one_hot(words[own], network.n_words)
        drift = (sent[own] - turn * self.honest[None]) / (turn + 1)
        seen = jnp.hstack([true, 5 * drift, jnp.full((count, 2), jnp.array([[turn / 10 - 2, 1]]))])
        log_pmf = jax.nn.log_softmax(3 * true + jnp.tanh(seen @ inner) @ outer + bias[None])
        lies = jax.random.categorical(key, log_pmf)
        chosen = jax.nn.one_hot(lies, network.n_words)
        state = turn + 1, sent.at[own].add(chosen)
        return state, words.at[own].set(lies), (chosen * log_pmf).sum()


def untrained(key, network):
    """Nearly honest. Scrambled words are uniform."""
    k = network.n_words
    layers = 0.5 * jax.random.normal(key, (2 * k + 2, HIDDEN)), jnp.zeros((HIDDEN, k)), jnp.zeros(k)
    return Policy(layers, jnp.full(k, 1 / k) if network.keyed else jd.report_pmf(network, 0.0))


def cases(n_sensors):
    """By name: a detector, and a truth without a signal."""
    network = replace(jd.paper_scenario().network, n_sensors=n_sensors, n_reference=n_sensors // 4)
    plain = jd.Scenario(network, 0.05, prior=0.0, placement="exact")
    return {
        "ELMPTRS": (jd.ELMPTRS(PFA, fraction=SHARE, tolerance=0.3), plain),
        "Reputation": (jd.Reputation(PFA), plain),
        "Cusum": (jd.Cusum(1 / PFA), keyed_scenario(n_sensors, prior=0.0)),
    }


def figures(detector, network, trial):
    """Alarms in the trial's second half, and who is flagged at its end."""
    decisions, first = jd.detect(detector, network, trial.reports), network.n_reference
    marks = decisions.byzantine_prob > 0.5 if decisions.flagged is None else decisions.flagged
    flagged, liars = marks[-1, first:], trial.liars[first:]
    return {
        "pf": decisions.detected[len(trial.present) // 2 :].mean(),
        "named": (flagged & liars).sum() / liars.sum(),
        "accused": (flagged & ~liars).sum() / (~liars).sum(),
    }


def train(key, detector, truth, rounds, steps):
    """The policy with the most false alarms, by Adam."""
    policy, optimizer = untrained(key, truth.network), optax.adam(0.03)

    def loss(layers, key):
        attacked = replace(truth, attack=policy._replace(layers=layers))
        figure = partial(figures, detector, truth.network)
        return -jd.estimate_mean(key, figure, attacked, trials=BATCH, rounds=rounds).value["pf"]

    @jax.jit
    def step(layers, state, key):
        updates, state = optimizer.update(jax.grad(loss)(layers, key), state)
        return optax.apply_updates(layers, updates), state

    carry = policy.layers, optimizer.init(policy.layers)
    for own in jax.random.split(key, steps):
        carry = step(*carry, own)
    return policy._replace(layers=carry[0])


def by_hand(network, rounds):
    """The audit's rivals, and nudges towards the top word: steady, or asleep for half the trial."""
    attacks, same = hand_made(network, SHARE, rounds), np.eye(network.n_words)
    kept = {name: attacks[name] for name in ("stuck at 0", "stuck at 3", "flips 0.2", "flips 1.0")}
    for nudge in (0.05, 0.1, 0.2, 0.3, 0.5, 1.0):
        channel = jd.ChannelAttack(SHARE, (1 - nudge) * same + nudge * same[[-1] * len(same)])
        for name, start in (("steady", 0), ("asleep", rounds // 2)):
            kept[f"{name} nudge {nudge}"] = jd.Scheduled(
                channel, 1.0 * (np.arange(rounds) >= start)
            )
    return kept


def contest(run, name, detector, truth):
    rounds, keys = run.pick(40, 4), iter(jax.random.split(jax.random.key(0), 100))

    def measure(attack, trials):
        figure, attacked = partial(figures, detector, truth.network), replace(truth, attack=attack)
        return jd.estimate_mean(next(keys), figure, attacked, trials=trials, rounds=rounds)

    attacks = {"trained": ("", train(next(keys), detector, truth, rounds, run.pick(600, 2)))}
    if not run.quick:
        rivals = by_hand(truth.network, rounds)
        best = max(rivals, key=lambda name: measure(rivals[name], 500).value["pf"])
        # The audit aims at one round, so it gets the first of the window and the last.
        found = [
            jd.audit(next(keys), detector, truth, fraction=SHARE, rounds=aim, steps=3, trials=1)
            for aim in (rounds // 2 + 1, rounds)
        ]
        audited = max((x.pf_attack for x in found), key=lambda x: measure(x, 500).value["pf"])
        idle = replace(rivals["flips 1.0"], active=np.zeros(rounds))
        attacks |= {"none": ("", idle), "best hand-made": (best, rivals[best])}
        attacks |= {"audit": ("", audited), "flips": ("", rivals["flips 1.0"])}
    for attacker, (which, attack) in attacks.items():
        value, error = measure(attack, run.pick(4000, 20))
        row = {"detector": name, "attacker": attacker, "which": which}
        yield row | {
            k + end: float(x[k]) for k in value for end, x in (("", value), ("_error", error))
        }


def compute(run):
    chosen = list(cases(run.pick(120, 40)).items())
    return [row for name, case in run.pick(chosen, chosen[:1]) for row in contest(run, name, *case)]


def draw(rows):
    figure, ((panel,),) = panels(1, 1, width=5.5)
    names = distinct(rows, "detector")
    for place, (attacker, colour) in enumerate(zip(ATTACKERS, ["grey", *PALETTE], strict=False)):
        own = where(rows, attacker=attacker)
        at = [names.index(row["detector"]) + 0.2 * place - 0.3 for row in own]
        errors = 1.96 * np.array(column(own, "pf_error"))
        panel.bar(at, column(own, "pf"), 0.18, yerr=errors, color=colour, label=attacker)
    panel.axhline(PFA, color="black", linewidth=0.8, label="asked for")
    panel.set(xticks=range(len(names)), xticklabels=names, ylabel="False alarms, rounds 21 to 40")
    return legend(figure)


def main(run):
    run.publish(compute, draw)


if __name__ == "__main__":
    script(globals())
