"""One chunk of trials: the compiled heart of `simulate`."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdet.model import draws
from jaxdet.model.network import Network
from jaxdet.montecarlo.samplers import Sampler
from jaxdet.pytree import STATIC, Pytree
from jaxdet.shapes import State


class _Run(NamedTuple):
    """Each trial's detector and Byzantines."""

    states: State
    liars: State


class _Turn(NamedTuple):
    keys: Array
    prior: Array
    counted: Array


@dataclass(frozen=True, eq=False)
class Trials(Pytree):
    """Counts a detector's alarms under each hypothesis, round by round.

    Attributes:
        state: The detector's, before the first round.
        prior: The chance that a round goes into the past with the signal; one, or one a round.
        chunk: The number of trials drawn at once.
        rounds: The number of rounds that are counted.
        warmup: The number of rounds before them.
    """

    detector: Any
    network: Network
    state: State
    prior: Array
    sampler: Sampler
    chunk: int = field(metadata=STATIC)
    rounds: int = field(metadata=STATIC)
    warmup: int = field(metadata=STATIC)

    @property
    def result(self) -> jax.ShapeDtypeStruct:
        """What `run` gives."""
        return jax.ShapeDtypeStruct((1, 2, self.rounds), jnp.int32)

    def run(self, key: Array, live: Array) -> Array:
        """The numbers of alarms, by hypothesis and round, in the trials marked in `live`."""
        keys = jax.random.split(key, (1 + self.warmup + self.rounds, 2))
        liars = self.sampler.place(keys[0, 0], self.chunk)
        step = jax.vmap(lambda *trial: self.sampler.step(self.detector, self.network, *trial))

        def alarms_in(detected: Array) -> Array:
            return (detected.astype(bool) & live[None]).sum(1, dtype=jnp.int32)

        def count_alarms(states: State, drawn: Any) -> Array:
            # What the detector works out from its state alone, vmap does once for both hypotheses.
            return alarms_in(jax.vmap(step, (None, 0))(states, drawn)[1].detected)

        def play(run: _Run, turn: _Turn) -> tuple[_Run, Array]:
            # Each round is decided under both hypotheses, and the past follows the one drawn.
            draw_key, prior_key = turn.keys
            drawn = self.sampler.draw(draw_key, run.liars, self.chunk)
            if self.warmup:
                alarms = lax.cond(
                    turn.counted,
                    count_alarms,
                    lambda *_: jnp.zeros(2, jnp.int32),
                    run.states,
                    drawn,
                )
            else:
                alarms = count_alarms(run.states, drawn)
            present = draws.bernoulli(prior_key, turn.prior, (self.chunk,))
            past = jax.tree.map(lambda pair: jax.vmap(jnp.where)(present, pair[1], pair[0]), drawn)
            return _Run(step(run.states, past)[0], self.sampler.follow(run.liars, past)), alarms

        states = jax.vmap(lambda: self.state, axis_size=self.chunk)()
        n_rounds = self.warmup + self.rounds
        if n_rounds == 1:
            drawn = self.sampler.draw(keys[1, 0], liars, self.chunk)
            detected = lax.map(lambda hypothesis: step(states, hypothesis)[1].detected, drawn)
            return alarms_in(detected)[None, :, None]
        counted = jnp.arange(n_rounds) >= self.warmup
        turns = _Turn(keys[1:], jnp.broadcast_to(self.prior, n_rounds), counted)
        _, alarms = lax.scan(play, _Run(states, liars), turns)
        return jnp.expand_dims(alarms[self.warmup :].T, 0)
