"""What a sampler is, and those that draw every sensor's report."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdet.capabilities import has_count_rule
from jaxdet.detectors.protocols import Decision, decide_counts, decide_reports
from jaxdet.model import draws
from jaxdet.model.counts import count_words, full_counts
from jaxdet.model.delivery import choose_liars
from jaxdet.model.memory import attack_state
from jaxdet.model.network import Network
from jaxdet.model.reports import report_cuts, sample_round
from jaxdet.model.scenario import Scenario
from jaxdet.model.sizes import Sizes
from jaxdet.pytree import STATIC, Pytree
from jaxdet.shapes import State


class Sampler(Pytree):
    """Draws rounds for a chunk of trials, in a form that only its own `step` reads."""

    def place(self, key: Array, trials: int) -> Any:
        """Who is Byzantine in each trial."""
        raise NotImplementedError

    def draw(self, key: Array, liars: Any, trials: int) -> Any:
        """Arrays that lead with `(2, trials)`: a round without the signal, and one with it."""
        raise NotImplementedError

    def step(self, detector: Any, network: Network, state: Any, drawn: Any) -> tuple[Any, Decision]:
        """Run the detector on one trial's round."""
        raise NotImplementedError

    def follow(self, liars: Any, past: Any) -> Any:
        """The Byzantines after the round that came to pass. Only an attack's memory changes."""
        return liars


def place_liars(key: Array, s: Scenario, trials: int) -> Array:
    """`(trials, N)`: who is Byzantine."""
    keys = jax.random.split(key, trials)
    return jax.vmap(lambda k: choose_liars(k, s.network, s.attack, s.placement))(keys)


def attack_states(scenario: Scenario, trials: int) -> State:
    """Each trial's attack before its first round."""
    return jax.vmap(lambda: attack_state(scenario.attack, scenario.network), axis_size=trials)()


def decide_complete(
    detector: Any, network: Network, state: State, reports: Array
) -> tuple[State, Decision]:
    """`decide_reports` where none is missing, so that a count rule's sizes are constants."""
    if not has_count_rule(detector, network):
        return decide_reports(detector, network, state, reports)
    words, _, deviant, _ = count_words(network, reports)
    return decide_counts(detector, network, state, full_counts(words, deviant, Sizes.of(network)))


class _Attackers(NamedTuple):
    liars: Array
    state: State


class _Round(NamedTuple):
    state: State
    reports: Array


@dataclass(frozen=True, eq=False)
class MemorySampler(Sampler):
    """Honest words, handed to an attack with memory and then to the link."""

    scenario: Scenario

    def place(self, key: Array, trials: int) -> _Attackers:
        states = attack_states(self.scenario, trials)
        return _Attackers(place_liars(key, self.scenario, trials), states)

    def draw(self, key: Array, liars: _Attackers, trials: int) -> _Round:
        def trial(key: Array, attackers: _Attackers, present: Array) -> _Round:
            own, state = attackers
            return _Round(*sample_round(key, self.scenario, state, own, present))

        both = jax.vmap(jax.vmap(trial, (0, 0, None)), (None, None, 0))
        return both(jax.random.split(key, trials), liars, jnp.array([False, True]))

    def step(self, detector: Any, network: Network, state: Any, drawn: _Round) -> Any:
        return decide_reports(detector, network, state, drawn.reports)

    def follow(self, liars: _Attackers, past: _Round) -> _Attackers:
        return liars._replace(state=past.state)


@dataclass(frozen=True, eq=False)
class SensorSampler(Sampler):
    """One uniform per sensor, compared with the cut points of its pmf under attack.

    Attributes:
        averaged: Who is Byzantine is averaged into the pmfs, and not drawn.
        shared_uniforms: Both hypotheses branch from the same random words, as they do from the same
            past in a run of many rounds.
    """

    scenario: Scenario
    averaged: bool = field(metadata=STATIC)
    shared_uniforms: bool = field(metadata=STATIC)

    def place(self, key: Array, trials: int) -> Array | None:
        if self.averaged:
            return None
        return place_liars(key, self.scenario, trials)

    def draw(self, key: Array, liars: Array | None, trials: int) -> Array:
        signal_key, word_key = jax.random.split(key)

        def cuts(key: Array, liars: Array | None) -> Array:
            return jnp.stack([report_cuts(key, self.scenario, liars, h) for h in (False, True)], 1)

        n = self.scenario.network.n_sensors
        if self.shared_uniforms:
            pairs = draws.paired_uniforms(word_key, (-(-trials // 2), n))
            uniforms = pairs.reshape(1, -1, n)[:, :trials]
        else:
            uniforms = draws.paired_uniforms(word_key, (trials, n))
        trial_cuts = jax.vmap(cuts, out_axes=2)(jax.random.split(signal_key, trials), liars)
        return draws.words_at(uniforms, trial_cuts)

    def step(self, detector: Any, network: Network, state: Any, drawn: Array) -> Any:
        return decide_complete(detector, network, state, drawn)
