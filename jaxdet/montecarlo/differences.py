"""Central differences on common random numbers, for the settings that autodiff cannot follow.

Each step stays in the range that the setting's owner declares.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import block_diag

from jaxdet._core import capabilities
from jaxdet._core.checks import Range
from jaxdet.montecarlo.counting import Budget, Estimate
from jaxdet.montecarlo.experiment import Experiment
from jaxdet.numerics import normal, safe

MAX_DIFFERENCES = 64
_STEP, _STEP_TRIALS = 0.05, 100_000  # a share of a setting's size, up to so many trials
_MOST_LEAP = 0.8  # a step that moves a rate by more standard scores than this is shortened
_FINEST = 0.005  # but to no less than this share of itself


class _Steps(NamedTuple):
    """For each number of a setting: how far down and up it goes, and which numbers go with it.

    The step may be shortened to the share `finest` of that.
    """

    down: Array
    up: Array
    finest: Array
    together: Array


class _Stairs(NamedTuple):
    """How far a setting goes for one more Byzantine: in the smaller group, and in the ordinary."""

    widest: float = 0.0
    ordinary: float = 0.0


class _Difference(NamedTuple):
    """The estimates on both sides of a setting, at this share of its first step."""

    scale: Array
    ends: Estimate


def differences(
    key: Array,
    build: Callable[..., Experiment],
    settings: list[Array],
    budget: Budget,
    centre: Estimate,
    estimate: Callable[[Array, Experiment, Budget], Estimate],
) -> Estimate:
    """The estimate's slope in each number of the settings, along a new axis 0.

    `build` makes the experiment of settings like these, and `centre` is its `estimate`.
    """
    experiment, ends = build(*settings), np.cumsum([setting.size for setting in settings])
    share = _STEP * min(1.0, (_STEP_TRIALS / budget.trials) ** 0.2)
    pairs = zip(settings, _stairs(build, settings), strict=True)
    *sizes, groups = zip(*(_steps(experiment, *pair, share) for pair in pairs), strict=True)
    down, up, finest = map(jnp.concatenate, sizes)
    flat = jnp.concatenate([setting.ravel() for setting in settings])
    if experiment.on_counts:
        budget = Budget.of(experiment, budget.trials, budget.room, budget.margins, paired=True)

    def run(point: Array) -> Estimate:
        parts = zip(jnp.split(point, ends[:-1]), settings, strict=True)
        moved = build(*(part.reshape(x.shape) for part, x in parts))
        return estimate(key, moved, budget)._replace(log_weight=None)

    def standard(found: Estimate) -> Array:
        if found.rate is None:
            return safe.ratio(found.mean, jnp.broadcast_to(centre.spread, found.mean.shape))
        least = min(20 / budget.trials, 0.5)  # fewer alarms say little of a change
        return normal.inverse_tail(jnp.clip(found.rate, least, 1 - least))

    def slope(steps: _Steps) -> Estimate:
        moves = jnp.stack([steps.up, -steps.down])[:, None] * steps.together[None]

        def attempt(last: _Difference) -> _Difference:
            scale = jnp.maximum(last.scale / 3, steps.finest)
            return _Difference(scale, lax.map(run, flat[None] + scale * moves))

        def too_wide(last: _Difference) -> Array:
            leap = jnp.abs(standard(last.ends) - standard(centre)[None]).max()
            return (last.scale > 1) | ((leap > _MOST_LEAP) & (last.scale > steps.finest))

        blank = jax.tree.map(lambda x: jnp.stack([x, x]), centre)
        scale, ends = lax.while_loop(too_wide, attempt, _Difference(jnp.array(3.0), blank))
        # Numbers that move together share their slope. One that cannot move has none.
        run_over = scale * (steps.up + steps.down) * steps.together.sum()
        return jax.tree.map(lambda x: (x[0] - x[1]) / jnp.where(run_over > 0, run_over, 1), ends)

    return lax.map(slope, _Steps(down, up, finest, block_diag(*groups)))


def _stairs(build: Callable[..., Experiment], settings: list[Array]) -> list[_Stairs]:
    """Exact placement rounds the fraction, so a step in that must span whole stairs."""
    scenario = build(*settings).scenario
    if scenario.attack is None or scenario.placement != "exact":
        return [_Stairs()] * len(settings)
    read = capabilities.reads(lambda *own: build(*own).scenario.attack.fraction, *settings)  # type: ignore[union-attr]
    n, spared = scenario.network.n_ordinary, capabilities.spares_references(scenario.attack)
    fewest = n if spared else min(n, scenario.network.n_reference or n)
    return [_Stairs(own / fewest, own / n) for own in read]


def _steps(experiment: Experiment, setting: Array, stairs: _Stairs, share: float) -> _Steps:
    valid = next(_declared(experiment, setting), None) or _cautious(setting)
    usual = jnp.abs(setting).mean()
    step = share * (jnp.where(usual > 0, usual, 0.4) if valid.unit is None else valid.unit)
    below, above = setting - valid.low, valid.high - setting
    if valid.relative:
        nearer = jnp.minimum(below, above)
        step = jnp.where(nearer > 0, share * nearer, step)
    step, together = jnp.maximum(step, 2 * stairs.widest), jnp.eye(setting.size)
    finest = jnp.maximum(safe.ratio(jnp.full_like(setting, stairs.ordinary), step), _FINEST)
    if valid.tied:
        row, value = jnp.arange(setting.size) // setting.shape[-1], setting.ravel()
        together = ((row[:, None] == row[None]) & (value[:, None] == value[None])).astype(float)
    down, up = jnp.minimum(step, below), jnp.minimum(step, above)
    return _Steps(down.ravel(), up.ravel(), finest.ravel(), together)


def _declared(owner: Any, setting: Array) -> Iterator[Range]:
    """The range of the dataclass field that holds this very array, if it declares one."""
    for field in dataclasses.fields(owner) if dataclasses.is_dataclass(owner) else ():
        if "range" in field.metadata and getattr(owner, field.name) is setting:
            valid = field.metadata["range"]
            yield valid(owner) if callable(valid) else valid
    for part in jax.tree.leaves(owner, is_leaf=lambda part: part is not owner):
        if part is not owner:
            yield from _declared(part, setting)


def _cautious(setting: Array) -> Range:
    """For a user's setting, which may be a variance or a probability: a step keeps it so."""
    positive, small = (setting >= 0).all(), ((setting >= 0) & (setting <= 1)).all()
    return Range(jnp.where(positive, setting / 2, -jnp.inf), jnp.where(small, 1, jnp.inf))
