"""The bar of `progress=True`, which the host or a compiled loop moves."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import count
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jaxdet._core.pytree import Pytree

_MOST_CALLBACKS = 200  # of one compiled loop, since each stops it
_numbers = count()
_open: dict[int, Any] = {}


@dataclass(frozen=True, eq=False)
class Bar(Pytree):
    """A bar by its number, which is data, so that a new bar compiles nothing. None shows none."""

    number: Any = None

    def advance(self, amount: int = 1) -> None:
        """Count work as done, from the host."""
        if self.number is not None:
            _advance(self.number, amount)

    def after_step(self, index: Array, steps: int) -> None:
        """Count a step of a compiled loop as done. Without a bar, this adds nothing to the loop."""
        if self.number is None:
            return
        stride = -(-steps // _MOST_CALLBACKS)
        amount = index % stride + 1
        lax.cond(
            (amount == stride) | (index == steps - 1),
            lambda: jax.debug.callback(_advance, self.number, amount),
            lambda: None,
        )


def _advance(number: Any, amount: Any) -> None:
    if (bar := _open.get(int(number))) is not None:  # a loop outlives an interrupted call
        bar.update(int(amount))


@contextmanager
def progress_bar(shown: bool, label: str, total: int, unit: str, done: int = 0) -> Iterator[Bar]:
    """A bar on standard error; of several processes, the first shows it."""
    if not shown or jax.process_index():
        # Processes must run the same program, so the others get a number that no bar has.
        yield Bar(np.int32(-1) if shown else None)
        return
    # The text bar needs no widgets in a notebook, and is still there when the notebook is saved.
    from tqdm import tqdm

    number, scale = next(_numbers), total >= 10_000
    with tqdm(
        desc=label, total=total, initial=done, unit=unit, unit_scale=scale, miniters=1
    ) as bar:
        _open[number] = bar
        try:
            yield Bar(np.int32(number))
            jax.effects_barrier()
        finally:
            del _open[number]


def wants_bar(progress: Any) -> bool:
    """Whether a `progress` that may also be a function asks for a bar."""
    if isinstance(progress, bool | np.bool_):
        return bool(progress)
    if progress is None or (callable(progress) and not isinstance(progress, type)):
        return False
    raise ValueError(f"progress is {progress!r:.60}; give True for a bar, or a function like print")
