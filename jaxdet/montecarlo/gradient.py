"""Gives the counted estimate the derivative of the true rates.

Most settings get it from `surrogate`. Those that it cannot see get differences on common random
numbers, and what neither can do is refused.
"""

from collections.abc import Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxdet import capabilities, compiling
from jaxdet.detectors.protocols import decide_reports
from jaxdet.model.memory import attack_state, respond
from jaxdet.montecarlo.chunks import seconds_of
from jaxdet.montecarlo.counting import Estimate, Plan, counted
from jaxdet.montecarlo.experiment import Experiment
from jaxdet.montecarlo.jumps import jumping
from jaxdet.montecarlo.surrogate import surrogate
from jaxdet.numerics import normal
from jaxdet.pytree import filter_jit, hidden_tracers, unwrap_constants, wrap_constants

MAX_DIFFERENCES = 64
_STEP = 0.05  # of a setting's size
_MOST_LEAP = 0.8  # a step that moves a rate by more standard scores than this is shortened


class _Difference(NamedTuple):
    """The estimates on both sides of a setting, at this share of its first step."""

    scale: Array
    ends: Estimate


class _Settings:
    """An experiment, as a function of its arrays."""

    def __init__(self, experiment: Experiment, plan: Plan) -> None:
        named, self.structure = jax.tree.flatten_with_path(wrap_constants(experiment))
        self.names = [jax.tree_util.keystr(path).removeprefix(".") for path, _ in named]
        self.plan = plan

    def experiment(self, leaves: Sequence[Array]) -> Experiment:
        return unwrap_constants(jax.tree.unflatten(self.structure, leaves))

    def built(self, leaves: Sequence[Array]) -> tuple[Any, Any]:
        experiment = self.experiment(leaves)
        return experiment.detector, experiment.scenario

    def hidden(self, leaves: list[Array], moved: list[int]) -> list[int]:
        """Those of the `moved` leaves whose whole effect `surrogate` does not see."""
        detector, scenario = self.built(leaves)
        unweighted = capabilities.reads(lambda *x: _without_likelihood(self.experiment(x)), *leaves)
        hidden = set(np.flatnonzero(unweighted).tolist())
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
        trials, _, _, room, margins, _ = self.plan
        paired = Plan.of(self.experiment(leaves), trials, room, margins, paired=True)

        def run(point: Array) -> Estimate:
            parts = dict(zip(hidden, jnp.split(point, np.cumsum(sizes)[:-1]), strict=True))
            moved = [parts[i].reshape(x.shape) if i in parts else x for i, x in enumerate(leaves)]
            return counted(key, self.experiment(moved), paired)

        def probit(rate: Array) -> Array:
            least = min(20 / trials, 0.5)  # fewer alarms say little of a change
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
            return jax.tree.map(lambda x: (x[0] - x[1]) / (scale * (up + down)[entry]), ends)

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


def _without_likelihood(experiment: Experiment) -> list[Any]:
    """All that goes into a trial and that no source gives the likelihood of."""
    scenario, found = experiment.scenario, list[Any]()
    network, attack = scenario.network, scenario.attack
    if scenario.dimension is not None:
        found.append(scenario.sparsity)
    if attack is not None and scenario.placement == "exact":
        found.append(attack.fraction)
    if attack is not None and not experiment.has_pmfs:
        words, state = jnp.zeros(network.n_sensors, jnp.int32), attack_state(attack, network)
        turn = words, words > 0, jnp.array(False)
        found.append(respond(jax.random.key(0), network, attack, state, *turn))
    return found


_counted = filter_jit(counted, lambda _, experiment, plan: seconds_of(experiment, int(plan.trials)))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _estimate(settings: _Settings, key: Array, leaves: list[Array]) -> Estimate:
    experiment, plan = settings.experiment(leaves), settings.plan
    if compiling.is_outermost():
        return _counted(key, experiment.as_data(), plan.as_data())
    return _counted(key, experiment, plan)  # an accelerator then knows how long its loops are


@partial(_estimate.defjvp, symbolic_zeros=True)
def _estimate_jvp(settings: _Settings, primals: Any, tangents: Any) -> tuple[Estimate, Any]:
    key, leaves = primals[0], without_gradient("a derivative of a gradient", primals[1])
    experiment = settings.experiment(leaves)
    # Outside any jit, a plain call's compiled code serves here too.
    eager = compiling.is_concrete(key, leaves, hidden_tracers(experiment))
    with jax.core.eval_context() if eager else nullcontext():
        value = _estimate(settings, key, leaves)
    moved = {
        index: tangent
        for index, tangent in enumerate(tangents[1])
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    }
    return value, _change(key, experiment, settings.plan, value, moved)


@filter_jit
def _change(
    key: Array, experiment: Experiment, plan: Plan, value: Estimate, tangents: dict[int, Array]
) -> Estimate:
    """How the estimate moves along the tangents of some of the experiment's leaves."""
    settings, leaves, moved = _Settings(experiment, plan), _leaves(experiment), list(tangents)
    hidden, change = settings.hidden(leaves, moved), jax.tree.map(jnp.zeros_like, value)
    if smooth := [index for index in moved if index not in hidden]:

        def build(*own: Array) -> Experiment:
            given = dict(zip(smooth, own, strict=True))
            return settings.experiment([given.get(i, leaf) for i, leaf in enumerate(leaves)])

        own = [leaves[i] for i in smooth]
        smoothed = surrogate(key, build, own, settings.plan)
        change = jax.jvp(smoothed, own, [tangents[i] for i in smooth])[1]
    if hidden:
        direction = jnp.concatenate([tangents[i].ravel() for i in hidden])[:, None, None]
        slopes = settings.slopes(key, leaves, hidden, value)
        along = jax.tree.map(lambda x, slope: x + (slope * direction).sum(0), change, slopes)
        change = along._replace(spread=change.spread)
    return change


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


def _leaves(experiment: Experiment) -> list[Array]:
    return [jnp.asarray(leaf) for leaf in jax.tree.leaves(wrap_constants(experiment))]


def differentiable(key: Array, experiment: Experiment, plan: Plan) -> Estimate:
    """`counted`, with the derivatives of what it estimates."""
    return _estimate(_Settings(experiment, plan), key, _leaves(experiment))
