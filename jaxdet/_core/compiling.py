"""Control over the compiler: how hard it works on a program, and what it may compute twice."""

import functools
import os
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import get_opaque_trace_state

BRIEF, LONG = 1e-3, 0.1
"""The seconds of running from which a program gets the middle effort, and the fullest."""

_ARRAYS = jax.Array, np.ndarray
_LEVEL, _EMITTERS = "xla_backend_optimization_level", "xla_cpu_use_fusion_emitters"
_WIDTH = "xla_cpu_prefer_vector_width"  # XLA leaves 512-bit vectors unused unless it is asked
_EFFORTS: tuple[dict[str, Any], ...] = (
    # Compiles in a fifth of the time, and runs up to 5 times as long.
    {_LEVEL: 0, _EMITTERS: False, "xla_cpu_parallel_codegen_split_count": 1},
    # Compiles in about half the time, and mostly runs up to a quarter longer.
    {_LEVEL: 1, _EMITTERS: False, _WIDTH: 512},
    {_WIDTH: 512},
)


def is_outermost(*trees: Any) -> bool:
    """Whether no transform is active, and no leaf is a tracer. Only then may `jit` have options."""
    with jax.core.eval_context():
        eager = get_opaque_trace_state()
    return get_opaque_trace_state() == eager and not _holds_tracer(trees)


def is_concrete(*trees: Any) -> bool:
    """Whether what is computed from `trees` can be read on the host.

    Under an eager `grad` or `vmap` a constant can be. Under `jit` even a constant is traced.
    """
    return is_outermost(trees) or not _holds_tracer((trees, jax.device_put(0.0)))


def options(seconds: float) -> dict[str, Any]:
    """`compiler_options` for a program that, fully optimised, keeps a core busy for `seconds`."""
    if _platform() != "cpu":
        return {}
    effort = _EFFORTS[0 if seconds < BRIEF else 1 if seconds < LONG else 2]
    return dict(_usable(tuple(effort.items()), os.environ.get("XLA_FLAGS", "")))


def by_size(each: float, least: float = 0.0) -> Callable[..., float]:
    """The `seconds` of a function that spends `each` on every number in its arguments."""

    def seconds(*args: Any, **kwargs: Any) -> float:
        leaves = jax.tree.leaves((args, kwargs))
        return least + each * sum(leaf.size for leaf in leaves if isinstance(leaf, _ARRAYS))

    return seconds


def _holds_tracer(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def _platform() -> str:
    device = jax.config.jax_default_device  # type: ignore[attr-defined,unused-ignore]
    return getattr(device, "platform", device) or jax.default_backend()


@functools.cache
def _usable(wanted: tuple[tuple[str, Any], ...], flags: str) -> dict[str, Any]:
    """Those of the options that this XLA has, and that the user's `flags` leave open."""
    if not flags.lstrip().startswith("-"):  # the name of a file of flags
        with suppress(OSError):
            flags = Path(flags).read_text(errors="replace")
    chosen = re.findall(r"--(\w+)", flags)
    free = {name: value for name, value in wanted if name not in chosen}
    if _accepts(free):
        return free
    return {name: value for name, value in free.items() if _accepts({name: value})}


def _accepts(options: dict[str, Any]) -> bool:
    try:
        jax.jit(_nothing).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _nothing() -> None:
    """The program that is quickest to compile."""


T = TypeVar("T")


def stored(values: T) -> T:
    """`values`, computed once and kept in memory.

    XLA takes integer work to be free, and would repeat a random generator in each loop that reads
    its output. On a CPU it drops optimisation barriers before fusing, but it stops at a branch.

    A float that is computed twice may also be rounded in two ways. So store what is compared with
    its own extreme, as the gradient of `max` does, or that gradient is 0 / 0.
    """

    def behind_branch(values: T) -> T:
        always = lax.optimization_barrier(jnp.array(True))
        return lax.cond(always, lambda x: x, lambda x: jax.tree.map(jnp.zeros_like, x), values)

    return lax.platform_dependent(values, cpu=behind_branch, default=lax.optimization_barrier)
