"""A function whose gradient estimates that of the true rates.

    grad P = E[(fired - P) grad log Pr(u)] + E[k_h(margin) grad margin],

where the second term holds the reports u fixed. The first needs only sums of the counts, and the
second only the few trials within h of the level. So only those are differentiated.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdet._core.compiling import stored
from jaxdet._core.pytree import STATIC
from jaxdet.detectors.protocols import Decision
from jaxdet.model.memory import checked_log_ratio
from jaxdet.montecarlo import chunks
from jaxdet.montecarlo.counting import Budget, Estimate, margin_of
from jaxdet.montecarlo.experiment import Experiment
from jaxdet.montecarlo.loop import Loop, Round, Summary
from jaxdet.montecarlo.sources import build_source
from jaxdet.numerics import safe

_WIDEST, _WIDEST_GATHERED = 0.7, 0.3
_LEAST_CHUNK = 32  # a chunk gives its own baseline and its own scale, which takes some trials
_STEPS_SMOOTHED, _MOST_KEYS = 3, 2**14


def bandwidth(trials: int) -> float:
    """The kernel's half-width h, as a share of the margin's spread.

    Where the margin has a smooth density, the bias then falls as 1 / trials, and the standard error
    as trials^(-3/8).
    """
    return min(_WIDEST, 0.15 * (100_000 / trials) ** 0.25)


def surrogate(
    key: Array, build: Callable[..., Experiment], settings: list[Array], budget: Budget
) -> Callable[..., Estimate]:
    """The function, of settings like these. `build` makes the experiment of them."""
    share = bandwidth(budget.trials)
    # An accelerator would gather in many more launches, and run a rule's search twice.
    gathers = budget.room.cache and share <= _WIDEST_GATHERED and not budget.margins
    summary = _Slopes(share, gathers, budget.margins)

    def sums(loop: Loop, key: Array) -> Array:
        return loop.play(key, summary, jnp.ones(loop.size, bool)).sums

    shape = 2, 1 + budget.margins, build(*settings).rounds
    average = over_weighted_chunks(key, build, settings, budget, sums, shape)

    def smoothed(*settings: Array) -> Estimate:
        rate, *margin = average(*settings).swapaxes(0, 1)
        return Estimate(rate, *margin, *map(jnp.zeros_like, margin))

    return smoothed


def over_weighted_chunks(
    key: Array,
    build: Callable[..., Experiment],
    settings: list[Array],
    budget: Budget,
    of_chunk: Callable[[Loop, Array], Array],
    shape: tuple[int, ...],
) -> Callable[..., Array]:
    """The mean of `of_chunk(loop, key)`, as a function of the settings that keeps no trial."""
    experiment, tables = build(*settings), chunks.tables_for(budget.draws)
    network, attack = experiment.scenario.network, experiment.scenario.attack

    def chunk_of(size: int, *settings: Array) -> Callable[[Array], Array]:
        moved = build(*settings)
        loop = Loop.of(moved, build_source(moved, tables, weighted=True), size, True)
        return lambda key: checked_log_ratio(network, attack, of_chunk(loop, key))

    def play(size: int) -> Any:
        return jax.grad(lambda settings: chunk_of(size, *settings)(key).sum())(settings)

    most = max(chunks.chunk_size(experiment, budget.room, play), _LEAST_CHUNK)
    size = chunks.even_size(most, budget.trials)

    def mean_of(function: Callable[[Array], Array], count: int) -> Callable[[Array], Array]:
        redone = jax.checkpoint(function, prevent_cse=False)  # trials are drawn on the way back

        def add(total: Array, _: Array, key: Array, __: Array) -> Array:
            return total + redone(key)

        return lambda key: chunks.over_chunks(key, count, 1, add, jnp.zeros(shape)) / count

    def average(*settings: Array) -> Array:
        # A loop keeps a key for each pass, so very many chunks go in blocks.
        count = -(-budget.trials // size)
        in_block = chunks.even_size(_MOST_KEYS, count)
        block = mean_of(chunk_of(size, *settings), in_block)
        return (block if in_block == count else mean_of(block, -(-count // in_block)))(key)

    return average


def score_term(weight: Array, values: Array) -> Array:
    """Has the gradient E[(values - their mean) grad log Pr], for each row of a chunk's trials."""
    centred = jax.vmap(_centred)(_held(values), lax.stop_gradient(weight))
    # n - 1 allows for each trial's own part in the baseline.
    return (weight * centred).sum(1) / max(weight.shape[1] - 1, 1)


