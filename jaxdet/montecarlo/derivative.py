"""Gives the counted estimate the derivative of the true rates.

Most settings get it from `surrogate`. Those that it cannot see get differences on common random
numbers, and what neither can do is refused.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxdet import capabilities
from jaxdet.detectors.protocols import decide_reports
from jaxdet.model.scenario import Scenario
from jaxdet.montecarlo.jumps import jumping
from jaxdet.montecarlo.planning import has_likelihood
from jaxdet.montecarlo.trials import Estimate, Span, counted_estimate, surrogate
from jaxdet.numerics import normal
from jaxdet.pytree import unwrap_constants, wrap_constants

MAX_DIFFERENCES = 64
_STEP = 0.05  # of a setting's size
_MOST_LEAP = 0.8  # a step that moves a rate by more standard scores than this is shortened


class _Difference(NamedTuple):
    """The estimates on both sides of a setting, at this share of its first step."""

    scale: Array
    ends: Estimate


class _Experiment:
    """A detector and a scenario, as a function of their arrays."""

    def __init__(self, detector: Any, scenario: Scenario, span: Span) -> None:
        tree = wrap_constants({"detector": detector, "scenario": scenario})
        named, self.structure = jax.tree.flatten_with_path(tree)
        self.names = [path[0].key + jax.tree_util.keystr(path[1:]) for path, _ in named]
        self.span = span

    def built(self, leaves: Sequence[Array]) -> tuple[Any, Scenario]:
        tree = unwrap_constants(jax.tree.unflatten(self.structure, leaves))
        return tree["detector"], tree["scenario"]

    def hidden(self, leaves: list[Array], moved: list[int]) -> list[int]:
        """Those of the `moved` leaves whose whole effect `surrogate` does not see."""
        detector, scenario = self.built(leaves)
        if not has_likelihood(scenario):
            return moved
        hidden = set()
        if scenario.placement == "exact" and scenario.attack is not None:
            reads = capabilities.reads(lambda *x: self.built(x)[1].attack.fraction, *leaves)  # type: ignore[union-attr]
            hidden |= set(np.flatnonzero(reads).tolist())
        seen = [i for i in moved if self.names[i].startswith(("detector", "scenario.network"))]
        if seen and not capabilities.is_continuous(detector):
            state, layout = jax.tree.flatten(detector.init(scenario.network))

            def step(leaves: list[Array], state: list[Array], reports: Array) -> Any:
                detector, scenario = self.built(leaves)
                # The initial state may be made of settings too.
                first = jax.tree.leaves(detector.init(scenario.network))
                state = [
                    jnp.where(reports[0] > 0, *pair) for pair in zip(state, first, strict=True)
                ]
                following, decision = decide_reports(
                    detector, scenario.network, jax.tree.unflatten(layout, state), reports
                )
                margin = decision.statistic - decision.threshold
                return *jax.tree.leaves(following), margin, decision.detected

            hidden |= jumping(step, leaves, state, np.zeros(scenario.network.n_sensors, np.int32))
        return [i for i in moved if i in hidden]

    def slopes(
        self, key: Array, leaves: list[Array], hidden: list[int], centre: Estimate
    ) -> Estimate:
        """The estimate's differences in each entry of the hidden leaves, along axis 0."""
        sizes = [leaves[i].size for i in hidden]
        if sum(sizes) > MAX_DIFFERENCES:
            raise ValueError(
                f"{self.names[hidden[np.argmax(sizes)]]} acts through a comparison, an attack with "
                f"memory or a finite dimension, so its gradient takes a run for each of "
                f"{sum(sizes):,} numbers; differentiate in at most {MAX_DIFFERENCES} of those. If "
                "your detector's statistic has no jump, give it the attribute continuous = True"
            )
        flat = jnp.concatenate([leaves[i].ravel() for i in hidden])
        down, up = jnp.hstack([self._steps(leaves, i) for i in hidden])

        def run(point: Array) -> Estimate:
            parts = dict(zip(hidden, jnp.split(point, np.cumsum(sizes)[:-1]), strict=True))
            moved = [parts[i].reshape(x.shape) if i in parts else x for i, x in enumerate(leaves)]
            return counted_estimate(key, *self.built(moved), self.span, paired=True)

        def probit(rate: Array) -> Array:
            least = min(20 / self.span.trials, 0.5)  # fewer alarms say little of a change
            return normal.inverse_tail(jnp.clip(rate, least, 1 - least))

        def slope(entry: Array) -> Estimate:
            moves = (
                jnp.stack([up[entry], -down[entry]])[:, None]
                * (jnp.arange(len(flat)) == entry)[None]
            )

            def attempt(last: _Difference) -> _Difference:
                scale = last.scale / 3
                return _Difference(scale, lax.map(run, flat[None] + scale * moves))

            def too_wide(last: _Difference) -> Array:
                leap = jnp.abs(probit(last.ends.rate) - probit(centre.rate)[None]).max()
                return (last.scale > 1) | ((leap > _MOST_LEAP) & (last.scale > 0.01))

            blank = jax.tree.map(lambda x: jnp.stack([x, x]), centre)
            scale, ends = lax.while_loop(too_wide, attempt, _Difference(jnp.array(3.0), blank))
            return Estimate(*((a - b) / (scale * (up + down)[entry]) for a, b in ends))

        return lax.map(slope, jnp.arange(len(flat)))

    def _steps(self, leaves: list[Array], index: int) -> Array:
        """How far down and up each entry goes. What may be a probability stays from 0 to 1."""
        value, name = leaves[index].ravel(), self.names[index]
        size = jnp.abs(value).mean()
        step = jnp.full_like(value, _STEP * jnp.where(size > 0, size, 0.4))
        scenario = self.built(leaves)[1]
        if name.endswith("fraction") and scenario.placement == "exact":  # over several stairs
            step = jnp.maximum(
                step, 2 / (scenario.network.n_reference or scenario.network.n_sensors)
            )
        if name.endswith(("thresholds", "_var", "gain", "offset", "shape")):
            return jnp.stack(
                [jnp.where(name.endswith("gain"), jnp.minimum(step, value), step), step]
            )
        inside = (value >= 0) & (value <= 1)
        return jnp.where(
            inside[None], jnp.minimum(step[None], jnp.stack([value, 1 - value])), step[None]
        )


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _estimate(experiment: _Experiment, key: Array, leaves: list[Array]) -> Estimate:
    return counted_estimate(key, *experiment.built(leaves), experiment.span)


