"""`estimate_mean`: the mean of any figure of a trial and its truth."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdet._core import capabilities, checks, compiling
from jaxdet._core.pytree import STATIC, Traced, filter_jit, jit_for
from jaxdet._core.shapes import State
from jaxdet.detectors.protocols import Decision
from jaxdet.model.network import Network
from jaxdet.model.reports import Trial, check_trial_size
from jaxdet.model.scenario import MAX_ROUNDS, Scenario
from jaxdet.montecarlo import chunks, jumps
from jaxdet.montecarlo.counting import Budget, Estimate
from jaxdet.montecarlo.estimate import MAX_TRIALS
from jaxdet.montecarlo.experiment import Experiment
from jaxdet.montecarlo.gradient import Estimator, differentiable
from jaxdet.montecarlo.loop import Loop, Passed, Summary
from jaxdet.montecarlo.sources import build_source
from jaxdet.montecarlo.surrogate import over_weighted_chunks, score_term
from jaxdet.numerics import safe


class Mean(NamedTuple):
    """What `estimate_mean` found. Both have the structure of the figure.

    Attributes:
        value: The mean over the trials.
        error: Its standard error, which has no gradient.
    """

    value: Any
    error: Any


def estimate_mean(
    key: Array,
    figure: Callable[[Trial], Any],
    scenario: Scenario,
    *,
    trials: int,
    rounds: int = 1,
    max_memory: int | None = None,
) -> Mean:
    r"""The mean of `figure(trial)` by Monte Carlo: a pure function for `jit`, `vmap` and `grad`.

    The gradient follows the scenario through the law of the trials, by the score-function estimator
    ([Mohamed 2020][mohamed2020]), and follows what the figure $F$ closes over by autodiff:

    $$ \nabla \mathrm{E}[F] = \mathrm{E}[(F - \mathrm{E}[F]) \nabla \log \Pr(\text{trial})]
    + \mathrm{E}[\nabla F]. $$

    Settings without a likelihood take differences, as in `estimate_rates`.

    Args:
        key: A JAX random key.
        figure: A pure function of one `Trial`, that gives any pytree of arrays.
        scenario: The truth.
        trials: The number of trials, at least 2. Memory does not grow with it.
        rounds: The rounds in a trial.
        max_memory: As in `estimate_rates`.

    Raises:
        ValueError: If the figure jumps in what is differentiated, as a verdict does in its level.
            If it compares and yet has no jump, say so with `figure.continuous = True`.

    Examples:
        >>> import jax
        >>> import jaxdet as jd
        >>> scenario = jd.Scenario(jd.Network([0.0], n_sensors=10), 0.2, jd.FlipAttack(0.3, 1.0))
        >>> key, liars = jax.random.key(0), lambda trial: trial.liars.sum()
        >>> mean = jd.estimate_mean(key, liars, scenario, trials=100_000)
        >>> print(f"{mean.value:.1f} +- {mean.error:.3f}")
        3.0 +- 0.005
    """
    checks.provides("figure", figure, ["__call__"], "lambda trial: trial.liars.sum()")
    trials, key = checks.integer("trials", trials, 2, MAX_TRIALS), checks.random_key(key)
    rounds = checks.integer("rounds", rounds, 1, MAX_ROUNDS)
    check_trial_size(scenario, "rounds", rounds)
    recorder = _Recorder.of(figure, rounds, scenario.network.n_sensors)
    # All of a trial is warm-up: rounds that come to pass under one hypothesis.
    experiment = replace(Experiment.checked(recorder, scenario), rounds=0, warmup=rounds)
    room = chunks.Room.here(max_memory)
    room = room._replace(memory=room.memory or chunks.MAX_SCRATCH // 4)  # a trial is held whole
    size = chunks.bucket(experiment, room, _most_trials(experiment.as_data(), room), trials)
    found = differentiable(_MEANS, key, experiment, Budget(trials, size, 0, room, True, False))
    cure = "make figure give a finite number for every trial, with jnp.where if need be"
    checks.require("the figure's mean", found.mean, np.isfinite, cure)
    return _unpacked(recorder, found, float(trials))


@dataclass(frozen=True, eq=False)
class _Recorder(Summary):
    """Stands in the detector's place, notes each round, and gives the figure of whole trials.

    Attributes:
        figure: Gives all its numbers in one row.
        layout: Their pytree.
        shapes: Those of its leaves.
    """

    figure: Traced
    layout: Any = field(metadata=STATIC)
    shapes: tuple[tuple[int, ...], ...] = field(metadata=STATIC)
    rounds: int = field(metadata=STATIC)
    n_sensors: int = field(metadata=STATIC)
    continuous: bool = field(metadata=STATIC)

    @classmethod
    def of(cls, figure: Callable[[Trial], Any], rounds: int, n_sensors: int) -> "_Recorder":
        seen: list[Any] = []

        def in_a_row(trial: Trial) -> Array:
            leaves, layout = jax.tree.flatten(result := figure(trial))
            if not leaves or not all(map(_is_real_array, leaves)):
                raise ValueError(f"figure gives {result!r:.60}; give real numbers or booleans")
            seen.extend([layout, tuple(map(jnp.shape, leaves))])
            return jnp.concatenate([jnp.asarray(leaf, float).ravel() for leaf in leaves])

        traced = Traced.of(in_a_row, jax.eval_shape(lambda: _blank(rounds, n_sensors)))
        return cls(traced, seen[0], seen[1], rounds, n_sensors, capabilities.is_continuous(figure))

    @property
    def n_numbers(self) -> int:
        return sum(int(np.prod(shape)) for shape in self.shapes)

    def init(self, network: Network) -> State:
        return ()

    def step(self, network: Network, state: State, reports: Array) -> tuple[State, Decision]:
        return state, Decision(jnp.zeros(()), jnp.zeros(()), jnp.array(False))

    def blank(self, size: int) -> Trial:
        return jax.vmap(lambda: _blank(self.rounds, self.n_sensors), axis_size=size)()

    def note(self, notes: Trial, index: Array, this: Passed) -> Trial:
        liars, *_ = *jax.tree.leaves(this.drawn.liars), notes.liars  # an attack's state comes after
        return Trial(
            lax.dynamic_update_index_in_dim(notes.present, this.present, index, 1),
            liars,
            lax.dynamic_update_index_in_dim(notes.reports, this.drawn.reports, index, 1),
        )


def _is_real_array(leaf: Any) -> bool:
    return isinstance(leaf, Array | np.ndarray | np.generic | int | float) and jnp.isrealobj(leaf)


def _blank(rounds: int, n: int) -> Trial:
    return Trial(jnp.zeros(rounds, bool), jnp.zeros(n, bool), jnp.zeros((rounds, n), jnp.int32))


def _figures(loop: Loop, key: Array) -> tuple[Array, Array]:
    """A chunk's `(numbers, trials)` figures, and its `(1, trials)` log likelihood ratios."""
    trials, _, log_weight = loop.play(key, loop.detector, jnp.ones(loop.size, bool))
    return jax.vmap(loop.detector.figure)(trials).T, log_weight[None]