@dataclass(frozen=True, eq=False)
class _Slopes(Summary):
    """By hypothesis: the surrogate of the rate and, if wanted, that of the mean margin."""

    share: float = field(metadata=STATIC)
    gathers: bool = field(metadata=STATIC)
    margins: bool = field(metadata=STATIC)

    def add_up(self, loop: Loop, this: Round) -> Array:
        n, weight = loop.size, jnp.exp(this.log_weight)
        if self.gathers:
            decision = stored(Decision(*_held(loop).decisions(_held(this))[:3]))
        else:
            decision = Decision(*loop.decisions(this)[:3])
        margin, fixed = margin_of(decision), lax.stop_gradient(weight)
        slope = fixed * jax.vmap(_kernel, (0, 0, None))(_held(decision), fixed, self.share)

        if self.gathers:
            room = min(n, 8 * (int(self.share * n) // 8 + 1))
            smoothing = jax.vmap(partial(_gathered, loop, room=room), (loop.branch, 0, 0))(
                this.states, this.reports, slope
            )
        else:
            smoothing = (slope * margin).sum(1)
        sums = [score_term(weight, decision.detected.astype(float)) + smoothing / n]
        if self.margins:
            sums.append(score_term(weight, margin) + (fixed * margin).mean(1))
        return jnp.stack(sums, 1)


def _held(tree: Any) -> Any:
    """Without a gradient. A user's detector may have leaves that are no arrays."""
    return jax.tree.map(lambda x: lax.stop_gradient(x) if isinstance(x, Array) else x, tree)


def _centred(values: Array, weights: Array) -> Array:
    return values - safe.ratio((weights * values).sum(), weights.sum())


def _gathered(loop: Loop, states: Any, reports: Any, slope: Array, room: int) -> Array:
    """`(slope * margin).sum()`, from the first `room` trials that have a slope.

    Trials are in random order, so if more have one, these stand for all.
    """
    passed = stored(jnp.cumsum(slope != 0, dtype=jnp.int32))
    turn = jnp.arange(1, room + 1, dtype=jnp.int32)
    picks = jnp.minimum(jnp.searchsorted(passed, turn), len(slope) - 1)
    states, reports, slope = stored(jax.tree.map(lambda x: x[picks], (states, reports, slope)))
    slope = jnp.where(turn <= passed[-1], slope * jnp.maximum(passed[-1] / room, 1), 0)
    return (slope * margin_of(loop.step(states, reports)[1])).sum()


def _kernel(decision: Decision, weights: Array, share: float) -> Array:
    """k_h(margin) for each trial of a chunk."""
    margin = margin_of(decision)
    spread = safe.sqrt(safe.ratio((weights * _centred(margin, weights) ** 2).sum(), weights.sum()))
    # Far outliers inflate the spread, so the nearest fifth of the trials bound it.
    distances = jnp.abs(margin[:256])
    near = jnp.sort(jnp.where(distances > 0, distances, jnp.inf))[len(distances) // 5]
    width = share * jnp.minimum(spread, 5 * near)
    # A rate that moves in fine steps gets its slope across them, and not a spike at the nearest.
    step = _step_at_level(margin)
    width = jnp.maximum(width, jnp.where(step <= spread / 2, _STEPS_SMOOTHED * step, 0))
    u = safe.ratio(margin, width)
    # The two terms of the gradient nearly cancel, so the kernel is of fourth order.
    even = jnp.where(jnp.abs(u) < 1, 105 / 64 * (1 - u * u) ** 2 * (1 - 3 * u * u), 0)
    # A statistic that shrinks to 0 with its level, as the GLRT's does, comes near the boundary
    # without crossing it. Then only the alarms' side is used.
    collapses = ((decision.statistic == 0) & (decision.threshold == 0)).astype(float).mean() > 0.01
    v = u / 3
    one_sided = jnp.where(decision.detected.astype(bool) & (v < 1), (1 - v) * (2 - 4 * v), 0)
    return safe.ratio(jnp.where(collapses, one_sided, even), width)


def _step_at_level(margin: Array) -> Array:
    """The gap that holds the level, if the margin takes the value at each end of it again; or 0."""
    above = jnp.where(margin > 0, margin, jnp.inf).min()
    below = jnp.where(margin > 0, -jnp.inf, margin).max()
    repeated = [(margin == end).astype(float).sum() > 1 for end in (above, below)]
    return jnp.where(repeated[0] & repeated[1], above - below, 0)
