"""Control over what XLA recomputes."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax

T = TypeVar("T")


def stored(values: T) -> T:
    """`values`, computed once and kept in memory.

    XLA takes integer work to be free, and would repeat a random generator in each loop that reads
    its output. On a CPU it drops optimisation barriers before fusing, but it stops at a branch.
    """

    def behind_branch(values: T) -> T:
        always = lax.optimization_barrier(jnp.array(True))
        return lax.cond(always, lambda x: x, lambda x: jax.tree.map(jnp.zeros_like, x), values)

    return lax.platform_dependent(values, cpu=behind_branch, default=lax.optimization_barrier)