def _loop(experiment: Experiment, size: int) -> Loop:
    return Loop.of(experiment, build_source(experiment, chunks.tables_for(0)), size)


@filter_jit  # so that an experiment is traced for its size only once
def _most_trials(experiment: Experiment, room: chunks.Room) -> int:
    return chunks.chunk_size(
        experiment, room, lambda size: _figures(_loop(experiment, size), jax.random.key(0))
    )


def _averaged(key: Array, experiment: Experiment, budget: Budget) -> Estimate:
    loop = _loop(experiment, budget.size)

    def add(totals: list[Array], number: Array, key: Array, live: Array) -> list[Array]:
        figures, log_weight = _figures(loop, key)
        # Sums about the first chunk's mean keep their digits, however large the mean is.
        centre = jnp.where(number == 0, jnp.mean(figures, 1, where=live[None]), totals[0])
        moved = jnp.where(live[None], figures - centre[:, None], 0)
        squares = totals[2] + (moved * moved).sum(1)
        return [centre, totals[1] + moved.sum(1), squares, totals[3] + log_weight.sum()]

    start = [*[jnp.zeros(experiment.detector.n_numbers)] * 3, jnp.zeros(())]
    centre, total, squares, log_weight = chunks.over_chunks(
        key, budget.trials, budget.size, add, start
    )
    n = jnp.asarray(budget.trials, float)
    spread = safe.sqrt((squares - total * (total / n)) / (n - 1))
    return Estimate(None, (centre + total / n)[None], spread[None], log_weight)


def _surrogate(
    key: Array, build: jumps.Build, settings: list[Array], budget: Budget
) -> Callable[..., Estimate]:
    def of_chunk(loop: Loop, key: Array) -> Array:
        figures, log_weight = _figures(loop, key)
        weight = jnp.broadcast_to(jnp.exp(log_weight), figures.shape)
        # Impossible trials are drawn too, for the slope at a chance of 0, and may have no figure.
        figures = jnp.where(jnp.isfinite(figures) | (weight > 1e-9), figures, 0)
        return (score_term(weight, figures) + (lax.stop_gradient(weight) * figures).mean(1))[None]

    shape = 1, build(*settings).detector.n_numbers
    average = over_weighted_chunks(key, build, settings, budget, of_chunk, shape)
    return lambda *settings: Estimate(None, average(*settings), jnp.zeros(shape))


def _refuse_jumps(build: jumps.Build, settings: list[Array]) -> set[int]:
    recorder = build(*settings).detector
    if not recorder.continuous and jumps.in_a_function(
        lambda own, trial: build(*own).detector.figure(trial),
        settings,
        jax.eval_shape(lambda: _blank(recorder.rounds, recorder.n_sensors)),
    ):
        raise ValueError(
            "figure compares a value that is differentiated, and its gradient would miss the jump; "
            "use estimate_rates for the gradient of a detector's rates, or make the figure smooth. "
            "If it has no jump, set figure.continuous = True"
        )
    return set()


_MEANS = Estimator(_averaged, _surrogate, _refuse_jumps)


@jit_for(compiling.by_size(1e-9))
def _unpacked(recorder: _Recorder, found: Estimate, trials: float) -> Mean:
    def shaped(row: Array) -> Any:
        parts = jnp.split(row, np.cumsum([np.prod(shape, dtype=int) for shape in recorder.shapes]))
        return jax.tree.unflatten(recorder.layout, list(map(jnp.reshape, parts, recorder.shapes)))

    return Mean(shaped(found.mean[0]), shaped(found.spread[0] / trials**0.5))
