"""One chunk of trials: the compiled heart of `simulate`."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdet.model import draws
from jaxdet.model.network import Network
from jaxdet.model.scenario import Scenario
from jaxdet.pytree import STATIC, Pytree
from jaxdet.simulation.samplers import Sampler, build_sampler, draws_counts


@dataclass(frozen=True, eq=False)
class Trials(Pytree):
    """Counts a detector's alarms under each hypothesis, round by round.

    Attributes:
        chunk: The number of trials drawn at once.
        rounds: The number of rounds that are counted.
        warmup: The number of rounds before them.
    """

    detector: Any
    network: Network
    prior: Array
    sampler: Sampler
    chunk: int = field(metadata=STATIC)
    rounds: int = field(metadata=STATIC)
    warmup: int = field(metadata=STATIC)

    def run(self, key: Array, live: Array) -> Array:
        """`(rounds, 2)` numbers of alarms in the chunk's first `live` trials."""
        keys = jax.random.split(key, (1 + self.warmup + self.rounds, 2))
        liars = self.sampler.place(keys[0, 0], self.chunk)
        step = jax.vmap(lambda *trial: self.sampler.step(self.detector, self.network, *trial))

        def count_alarms(states: Any, drawn: Any) -> Array:
            detected = lax.map(lambda hypothesis: step(states, hypothesis)[1].detected, drawn)
            return (detected & (jnp.arange(self.chunk) < live)[None]).sum(1, dtype=jnp.int32)

        def play(states: Any, turn: tuple[Array, Array]) -> tuple[Any, Array]:
            # Each round is decided under both hypotheses, and the past follows the one drawn.
            (draw_key, prior_key), counted = turn
            drawn = self.sampler.draw(draw_key, liars, self.chunk)
            if self.warmup:
                alarms = lax.cond(
                    counted, count_alarms, lambda *_: jnp.zeros(2, jnp.int32), states, drawn
                )
            else:
                alarms = count_alarms(states, drawn)
            present = draws.bernoulli(prior_key, self.prior, (self.chunk,))
            past = jax.tree.map(lambda pair: jax.vmap(jnp.where)(present, pair[1], pair[0]), drawn)
            return step(states, past)[0], alarms

        states = jax.vmap(lambda: self.detector.init(self.network), axis_size=self.chunk)()
        if self.warmup + self.rounds == 1:
            return play(states, (keys[1], jnp.array(True)))[1][None]
        counted = jnp.arange(self.warmup + self.rounds) >= self.warmup
        return lax.scan(play, states, (keys[1:], counted))[1][self.warmup :]


def chunk_size(cells: int, n_rounds: int, platform: str) -> int:
    """Trials per chunk, given a trial's array cells: a CPU's cache, or enough to fill a GPU."""
    size = max(1, (2**18 if platform == "cpu" else 2**24) // cells)
    # A run of many rounds has fewer trials, and should not pay for a chunk that it leaves unused.
    return min(size, 2**11 if platform == "cpu" else 2**16) if n_rounds > 1 else size


def plan_trials(
    detector: Any, scenario: Scenario, rounds: int, warmup: int, platform: str
) -> Trials:
    """The kernel for an experiment."""
    network = scenario.network
    if not jax.tree.leaves(detector.init(network)):
        warmup = 0  # nothing is remembered of it
    cells = network.n_words * (1 if draws_counts(detector, scenario) else network.n_sensors)
    sampler = build_sampler(detector, scenario, rounds + warmup)
    chunk = chunk_size(cells, rounds + warmup, platform)
    return Trials(detector, network, scenario.prior, sampler, chunk, rounds, warmup)
