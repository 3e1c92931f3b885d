"""From one side's problem to its `Optimum`: the loop's paths, the choice among them, and its test.

Without noise, the best point that any path met is the answer, and a step along the gradient tests
it. With Monte Carlo's noise that point would be only the luckiest, so the paths' ends are compared
on new trials, and the answer is measured on yet others.
"""

from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import ndtr, ndtri

from jaxdet._core import compiling
from jaxdet._core.pytree import jit_for
from jaxdet._core.shapes import Scalar
from jaxdet.analysis.information import efficient_information, fisher_information
from jaxdet.design.guides import is_rate, loss_of
from jaxdet.design.loop import Loss, LossFunction, Paths, Search
from jaxdet.design.objectives import Objective, defender_sign
from jaxdet.design.verdict import Findings, Optimum, verdict
from jaxdet.detectors.protocols import pfa_of, with_pfa
from jaxdet.model.network import Network
from jaxdet.montecarlo.results import Simulation
from jaxdet.montecarlo.simulate import simulate
from jaxdet.numerics import safe

_SELDOM = 20  # a search is seldom repeated, so it may run longer to save a second of compiling
_POLISH_ROUNDS = 64
_CLEARANCE = 2e-5  # from a jump, so that rounding cannot put the answer on its other side
_MORE_TRIALS = 32  # times those of one step
_CALIBRATIONS = 6


class Design(NamedTuple):
    """What a point stands for. The objective holds the detector."""

    objective: Any
    network: Network
    attack: Any


class Problem(Protocol):
    """A pytree that says where to start, and what a point stands for."""

    @property
    def objective(self) -> Any: ...

    def starts(self, key: Array, count: int) -> Array: ...

    def decode(self, point: Array, *, final: bool = False) -> Design: ...


class Goal(NamedTuple):
    """Whose problem it is, and any limit on Pf.

    Attributes:
        side: `DEFENDER` or `ATTACKER`.
        pfa_is_free: The detector's `pfa` is tuned, so it can be set to meet the limit.
    """

    side: int
    max_pf: Any = None
    pfa_is_free: bool = False


def solve(key: Array, search: Search, problem: Problem, goal: Goal) -> tuple[Optimum, Findings]:
    """The best answer that the search finds, and what its verdict rests on."""
    if search.noisy:
        return _solve_by_trials(key, search, problem, goal)
    descent, (objective, network, attack), value, trace = _descend_on(key, search, problem, goal)
    findings = descent.findings()
    converged, message = verdict(findings, search.rtol)
    found = Optimum(network, attack, value, converged, trace, message)
    if is_rate(objective):
        pf = replace(objective, figure="pf")(network, attack)
        found = replace(found, detector=objective.detector_under(attack), pf=pf)
    return found, findings


def search_seconds(search: Search, objective: Any, losses: int = 1) -> float:
    """What sets the compiler's effort, if each step works out so many losses."""
    seconds = 1e-7 * search.cells * search.starts * search.steps * losses
    if search.noisy:
        seconds *= objective.trials * objective.rounds
    elif objective is fisher_information or objective is efficient_information:
        return seconds / _SELDOM
    elif type(objective) is Objective and objective.method == "gaussian":
        return max(seconds / _SELDOM, compiling.by_size(compiling.BRIEF / 100)(objective))
    return max(seconds, compiling.BRIEF)  # a user's function may hide any amount of work


def _seconds(key: Array, search: Search, problem: Problem, goal: Goal) -> float:
    return search_seconds(search, problem.objective)


def _loss_function(search: Search, problem: Problem, goal: Goal) -> LossFunction:
    side, max_pf, _ = goal
    return lambda point, key: loss_of(key, *problem.decode(point), side, max_pf, search.starts)


# Without noise.


class Descent(NamedTuple):
    """The best point of a loss without noise, its loss, its path's losses, and its test."""

    point: Array
    loss: Array
    trace: Array
    traced_findings: Findings

    def findings(self) -> Findings:
        """On the host."""
        if not np.isfinite(self.loss):
            raise ValueError(
                "objective is NaN or infinite at every start; call it on your network and attack "
                "to find where that comes from"
            )
        return jax.device_get(self.traced_findings)


