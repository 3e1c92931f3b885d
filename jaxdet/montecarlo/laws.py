"""Pmfs in which no word is too rare to be seen, with each draw's likelihood ratio.

The ratio's gradient is the score, and stays right where a probability is 0.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdet.model import draws


class Law(NamedTuple):
    """A pmf to draw from, along axis 0, and the log of the true one over it."""

    pmf: Array
    log_ratio: Array

    @classmethod
    def of(cls, pmf: Array, n_draws: int | None) -> "Law":
        """With `n_draws` in a trial, a quarter of a word is moved to the rare ones; None is 0."""
        if n_draws is None:
            return cls(pmf, jnp.zeros_like(pmf))
        pmf = pmf + 1e-18
        raised = lax.stop_gradient(jnp.maximum(pmf, 0.25 / (len(pmf) * n_draws)))
        added = lax.stop_gradient(raised - pmf).sum(0, keepdims=True)
        return cls(raised / (1 + added), jnp.log(pmf / raised) + jnp.log1p(added))


def coins(
    key: Array, chance: Array, shape: tuple[int, ...], n_draws: int | None
) -> tuple[Array, Array]:
    """Booleans, and their log likelihood ratios."""
    law = Law.of(jnp.stack([1 - chance, chance]), n_draws)
    heads = draws.bernoulli(key, law.pmf[1], shape)
    return heads, jnp.where(heads, law.log_ratio[1], law.log_ratio[0])
