"""The memory of the detectors that follow each sensor."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdet.detectors.estimates import ReferenceTally
from jaxdet.model.counts import count_words, one_hot
from jaxdet.model.network import Network, check_per_sensor_size


class History(NamedTuple):
    """The `(K, M)` word counts of each ordinary sensor so far, and the references' tally."""

    words: Array
    references: ReferenceTally

    @classmethod
    def empty(cls, network: Network) -> "History":
        """The history before any report."""
        check_per_sensor_size(network)
        words = jnp.zeros((network.n_words, network.n_ordinary), jnp.int32)
        return cls(words, ReferenceTally.empty())

    def add(self, network: Network, reports: Array) -> "History":
        """The history after one more round."""
        words = self.words + one_hot(network, reports[network.n_reference :])
        return History(words, self.references.add(count_words(network, reports)))