@jit_for(_seconds, whole=True)
def _descend_on(
    key: Array, search: Search, problem: Problem, goal: Goal
) -> tuple[Descent, Design, Array, Array]:
    """The descent, its design, and its loss and trace with the objective's own sign."""
    loss_at, starts = _loss_function(search, problem, goal), problem.starts(key, search.starts)
    guided = is_rate(problem.objective)
    descent = descend(jax.random.fold_in(key, 1), search, loss_at, starts, guided)
    sign = goal.side * defender_sign(problem.objective)
    design = problem.decode(descent.point, final=True)
    return descent, design, sign * descent.loss, sign * descent.trace


def descend(
    key: Array, search: Search, loss_at: LossFunction, starts: Array, guided: bool
) -> Descent:
    """Follow the loss from each start, and test the best point. A rate is `guided`."""
    paths = search.follow(key, loss_at, starts)
    winner = paths.winner()
    won = jax.tree.map(lambda values: values[winner], paths)
    point, late_gain = won.best.point, jnp.zeros(())
    if guided:  # the guide's best point is only near the loss's own
        point, late_gain = _polish(key, loss_at, point, search.starts)
    losses, ranks = _step_downhill(key, loss_at, point, won.multipliers, 11 if guided else 12)
    here = jax.tree.map(lambda values: values[0], losses)
    if guided:
        value = jnp.where(jnp.isfinite(won.best.rank), here.value, won.best.rank)
    else:  # from the trace itself: XLA may compute the loss twice, and round it in two ways
        value = jnp.where(jnp.isfinite(won.traces), won.traces, jnp.inf).min()
    # An optimum of 0, as at a blinding point, is judged against the values at the starts.
    size = jnp.maximum(jnp.abs(value), 1e-3 * jnp.nanmedian(jnp.abs(paths.traces[:, 0])))
    gain = jnp.maximum(ranks[0] - jnp.nanmin(ranks), late_gain)
    seen = jnp.append(paths.traces, losses.value)
    findings = Findings(
        gain=gain / jnp.where(size > 0, size, 1),
        flat=jnp.nanmax(seen) - jnp.nanmin(seen) <= 256 * safe.epsilon(seen) * size,
        failed=won.failed,
        n_failed=paths.failed.sum(),
        excess=here.limit and here.limit.excess,
    )
    return Descent(point, value, won.traces, findings)


def _step_downhill(
    key: Array, loss_at: LossFunction, point: Array, multiplier: Scalar, n_steps: int
) -> tuple[Loss, Array]:
    """The loss and its rank at the point, and then at ever shorter steps down its gradient.

    That test owes nothing to the optimiser, so one that has merely stopped moving fails it.
    """

    def penalised(point: Array) -> tuple[Scalar, Loss]:
        loss = loss_at(point, key)
        return loss.penalised(multiplier), loss

    # One loop, whose first pass finds the direction, so that the loss is compiled once.
    def visit(direction: Array, length: Array) -> tuple[Array, tuple[Loss, Scalar]]:
        gradient, loss = jax.grad(penalised, has_aux=True)(point - length * direction)
        steepest = jnp.abs(gradient).max()
        uphill = jnp.where(steepest > 0, gradient / steepest, 1)
        return jnp.where(length == 0, uphill, direction), (loss, loss.rank)

    return lax.scan(visit, jnp.zeros_like(point), jnp.append(0, 0.4 ** jnp.arange(n_steps)))[1]


