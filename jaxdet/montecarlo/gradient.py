"""Gives the counted estimate the derivative of the true rates.

Most settings get it from `surrogate`. Those that it cannot see get `differences`, and what neither
can do is refused.
"""

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxdet._core import capabilities, compiling
from jaxdet._core.pytree import filter_jit, hidden_tracers
from jaxdet.detectors.protocols import decide_reports
from jaxdet.model.memory import attack_state, respond
from jaxdet.montecarlo.chunks import seconds_of
from jaxdet.montecarlo.counting import Estimate, Plan, counted
from jaxdet.montecarlo.differences import MAX_DIFFERENCES, differences, jumping
from jaxdet.montecarlo.experiment import Experiment
from jaxdet.montecarlo.surrogate import surrogate


def differentiable(key: Array, experiment: Experiment, plan: Plan) -> Estimate:
    """`counted`, with the derivatives of what it estimates."""
    leaves = jax.tree.leaves(experiment)
    traced = [place for place, leaf in enumerate(leaves) if isinstance(leaf, jax.core.Tracer)]
    if not traced:
        return _value(key, experiment, plan)
    settings = [leaves[place] for place in traced]
    return _estimate(_builder(experiment, traced), tuple(traced), plan, key, settings)


def _builder(experiment: Experiment, places: list[int]) -> Callable[..., Experiment]:
    """The experiment as a function of the leaves at these places."""
    leaves, layout = jax.tree.flatten(experiment)
    kept = {place: leaf for place, leaf in enumerate(leaves) if place not in places}

    def build(*settings: Array) -> Experiment:
        given = kept | dict(zip(places, settings, strict=True))
        return jax.tree.unflatten(layout, [given[place] for place in range(len(given))])

    return build


_counted = filter_jit(counted, lambda _, experiment, plan: seconds_of(experiment, int(plan.trials)))


def _value(key: Array, experiment: Experiment, plan: Plan) -> Estimate:
    if compiling.is_outermost():
        return _counted(key, experiment.as_data(), plan.as_data())
    return _counted(key, experiment, plan)  # an accelerator then knows how long its loops are


@partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _estimate(build: Any, places: Any, plan: Plan, key: Array, settings: list[Array]) -> Estimate:
    return _value(key, build(*settings), plan)


@partial(_estimate.defjvp, symbolic_zeros=True)
def _estimate_jvp(build: Any, places: Any, plan: Plan, primals: Any, tangents: Any) -> Any:
    key, settings = primals[0], without_gradient("a derivative of a gradient", primals[1])
    experiment = build(*settings)
    # Outside any jit, a plain call's compiled code serves here too.
    eager = compiling.is_concrete(key, settings, hidden_tracers(experiment))
    with jax.core.eval_context() if eager else nullcontext():
        value = _estimate(build, places, plan, key, settings)
    moved = {
        place: tangent
        for place, tangent in zip(places, tangents[1], strict=True)
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    }
    return value, _change(key, experiment, plan, value, moved)


@filter_jit
def _change(
    key: Array, experiment: Experiment, plan: Plan, value: Estimate, tangents: dict[int, Array]
) -> Estimate:
    """How the estimate moves along the tangents of the experiment's leaves, by their places."""
    leaves, change = jax.tree.leaves(experiment), jax.tree.map(jnp.zeros_like, value)
    hidden = _hidden(experiment, list(tangents))
    if smooth := [place for place in tangents if place not in hidden]:
        settings = [leaves[place] for place in smooth]
        smoothed = surrogate(key, _builder(experiment, smooth), settings, plan)
        change = jax.jvp(smoothed, settings, [tangents[place] for place in smooth])[1]
    if not hidden:
        return change
    settings = [leaves[place] for place in hidden]
    if (numbers := sum(setting.size for setting in settings)) > MAX_DIFFERENCES:
        largest = max(hidden, key=lambda place: leaves[place].size)
        name = jax.tree_util.keystr(jax.tree.leaves_with_path(experiment)[largest][0])[1:]
        raise ValueError(
            f"{name} acts through a comparison, an attack with memory or a finite dimension, so "
            f"its gradient takes two runs for each of {numbers:,} numbers; differentiate in at "
            f"most {MAX_DIFFERENCES} of those. If your detector's statistic has no jump, give it "
            "the attribute continuous = True"
        )
    direction = jnp.concatenate([tangents[place].ravel() for place in hidden])[:, None, None]
    slopes = differences(key, _builder(experiment, hidden), settings, plan, value)
    total = jax.tree.map(lambda x, slope: x + (slope * direction).sum(0), change, slopes)
    return total._replace(spread=change.spread)


def _hidden(experiment: Experiment, places: list[int]) -> list[int]:
    """Those of the places whose leaves have an effect that `surrogate` does not see."""
    build, leaves = _builder(experiment, places), jax.tree.leaves(experiment)
    settings = [leaves[place] for place in places]
    unweighted = capabilities.reads(lambda *own: _without_likelihood(build(*own)), *settings)
    hidden = set(np.flatnonzero(unweighted).tolist())
    if not capabilities.is_continuous(experiment.detector):
        hidden |= _compared(build, settings)
    return [places[index] for index in sorted(hidden)]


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


def _compared(build: Callable[..., Experiment], settings: list[Array]) -> set[int]:
    """The settings that act through a comparison inside the detector."""
    experiment = build(*settings)
    state, layout = jax.tree.flatten(experiment.first_state())

    def step(settings: list[Array], state: list[Array], reports: Array) -> Any:
        moved = build(*settings)
        first = jax.tree.leaves(moved.first_state())  # which may be made of settings too
        state = [jnp.where(reports[0] > 0, *pair) for pair in zip(state, first, strict=True)]
        following, decision = decide_reports(
            moved.detector, moved.scenario.network, jax.tree.unflatten(layout, state), reports
        )
        margin = decision.statistic - decision.threshold
        return *jax.tree.leaves(following), margin, decision.detected

    return jumping(step, settings, state, np.zeros(experiment.scenario.network.n_sensors, np.int32))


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
