"""How long a detector takes to raise its first alarm."""

from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdet._core import checks
from jaxdet._core.pytree import jit_for
from jaxdet.detectors.protocols import AnyDetector
from jaxdet.model.scenario import Scenario
from jaxdet.montecarlo import chunks
from jaxdet.montecarlo.experiment import Experiment, Past, refuse_persistence
from jaxdet.montecarlo.loop import Loop, Passed, Summary
from jaxdet.montecarlo.sources import build_source

_MOST_CACHED = 256  # a chunk runs until its slowest trial ends
_USUAL_ROUNDS = 100


@dataclass(frozen=True, eq=False)
class _FirstAlarm(Summary):
    """The round of each trial's first alarm, counted from 1, or 0 while it has had none."""

    def blank(self, size: int) -> Array:
        return jnp.zeros(size, jnp.int32)

    def note(self, notes: Array, index: Array, this: Passed) -> Array:
        return jnp.where((notes == 0) & this.decision.detected.astype(bool), index + 1, notes)

    def wants_more(self, notes: Array) -> Array:
        return (notes == 0).any()


def run_lengths(
    key: Array,
    detector: AnyDetector,
    scenario: Scenario,
    *,
    trials: int,
    limit: int,
    change: int | None = None,
    max_memory: int | None = None,
) -> Array:
    """For each trial, the rounds up to and including its first alarm, or `limit + 1` for none.

    Without a `change` that is the time to a false alarm. With one, the delays are
    `lengths[lengths > change] - change`. A mean is too low if any trial reached the limit.

    Args:
        key: A JAX random key.
        detector: A built-in detector, or your own.
        scenario: The truth. Its prior plays no part, and a persistence is refused.
        trials: The number of trials.
        limit: The most rounds in a trial.
        change: The signal is there after this many rounds; None for never.
        max_memory: As in `estimate_rates`. The result itself comes on top.

    Examples:
        >>> import jax
        >>> import jaxdet as jd
        >>> loud = jd.Scenario(jd.Network([4.0], n_sensors=40, signal_var=1e4), sparsity=1.0)
        >>> key, detector = jax.random.key(0), jd.CountingRule(2)
        >>> jd.run_lengths(key, detector, loud, trials=3, limit=9, change=5).tolist()
        [6, 6, 6]
    """
    experiment, room = Experiment.checked(detector, scenario), chunks.Room.here(max_memory)
    refuse_persistence(scenario, "change")
    trials = checks.integer("trials", trials, 1, 2**28)
    limit = checks.integer("limit", limit, 1, 2**31 - 2)
    change = limit if change is None else checks.integer("change", change, 0, 2**31 - 2)
    # All of a trial is warm-up: rounds that come to pass under one hypothesis.
    past = Past(np.array([0.0, 1.0]), np.int32(change - 1))
    experiment = replace(experiment, warmup=np.int32(limit), past=past)
    most = chunks.counting_chunk(experiment, room)
    size = chunks.even_size(min(most, _MOST_CACHED) if room.cache else most, trials)
    return _run_lengths(checks.random_key(key), replace(experiment, rounds=0), trials, size)


@jit_for(lambda _, experiment, trials, __: chunks.seconds_of(experiment, trials))
def _run_lengths(key: Array, experiment: Experiment, trials: int, size: int) -> Array:
    source = build_source(experiment, chunks.tables_for(_USUAL_ROUNDS * trials))
    loop = Loop.of(experiment, source, size)

    def add(lengths: Array, number: Array, key: Array, live: Array) -> Array:
        first = loop.play(key, _FirstAlarm(), live).notes
        return lax.dynamic_update_index_in_dim(lengths, first, number, 0)

    blank = jnp.zeros((-(-trials // size), size), jnp.int32)
    first = chunks.over_chunks(key, trials, size, add, blank).ravel()[:trials]
    return jnp.where(first == 0, experiment.warmup + 1, first)
