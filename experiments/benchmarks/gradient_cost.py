"""What a gradient costs beside its value, in a scenario and in attackers that learn."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxdet as jd
from experiments import trained
from experiments.benchmarks.estimates import (
    ESTIMATES,
    in_a_setting,
    in_thresholds,
    value_and_gradient,
)
from experiments.benchmarks.timing import medians


class Table(NamedTuple):
    """Each liar sends the top word, at log odds that a hash of its past words looks up."""

    logits: jax.Array
    fraction: float = 0.1

    def init(self, network: jd.Network) -> jax.Array:
        return jnp.zeros(network.n_sensors, jnp.int32)

    def step(self, key: Any, network: Any, past: Any, words: Any, liars: Any, present: Any) -> Any:
        past = (network.n_words * past + words + 1) % len(self.logits)
        logits = self.logits[past]
        lies = jax.random.bernoulli(key, jax.nn.sigmoid(logits))
        log_prob = jnp.where(liars, jax.nn.log_sigmoid(jnp.where(lies, logits, -logits)), 0).sum()
        return past, jnp.where(lies, network.n_words - 1, words), log_prob


def in_an_attack(
    make: Callable[[Any], Any], setting: Any, scale: float
) -> dict[str, Callable[[], Any]]:
    """ELMPTRS's false alarms in rounds 21 to 40, and their gradient in an attack's setting."""
    detector, truth = trained.cases(120)["ELMPTRS"]
    figure, trials = partial(trained.figures, detector, truth.network), max(100, int(2000 * scale))

    def pf(setting: Any) -> jax.Array:
        attacked = replace(truth, attack=make(setting))
        mean = jd.estimate_mean(jax.random.key(0), figure, attacked, trials=trials, rounds=40)
        return mean.value["pf"]

    return in_a_setting(pf, setting)


def _contests(scale: float) -> Iterator[tuple[str, dict[str, Callable[[], Any]]]]:
    for name, estimate in ESTIMATES.items():
        yield f"{estimate.label}, in the whole scenario", value_and_gradient(name, scale)
    yield "ELMPTRS, 30 rounds, in the thresholds", in_thresholds("ELMPTRS", scale)
    for size in (10, 10_000):
        yield f"a table of {size:,} log odds", in_an_attack(Table, np.full(size, -2.0), scale)
    schedule = partial(jd.Scheduled, jd.FlipAttack(0.1, 0.5))
    yield "a schedule of 40 rounds", in_an_attack(schedule, np.full(40, 0.5), scale)
    policy = trained.untrained(jax.random.key(0), trained.cases(120)["ELMPTRS"][1].network)
    yield (
        "a network of 228 weights",
        in_an_attack(lambda layers: policy._replace(layers=layers), policy.layers, scale),
    )


def gradient_rows(scale: float, repeats: int) -> Iterator[tuple[str, str]]:
    """The gradient's warm time, over the value's."""
    for label, functions in _contests(scale):
        warm = medians(functions, repeats)[0]
        yield label, f"{warm['gradient'] / warm['value']:.2f}"
