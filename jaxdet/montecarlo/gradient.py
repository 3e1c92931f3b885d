"""Gives an estimate the derivative of what it estimates.

Most settings get it from a surrogate. Those that it cannot see get `differences`, and what neither
can do is refused.
"""

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxdet._core import compiling
from jaxdet._core.pytree import filter_jit, hidden_tracers, jit_for
from jaxdet.model.memory import checked_log_ratio
from jaxdet.montecarlo.chunks import seconds_of
from jaxdet.montecarlo.counting import Budget, Estimate
from jaxdet.montecarlo.differences import MAX_DIFFERENCES, differences
from jaxdet.montecarlo.experiment import Experiment
from jaxdet.montecarlo.jumps import Build, in_the_truth


class Estimator(NamedTuple):
    """How one kind of figure is estimated.

    Attributes:
        value: The estimate, from a key, an experiment and a budget.
        surrogate: From a key, a `Build`, its settings and a budget: a function with the gradient.
        jumping: Of a `Build`'s settings, those that act on the figure in ways which that misses.
    """

    value: Callable[[Array, Experiment, Budget], Estimate]
    surrogate: Callable[[Array, Build, list[Array], Budget], Callable[..., Estimate]]
    jumping: Callable[[Build, list[Array]], set[int]]


def differentiable(how: Estimator, key: Array, experiment: Experiment, budget: Budget) -> Estimate:
    """`how.value`, with the derivatives of what it estimates."""
    what = "a gradient in a value that a plain object or a closure holds"
    without_gradient(what, hidden_tracers((experiment.detector, experiment.scenario)))
    leaves = jax.tree.leaves(experiment)
    traced = [place for place, leaf in enumerate(leaves) if isinstance(leaf, jax.core.Tracer)]
    if not traced:
        return _value(how, key, experiment, budget)
    settings = [leaves[place] for place in traced]
    return _estimate(how, _builder(experiment, traced), tuple(traced), budget, key, settings)


def _builder(experiment: Experiment, places: list[int]) -> Build:
    """The experiment as a function of the leaves at these places."""
    leaves, layout = jax.tree.flatten(experiment)
    kept = {place: leaf for place, leaf in enumerate(leaves) if place not in places}

    def build(*settings: Array) -> Experiment:
        given = kept | dict(zip(places, settings, strict=True))
        return jax.tree.unflatten(layout, [given[place] for place in range(len(given))])

    return build


@jit_for(lambda how, key, experiment, budget: seconds_of(experiment, int(budget.trials)))
def _compiled(how: Estimator, key: Array, experiment: Experiment, budget: Budget) -> Estimate:
    return how.value(key, experiment, budget)


def _value(how: Estimator, key: Array, experiment: Experiment, budget: Budget) -> Estimate:
    # Under a transform the lengths are compiled in, so that an accelerator knows its loops'.
    sized = (
        (experiment.as_data(), budget.as_data())
        if compiling.is_outermost()
        else (experiment, budget)
    )
    found, scenario = _compiled(how, key, *sized), experiment.scenario
    zero = checked_log_ratio(scenario.network, scenario.attack, found.log_weight)
    unchecked, found = zero is found.log_weight, found._replace(log_weight=None)
    return found if unchecked else jax.tree.map(lambda x: x + zero, found)  # or jit drops the check


@partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2, 3))
def _estimate(
    how: Estimator, build: Build, places: Any, budget: Budget, key: Array, settings: list[Array]
) -> Estimate:
    return _value(how, key, build(*settings), budget)


@partial(_estimate.defjvp, symbolic_zeros=True)
def _estimate_jvp(
    how: Estimator, build: Build, places: Any, budget: Budget, primals: Any, tangents: Any
) -> Any:
    key, settings = primals[0], without_gradient("a derivative of a gradient", primals[1])
    experiment = build(*settings)
    # Outside any jit, a plain call's compiled code serves here too.
    eager = compiling.is_concrete(key, settings, hidden_tracers(experiment))
    with jax.core.eval_context() if eager else nullcontext():
        value = _estimate(how, build, places, budget, key, settings)
    moved = {
        place: tangent
        for place, tangent in zip(places, tangents[1], strict=True)
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    }
    return value, _change(how, key, experiment, budget, value, moved)


@filter_jit
def _change(
    how: Estimator,
    key: Array,
    experiment: Experiment,
    budget: Budget,
    value: Estimate,
    tangents: dict[int, Array],
) -> Estimate:
    """How the estimate moves along the tangents of the experiment's leaves, by their places."""
    leaves, change = jax.tree.leaves(experiment), jax.tree.map(jnp.zeros_like, value)
    moved = _builder(experiment, list(tangents)), [leaves[place] for place in tangents]
    unseen = in_the_truth(*moved) | how.jumping(*moved)
    hidden = [place for index, place in enumerate(tangents) if index in unseen]
    if smooth := [place for place in tangents if place not in hidden]:
        settings = [leaves[place] for place in smooth]
        smoothed = how.surrogate(key, _builder(experiment, smooth), settings, budget)
        change = jax.jvp(smoothed, settings, [tangents[place] for place in smooth])[1]
    if not hidden:
        return change
    settings = [leaves[place] for place in hidden]
    if (numbers := sum(setting.size for setting in settings)) > MAX_DIFFERENCES:
        largest = max(hidden, key=lambda place: leaves[place].size)
        name = jax.tree_util.keystr(jax.tree.leaves_with_path(experiment)[largest][0])[1:]
        raise ValueError(
            f"{name} acts through a comparison, a finite dimension or an attack's step outside its "
            f"log_prob, so its gradient takes two runs for each of {numbers:,} numbers; "
            f"differentiate in at most {MAX_DIFFERENCES} of those, or make step give a log_prob. "
            "If your detector's statistic or your attack's log_prob has no jump, give it the "
            "attribute continuous = True"
        )
    direction = jnp.concatenate([tangents[place].ravel() for place in hidden])[:, None, None]
    slopes = differences(key, _builder(experiment, hidden), settings, budget, value, how.value)
    total = jax.tree.map(lambda x, slope: x + (slope * direction).sum(0), change, slopes)
    return total._replace(spread=change.spread)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def without_gradient(what: str, values: Any) -> Any:
    """`values`, and an error for whoever differentiates them."""
    return values


@without_gradient.defjvp
def _refuse(what: str, primals: Any, tangents: Any) -> Any:
    raise ValueError(
        f"Monte Carlo cannot give {what}; take first derivatives only, in the fields of "
        "NamedTuples or other pytrees"
    )