def _polish(key: Array, loss_at: LossFunction, point: Array, count: int) -> tuple[Array, Scalar]:
    """A random search near the point, which crosses jumps; and what its last eighth gained."""
    count = max(count, 4)

    def clear_rank(point: Array) -> Scalar:
        sides = jnp.stack([point - _CLEARANCE, point + _CLEARANCE])
        return jax.vmap(lambda side: loss_at(side, key).rank)(sides).max()

    def improve(point: Array, key: Array) -> tuple[Array, Scalar]:
        length_key, direction_key = jax.random.split(key)
        # The point itself, long steps that may reach the next tooth, and short ones of all sizes.
        lengths = 10 ** jax.random.uniform(length_key, (count,), minval=-5, maxval=-1)
        lengths = lengths.at[::2].set(0.15).at[0].set(0)
        directions = jax.random.normal(direction_key, (count, *point.shape))
        points = jax.vmap(lambda length, way: point + length * way)(lengths, directions)
        ranks = jnp.nan_to_num(jax.vmap(clear_rank)(points), nan=jnp.inf)
        return points[ranks.argmin()], ranks.min()

    point, ranks = lax.scan(improve, point, jax.random.split(key, _POLISH_ROUNDS))
    return point, ranks[-_POLISH_ROUNDS // 8] - ranks[-1]


# By Monte Carlo.


@jit_for(_seconds, whole=True)
def _noisy_paths(key: Array, search: Search, problem: Problem, goal: Goal) -> tuple[Paths, Array]:
    """Every path, and the points to choose among: their ends, and then their starts."""
    start_key, step_key = jax.random.split(key)
    starts = problem.starts(start_key, search.starts)
    paths = search.follow(step_key, _loss_function(search, problem, goal), starts)
    return paths, jnp.concatenate([paths.ends, starts])


def _solve_by_trials(
    key: Array, search: Search, problem: Problem, goal: Goal
) -> tuple[Optimum, Findings]:
    search_key, fresh_key = jax.random.split(key)
    choice_key, check_key = jax.random.split(fresh_key)
    paths, points = _noisy_paths(search_key, search, problem, goal)
    designs = [problem.decode(point, final=True) for point in points]
    figure, sign = problem.objective.figure, goal.side * defender_sign(problem.objective)
    limit = 1.0 if goal.max_pf is None else float(goal.max_pf)
    if goal.pfa_is_free and goal.max_pf is not None:
        tried = [_calibrated(choice_key, design, limit) for design in designs]
    else:
        tried = [(design, _measured(choice_key, design)) for design in designs]
    values = np.array([getattr(result, figure) for _, result in tried])
    excesses = np.array([max(float(result.pf_interval[0]) - limit, 0) for _, result in tried])
    best = np.lexsort((sign * values, excesses))[0]
    design, path = tried[best][0], best % search.starts

    result = _measured(check_key, design)
    low, high = interval = getattr(result, f"{figure}_interval")
    findings = Findings.of_trace(
        paths.traces[path],
        flat=np.ptp(values) <= high - low,
        failed=paths.failed[path],
        excess=float(result.pf) - limit if result.pf_interval[0] > limit else None,
    )
    converged, message = verdict(findings, search.rtol)
    (objective, network, attack), trace = design, sign * paths.traces[path]
    found = Optimum(network, attack, getattr(result, figure), converged, trace, message)
    detector = objective.detector_under(attack)
    return replace(found, detector=detector, interval=interval, pf=result.pf), findings


def _measured(key: Array, design: Design) -> Simulation:
    objective, network, attack = design
    detector, scenario = objective.detector_under(attack), objective.scenario(network, attack)
    trials = _MORE_TRIALS * objective.trials
    return simulate(key, detector, scenario, trials=trials, warmup=objective.rounds - 1)


def _calibrated(key: Array, design: Design, max_pf: float) -> tuple[Design, Simulation]:
    """With the `pfa` that delivers two standard errors under `max_pf`, or the nearest found."""
    result = _measured(key, design)
    error, least = np.sqrt(max_pf * (1 - max_pf) / result.trials), 0.5 / result.trials
    target, tried = max(max_pf - 2 * error, max_pf / 2), [(design, result)]
    for _ in range(_CALIBRATIONS):
        if abs(result.pf - target) < error / 2:
            break
        # On the probit scale, the delivered rate moves about as the one asked for does.
        detector = design.objective.detector
        shift = ndtri(target) - ndtri(np.clip(float(result.pf), least, 1 - least))
        pfa = float(ndtr(np.clip(ndtri(float(pfa_of(detector))) + shift, -8, 5)))
        design = design._replace(
            objective=replace(design.objective, detector=with_pfa(detector, pfa))
        )
        result = _measured(key, design)
        tried.append((design, result))
    return min(tried, key=lambda pair: (bool(pair[1].pf > max_pf), abs(float(pair[1].pf) - target)))
