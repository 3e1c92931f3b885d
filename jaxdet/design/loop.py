"""The one optax loop, which every optimiser runs from many starts at once.

The loop lowers a *loss*: the objective, with the sign that its side wants less of. A rate is a poor
thing to follow, since it is flat where it has saturated and a sawtooth for one-bit sensors. So a
loss comes with a *guide*, a smooth function that falls with it. The optimiser steps along the
guide's gradient, and points are compared by the loss itself.

A limit on Pf is kept by an augmented Lagrangian: a penalty joins the guide, and its multiplier
grows while the limit is broken.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxdet._core import checks
from jaxdet._core.pytree import STATIC, Pytree
from jaxdet._core.shapes import Flag, Scalar
from jaxdet.montecarlo.progress import Bar, progress_bar

_MAX_CELLS = 2**28
_PENALTY, _MULTIPLIER_RATE = 3.0, 0.05


class Limit(NamedTuple):
    """How far Pf is above its limit: as a rate, and on the guide's scale. Negative if it is met."""

    excess: Scalar
    guide: Scalar


class Loss(NamedTuple):
    """The loss at a point, its guide, and the state of the limit on Pf if there is one."""

    value: Scalar
    guide: Scalar
    limit: Limit | None = None

    @property
    def rank(self) -> Scalar:
        """What points are compared by: the value, or above any rate where the limit is broken."""
        if self.limit is None:
            return self.value
        return jnp.where(self.limit.excess > 0, 2 + self.limit.excess, self.value)

    def penalised(self, multiplier: Scalar) -> Scalar:
        """What the optimiser follows: the guide, and the limit's penalty."""
        if self.limit is None:
            return self.guide
        pressure = jax.nn.relu(multiplier + _PENALTY * self.limit.guide)
        return self.guide + pressure**2 / (2 * _PENALTY)


LossFunction = Callable[[Array, Array], Loss]
"""A function of a point and a random key."""


class _Best(NamedTuple):
    point: Array
    rank: Scalar
    guide: Scalar


class _Walk(NamedTuple):
    """One path so far. `scale` is the unit of the guide."""

    point: Array
    optimizer_state: optax.OptState
    multiplier: Scalar
    scale: Scalar
    best: _Best
    failed: Flag


class Paths(NamedTuple):
    """By start: the best point met, the last point, whether a NaN ended the path, the losses."""

    best: _Best
    ends: Array
    multipliers: Array
    failed: Array
    traces: Array

    def winner(self) -> Array:
        """The start of the best point. The guide settles ties, as where a rate has saturated."""
        return jnp.lexsort((self.best.guide, self.best.rank))[0]