@partial(_estimate.defjvp, symbolic_zeros=True)
def _estimate_jvp(experiment: _Experiment, primals: Any, tangents: Any) -> tuple[Estimate, Any]:
    key, leaves = primals[0], without_gradient("a derivative of a gradient", primals[1])
    value, tangents = _estimate(experiment, key, leaves), tangents[1]
    moved = [
        index
        for index, tangent in enumerate(tangents)
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    ]
    hidden, change = experiment.hidden(leaves, moved), jax.tree.map(jnp.zeros_like, value)
    if smooth := [index for index in moved if index not in hidden]:

        def smoothed(*own: Array) -> Estimate:
            given = dict(zip(smooth, own, strict=True))
            built = experiment.built([given.get(i, leaf) for i, leaf in enumerate(leaves)])
            return surrogate(key, *built, experiment.span)

        change = jax.jvp(smoothed, [leaves[i] for i in smooth], [tangents[i] for i in smooth])[1]
    if hidden:
        direction = jnp.concatenate([tangents[i].ravel() for i in hidden])[:, None, None]
        rate, margin, _ = (
            (slope * direction).sum(0) for slope in experiment.slopes(key, leaves, hidden, value)
        )
        change = change._replace(rate=change.rate + rate, margin=change.margin + margin)
    return value, change


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def without_gradient(what: str, values: Any) -> Any:
    """`values`, and an error for whoever differentiates them."""
    return values


@without_gradient.defjvp
def _refuse(what: str, primals: Any, tangents: Any) -> Any:
    raise ValueError(
        f"estimate_rates cannot give {what}; take first derivatives only, in the fields of "
        "NamedTuples or other pytrees"
    )


def estimate(key: Array, detector: Any, scenario: Scenario, span: Span) -> Estimate:
    """`counted_estimate`, with the derivatives of what it estimates."""
    experiment = _Experiment(detector, scenario, span)
    leaves = jax.tree.leaves(wrap_constants({"detector": detector, "scenario": scenario}))
    return _estimate(experiment, key, [jnp.asarray(leaf) for leaf in leaves])
