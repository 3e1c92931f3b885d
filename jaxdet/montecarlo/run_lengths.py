"""How long a detector takes to raise its first alarm."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdet import checks
from jaxdet.detectors.protocols import AnyDetector, check_detector
from jaxdet.model.scenario import Scenario, check_scenario
from jaxdet.montecarlo.sources import chosen_source, quick_key, trials_at_once
from jaxdet.pytree import filter_jit
from jaxdet.shapes import State

_MOST_AT_ONCE = 256  # a chunk runs until its slowest trial ends


class _Watch(NamedTuple):
    """The rounds so far; and each trial's first alarm, or 0, its detector and its Byzantines."""

    rounds: Array
    first: Array
    states: State
    liars: State


def run_lengths(
    key: Array,
    detector: AnyDetector,
    scenario: Scenario,
    *,
    trials: int,
    limit: int,
    change: int | None = None,
) -> Array:
    """For each trial, the rounds up to and including its first alarm, or `limit + 1` for none.

    Without a `change` that is the time to a false alarm. With one, the delays are
    `lengths[lengths > change] - change`. A mean is too low if any trial reached the limit.

    Args:
        key: A JAX random key.
        detector: A built-in detector, or your own.
        scenario: The truth. Its prior plays no part.
        trials: The number of trials.
        limit: The most rounds in a trial.
        change: The signal is there after this many rounds; None for never.

    Examples:
        >>> import jax
        >>> import jaxdet as jd
        >>> loud = jd.Scenario(jd.Network([4.0], n_sensors=40, signal_var=1e4), sparsity=1.0)
        >>> key, detector = jax.random.key(0), jd.CountingRule(2)
        >>> jd.run_lengths(key, detector, loud, trials=3, limit=9, change=5).tolist()
        [6, 6, 6]
    """
    check_scenario(scenario)
    state = check_detector(detector, scenario.network)
    trials = checks.integer("trials", trials, 1, 2**28)
    limit = checks.integer("limit", limit, 1, 2**31 - 2)
    change = limit if change is None else checks.integer("change", change, 0, 2**31 - 2)
    ends = np.int32(limit), np.int32(change)
    return _run_lengths(checks.random_key(key), detector, scenario, state, trials, *ends)


@filter_jit
def _run_lengths(
    key: Array,
    detector: Any,
    scenario: Scenario,
    state: State,
    trials: int,
    limit: Any,
    change: Any,
) -> Array:
    n_chunks = -(-trials // min(trials_at_once(detector, scenario), _MOST_AT_ONCE))
    size = -(-trials // n_chunks)
    source = chosen_source(detector, scenario, size, n_draws=100 * trials)
    decide = jax.vmap(lambda *trial: source.decide(detector, *trial))

    def chunk(key: Array) -> Array:
        def step(watch: _Watch) -> _Watch:
            rounds = watch.rounds + 1
            drawn = source.draw(jax.random.fold_in(key, rounds), watch.liars, rounds > change)
            states, decision = decide(watch.states, drawn.reports)
            first = jnp.where(
                (watch.first == 0) & decision.detected.astype(bool), rounds, watch.first
            )
            return _Watch(rounds, first, states, drawn.liars)

        def waiting(watch: _Watch) -> Array:
            return (watch.rounds < limit) & (watch.first == 0).any()

        states = jax.vmap(lambda: state, axis_size=size)()
        liars = source.place(jax.random.fold_in(key, 0))[0]
        start = _Watch(jnp.int32(0), jnp.zeros(size, jnp.int32), states, liars)
        first = lax.while_loop(waiting, step, start).first
        return jnp.where(first == 0, limit + 1, first)

    return lax.map(chunk, jax.random.split(quick_key(key), n_chunks)).ravel()[:trials]
