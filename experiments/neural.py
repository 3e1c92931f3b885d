"""A small neural fusion rule, trained through `estimate_rates`, then compared and audited."""

from dataclasses import replace
from itertools import product
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy.stats import norm

import jaxdet as jd
from experiments.common import FLIP_PROB, independent, script
from experiments.plotting import OTHER, column, distinct, legend, panels, where
from jaxdet.plots import RATES, STYLES

PF, HIDDEN, BATCH = 0.05, 16, 1024
TRAINED_ON = np.array([0.0, 0.05, 0.1, 0.2, 0.4, 0.6, 0.8, 1.0])  # values of flip_prob
TRUTH = independent(jd.paper_scenario(bits=2))


class Layers(NamedTuple):
    inner: jax.Array
    bias: jax.Array
    outer: jax.Array
    direct: jax.Array
    offset: jax.Array


class Neural(NamedTuple):
    """One hidden layer, on the whitened square roots of a round's counts."""

    layers: Layers
    centre: jax.Array
    whitening: jax.Array
    level: float = 1.0

    continuous = True

    def init(self, network):
        return ()

    def decide(self, network, state, counts):
        roots = jnp.sqrt(jnp.append(counts.words.sum(1)[:-1], counts.deviant) + 3 / 8)
        x, w = (roots - self.centre) @ self.whitening, self.layers
        statistic = jnp.tanh(x @ w.inner + w.bias) @ w.outer + x @ w.direct + w.offset
        return state, jd.Decision(statistic, self.level, statistic > self.level)


def under(flip_prob):
    return replace(TRUTH, attack=replace(TRUTH.attack, flip_prob=flip_prob))


def untrained(rng):
    """Random weights. Whitening shrinks what the flips do to the counts, so no rate saturates."""
    network, samples = TRUTH.network, []
    for attack in (under(flip_prob).attack for flip_prob in TRAINED_ON):
        pmf = np.float64(jd.report_pmf(network, 0.0, attack))
        words = rng.multinomial(network.n_ordinary, pmf / pmf.sum(), 500)
        deviant = rng.binomial(network.n_reference, float(attack.fraction * attack.flip_prob), 500)
        samples.append(np.sqrt(np.column_stack([words[:, :-1], deviant]) + 3 / 8))
    roots, n = np.concatenate(samples), network.n_words
    whitening = np.linalg.inv(np.linalg.cholesky(np.cov(roots.T))).T
    shapes = (n, HIDDEN), HIDDEN, HIDDEN, n, ()
    layers = Layers(*map(rng.normal, [0] * 5, (0.5, 0.5, 0.1, 0.3, 0), shapes))
    return jax.tree.map(lambda x: jnp.asarray(x, float), Neural(layers, roots.mean(0), whitening))


def rates(key, detector, trials):
    """Pf and Pd at each flip probability of the training."""

    def one(key, flip_prob):
        return jd.estimate_rates(key, detector, under(flip_prob), trials=trials)

    return jax.vmap(one)(jax.random.split(key, len(TRAINED_ON)), TRAINED_ON)


def train(key, rule, steps):
    """The most Pd on average, with a Lagrange multiplier for each Pf."""
    optimizer = optax.adam(optax.cosine_decay_schedule(0.03, steps))

    def loss(layers, key, prices):
        pf, pd, _ = rates(key, rule._replace(layers=layers), BATCH)
        return (prices * pf - pd).mean(), pf

    @jax.jit
    def step(layers, state, prices, key):
        gradient, pf = jax.grad(loss, has_aux=True)(layers, key, prices)
        updates, state = optimizer.update(gradient, state)
        prices *= jnp.exp(0.03 * (pf / PF - 1).clip(max=1))
        return optax.apply_updates(layers, updates), state, prices

    carry = rule.layers, optimizer.init(rule.layers), jnp.ones(len(TRAINED_ON))
    for own in jax.random.split(key, steps):
        carry = step(*carry, own)
    return rule._replace(layers=carry[0])


def calibrated(key, at_level, trials):
    """The detector whose highest delivered Pf is `PF`, by bisection on common random numbers."""
    highest = jax.jit(lambda level: rates(key, at_level(level), trials).pf.max())
    low, high = 0.0, 4.0
    for _ in range(10):
        middle = (low + high) / 2
        low, high = (middle, high) if highest(middle) > PF else (low, middle)
    return at_level(high)


def compute(run):
    keys = jax.random.split(jax.random.key(0), 3)
    rule = train(keys[0], untrained(np.random.default_rng(0)), run.pick(500, 2))
    families = {
        "Neural": lambda level: rule._replace(level=level),
        "LMPTRS": lambda level: jd.LMPTRS(norm.sf(level)),
        "EfficientScore": lambda level: jd.EfficientScore(norm.sf(level)),
    }
    detectors = {"Neural": rule}
    if not run.quick:
        detectors = {name: calibrated(keys[1], families[name], 100_000) for name in families}
    rows = []
    for (name, detector), flip_prob in product(detectors.items(), run.flip_probs):
        labels = {"detector": name, "attack": "flips", "flip_prob": flip_prob}
        rows += run.measure(labels, detector, under(flip_prob), trials=200_000, rounds=1)
    for fraction in run.pick((0.01, 0.03), (0.03,)):
        effort = run.pick({}, {"steps": 0, "tactics": ()})
        found = jd.audit(keys[2], detectors["Neural"], TRUTH, fraction=fraction, **effort)
        row = {"detector": "Neural", "attack": "audit", "fraction": fraction}
        for rate in ("pf", "pd"):
            low, high = getattr(found, f"{rate}_interval").tolist()
            row |= {rate: float(getattr(found, rate)), f"{rate}_low": low, f"{rate}_high": high}
        rows.append(row)
    return rows


def draw(rows):
    figure, grid = panels(2, 2)
    across = {
        "flips": ("flip_prob", FLIP_PROB, "Flips, as in training"),
        "audit": ("fraction", r"Share of Byzantines, $\alpha$", "The audit's worst attack"),
    }
    for pair, (attack, (x, xlabel, title)) in zip(grid, across.items(), strict=True):
        for panel, rate in zip(pair, ("pf", "pd"), strict=True):
            for name in distinct(rows, "detector"):
                own = where(rows, detector=name, attack=attack)
                style = STYLES.get(name, OTHER | {"marker": "*"})
                panel.plot(column(own, x), column(own, rate), label=name, **style)
            panel.set(xlabel=xlabel, ylabel=RATES[rate], title=title)
            panel.set_ylim(bottom=0)
    return legend(figure)


def main(run):
    run.publish(compute, draw)


if __name__ == "__main__":
    script(globals())
