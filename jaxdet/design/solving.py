"""From one side's problem to its `Optimum`, with or without noise."""

from dataclasses import replace
from typing import Any, Protocol

import jax
from jax import Array

from jaxdet import compiling
from jaxdet.analysis.information import efficient_information, fisher_information
from jaxdet.design.confirmation import Design, confirmed
from jaxdet.design.descent import Descent, descend, verdict
from jaxdet.design.guides import is_rate, read
from jaxdet.design.loop import Loss, Paths, Search
from jaxdet.design.objectives import Objective, defender_sign
from jaxdet.design.optimum import Optimum
from jaxdet.pytree import jit_for

_SELDOM = 20  # a search is seldom repeated, so it may run longer to save a second of compiling


class Problem(Protocol):
    """A pytree that says where to start, and what a point stands for."""

    @property
    def objective(self) -> Any: ...

    def starts(self, key: Array, count: int) -> Array: ...

    def decode(self, point: Array, *, final: bool = False) -> Design: ...


def solve(
    key: Array,
    search: Search,
    problem: Problem,
    side: int,
    max_pf: Any = None,
    calibrate: bool = False,
) -> Optimum:
    """Search for the `DEFENDER` or the `ATTACKER`. With `calibrate`, `pfa` is free."""
    if search.noisy:
        search_key, fresh_key = jax.random.split(key)
        paths, starts = _noisy_paths(search_key, search, problem, side, max_pf)

        def decode(point: Array) -> Design:
            return problem.decode(point, final=True)

        return confirmed(fresh_key, paths, starts, decode, side, search.rtol, max_pf, calibrate)
    descent, design, value, trace = _best_path(key, search, problem, side, max_pf)
    objective, network, attack = design
    converged, message = verdict(descent, search.rtol)
    found = Optimum(network, attack, value, converged, trace, message)
    if not is_rate(objective):
        return found
    pf = replace(objective, figure="pf")(network, attack)
    return replace(found, detector=objective.detector_under(attack), pf=pf)


def _loss(problem: Problem, side: int, max_pf: Any, together: int = 1) -> Loss:
    return lambda point, key: read(key, *problem.decode(point), side, max_pf, together)


def search_seconds(search: Search, objective: Any, readings: int = 1) -> float:
    """What sets the compiler's effort, if each step takes so many `readings` of the objective."""
    seconds = 1e-7 * search.cells * search.starts * search.steps * readings
    if search.noisy:
        seconds *= objective.trials * objective.rounds
    elif objective is fisher_information or objective is efficient_information:
        return seconds / _SELDOM
    elif type(objective) is Objective and objective.method == "gaussian":
        return max(seconds / _SELDOM, compiling.by_size(compiling.BRIEF / 100)(objective))
    return max(seconds, compiling.BRIEF)  # a user's function may hide any amount of work


def _seconds(key: Array, search: Search, problem: Problem, *_: Any) -> float:
    return search_seconds(search, problem.objective)


@jit_for(_seconds, whole=True)
def _noisy_paths(
    key: Array, search: Search, problem: Problem, side: int, max_pf: Any
) -> tuple[Paths, Array]:
    """Every path and its start: the choice among them needs new trials."""
    start_key, step_key = jax.random.split(key)
    starts = problem.starts(start_key, search.starts)
    return search.follow(step_key, _loss(problem, side, max_pf, search.starts), starts), starts


@jit_for(_seconds, whole=True)
def _best_path(
    key: Array, search: Search, problem: Problem, side: int, max_pf: Any
) -> tuple[Descent, Design, Array, Array]:
    """The descent, its design, and its loss and trace with the objective's own sign."""
    loss, starts = _loss(problem, side, max_pf), problem.starts(key, search.starts)
    guided = is_rate(problem.decode(starts[0]).objective)
    descent = descend(jax.random.fold_in(key, 1), search, loss, starts, guided)
    design = problem.decode(descent.point, final=True)
    sign = side * defender_sign(design.objective)
    return descent, design, sign * descent.loss, sign * descent.trace
