"""A user's detector and attack, of which `stored/simulation_1_own.json` holds a result."""

from typing import NamedTuple

import jax.numpy as jnp

import jaxdet as jd


class TopWords(NamedTuple):
    limit: float

    def init(self, network):
        return ()

    def decide(self, network, state, counts):
        top = counts.words[-1].sum()
        return state, jd.Decision(top, self.limit, top > self.limit)


class Stuck:
    def __init__(self, fraction):
        self.fraction = fraction

    def transition(self, n_words, present):
        return jnp.zeros((n_words, n_words)).at[:, -1].set(1)
