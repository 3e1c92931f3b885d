"""`simulate`: the host-side loop over batches of chunks."""

import jax
import numpy as np
from jax import Array

from jaxdet import checks
from jaxdet.detectors.base import Detector, check_detector
from jaxdet.model.scenario import Scenario, check_scenario
from jaxdet.simulation.batches import BATCH, run_batch, stream_key
from jaxdet.simulation.kernel import plan_trials
from jaxdet.simulation.results import Simulation

MAX_TRIALS = 10**13
MAX_ROUNDS = 10**5


def simulate(
    key: Array,
    detector: Detector,
    scenario: Scenario,
    *,
    trials: int,
    rounds: int | None = None,
    warmup: int = 0,
) -> Simulation:
    """Pf, Pd and Pe by Monte Carlo.

    Args:
        key: A JAX random key.
        detector: A built-in detector, or your own.
        scenario: The truth.
        trials: The number of trials under each hypothesis.
        rounds: Run each trial for this many rounds, and give the rates of each.
        warmup: Run this many rounds first, without counting them.
    """
    stream = stream_key(checks.random_key(key))
    check_scenario(scenario)
    check_detector(detector, scenario.network)
    trials = checks.integer("trials", trials, 1, MAX_TRIALS)
    counted = 1 if rounds is None else checks.integer("rounds", rounds, 1, MAX_ROUNDS)
    warmup = checks.integer("warmup", warmup, 0, MAX_ROUNDS)
    kernel = plan_trials(detector, scenario, counted, warmup, jax.default_backend())
    alarms = np.zeros((counted, 2), np.int64)
    for start in range(0, trials, BATCH * kernel.chunk):
        alarms += run_batch(kernel, stream, start, trials).sum(0, dtype=np.int64)
    false_alarms, detections = alarms[0] if rounds is None else alarms.T
    return Simulation(trials, false_alarms, detections, float(scenario.prior))
