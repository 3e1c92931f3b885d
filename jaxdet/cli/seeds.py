"""From `--seed` to a random key."""

import jax
from jax import Array

from jaxdet._core import checks


def seed_key(seed: int, name: str = "seed") -> Array:
    """The key of a seed. Larger seeds than these would wrap round to the same keys."""
    return jax.random.key(checks.integer(name, seed, 0, 2**32 - 1))