@dataclass(frozen=True, eq=False)
class Search(Pytree):
    """The settings that all the optimisers share. A `noisy` loss depends on its key."""

    optimizer: Any
    starts: int = field(metadata=STATIC)
    steps: int = field(metadata=STATIC)
    rtol: float
    noisy: bool = field(default=False, metadata=STATIC)
    cells: int = field(default=1, metadata=STATIC)
    bar: Bar = field(default_factory=Bar)

    @classmethod
    def checked(
        cls, cells: int, optimizer: Any, starts: Any, steps: Any, rtol: Any, noisy: bool = False
    ) -> "Search":
        """Users' settings, for an objective that works on about `cells` numbers."""
        if optimizer is not None:
            checks.provides("optimizer", optimizer, ["init", "update"], "optax.adam(0.05)")
        starts = int(np.clip(2**18 // cells, 4, 32)) if starts is None else starts
        starts = checks.integer("starts", starts, 1, max(8, _MAX_CELLS // cells))
        steps = checks.integer("steps", steps, 1, _MAX_CELLS // starts)
        return cls(optimizer, starts, steps, float(checks.positive("rtol", rtol)), noisy, cells)

    @contextmanager
    def shown(self, progress: Any, label: str) -> Iterator["Search"]:
        """The same search, with a bar of its steps if `progress` is true."""
        with progress_bar(checks.flag("progress", progress), label, self.steps, "step") as bar:
            yield replace(self, bar=bar)

    def _optimizer(self, point: Array) -> optax.GradientTransformationExtraArgs:
        """The user's optimiser, once a dry run has shown that the loop can drive it."""
        if self.optimizer is None:
            momentum = 0.7 if self.noisy else 0.9  # a short run has no time to swing back
            adam = optax.adam(optax.cosine_decay_schedule(0.1, self.steps), b1=momentum, b2=0.95)
            return optax.with_extra_args_support(adam)
        optimizer, searched = optax.with_extra_args_support(self.optimizer), []

        def value_fn(x: Array) -> Scalar:
            searched.append(True)
            return x.sum()

        def dry_run(x: Array) -> Any:
            state = optimizer.init(x)
            return optimizer.update(x, state, x, value=x.sum(), grad=x, value_fn=value_fn)[0]

        cure = "give one that steps from the gradient, such as optax.adam(0.05)"
        try:
            update = jax.eval_shape(dry_run, point)
        except (TypeError, ValueError, AttributeError, AssertionError) as error:
            raise ValueError(
                f"optimizer needs more than one array's value and gradient ({error}); {cure}"
            ) from error
        if jax.tree.map(jnp.shape, update) != point.shape:
            raise ValueError(f"optimizer does not give an update of its gradient's shape; {cure}")
        if searched and self.noisy:
            raise ValueError(f"optimizer has a line search, which Monte Carlo misleads; {cure}")
        return optimizer

    def follow(self, key: Array, loss_at: LossFunction, starts: Array) -> Paths:
        """Run the optimiser from each start, with a fresh key at each step."""
        optimizer = self._optimizer(starts[0])

        def step(walk: _Walk, index: Array) -> tuple[_Walk, Scalar]:
            def followed(point: Array) -> tuple[Scalar, Loss]:
                loss = loss_at(point, jax.random.fold_in(key, index))
                return loss.penalised(walk.multiplier), loss

            point, best, multiplier = walk.point, walk.best, walk.multiplier
            (guide, loss), gradient = jax.value_and_grad(followed, has_aux=True)(point)
            finite, rank = jnp.isfinite(guide) & jnp.isfinite(loss.value), loss.rank
            # The optimiser sees a loss of order 1, whatever the objective's unit.
            largest = lax.pmax(jnp.where(finite, jnp.abs(guide), 0), "start")
            scale = jnp.where((index == 0) & (largest > 0), largest, walk.scale)
            better = finite & jnp.where(rank == best.rank, guide <= best.guide, rank < best.rank)
            best = jax.tree.map(partial(jnp.where, better), _Best(point, rank, guide), best)
            failed = walk.failed | ~(finite & jnp.isfinite(gradient).all())
            updates, state = optimizer.update(
                gradient / scale,
                walk.optimizer_state,
                point,
                value=guide / scale,
                grad=gradient / scale,
                value_fn=lambda x: followed(x)[0] / scale,
            )
            if loss.limit is not None:
                multiplier = jax.nn.relu(
                    multiplier + _MULTIPLIER_RATE * loss.limit.guide.clip(-1, 1)
                )
            point = jnp.where(failed, point, point + updates)
            self.bar.after_step(index, self.steps)
            return _Walk(point, state, multiplier, scale, best, failed), loss.value

        def path(start: Array) -> Paths:
            walk = _Walk(
                point=start,
                optimizer_state=optimizer.init(start),
                multiplier=jnp.ones(()),  # on the probit scale, Pd moves about as Pf does
                scale=jnp.ones(()),
                best=_Best(start, jnp.full((), jnp.inf), jnp.full((), jnp.inf)),
                failed=jnp.asarray(False),
            )
            walk, trace = lax.scan(step, walk, jnp.arange(self.steps))
            return Paths(walk.best, walk.point, walk.multiplier, walk.failed, trace)

        return jax.vmap(path, axis_name="start")(starts)
