"""`simulate`: the host-side loop over batches of chunks."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxdet import checks
from jaxdet.capabilities import has_memory, is_built_in
from jaxdet.detectors.methods import Request
from jaxdet.detectors.protocols import AnyDetector, check_detector
from jaxdet.model.reports import sample_reports
from jaxdet.model.scenario import MAX_ROUNDS, Scenario, check_scenario
from jaxdet.montecarlo.batches import run_trials
from jaxdet.montecarlo.chunks import Kernel, stream_key
from jaxdet.montecarlo.fingerprint import fingerprint, ignore_changes, loose_fingerprint
from jaxdet.montecarlo.importance import TiltedTrials, plan_tilted
from jaxdet.montecarlo.origins import Origin
from jaxdet.montecarlo.planning import chunk_size, plan_trials
from jaxdet.montecarlo.progress import progress_bar, wants_bar
from jaxdet.montecarlo.results import (
    Simulation,
    Weighting,
    add_trials,
    no_trials,
    origin_of,
    resumed,
    widest_interval,
)
from jaxdet.settings import settings_of

MAX_TRIALS = 10**13
METHODS = ("plain", "importance")


def simulate(
    key: Array,
    detector: AnyDetector,
    scenario: Scenario,
    *,
    trials: int,
    rounds: int | None = None,
    warmup: int = 0,
    method: str = "plain",
    width: float | None = None,
    progress: bool | Callable[[Simulation], Any] | None = None,
    resume: Simulation | None = None,
    present: Any = None,
) -> Simulation:
    r"""$P_f$, $P_d$ and $P_e$ by Monte Carlo, on all of JAX's devices.

    Over $n$ trials without the signal and $n$ with it, whose prior is $\pi$,

    $$ \hat P_f = \frac{\text{false alarms}}{n}, \quad \hat P_d = \frac{\text{detections}}{n},
    \quad \hat P_e = (1 - \pi) \hat P_f + \pi (1 - \hat P_d). $$

    The counts depend on the key, and not on the number of devices. Kinds of device round
    differently, which may move a trial that lies on the decision level.

    Args:
        key: A JAX random key.
        detector: A built-in detector, or your own.
        scenario: The truth.
        trials: The number of trials under each hypothesis.
        rounds: Run each trial for this many rounds, and give the rates of each.
        warmup: Run this many rounds first, without counting them.
        method: `"importance"` tilts the trials towards the level and weights them back, to
            measure rare errors. It is for one round of a linear test with fixed weights.
        width: Stop before `trials` once every interval of `pf` and `pd` is at most this wide.
        progress: True shows a bar. A function is called with the result so far, after each batch.
        resume: An earlier result of this call, with fewer trials, to go on from. The counts end
            as those of one unbroken run.
        present: Whether the signal was there, in place of the prior: one boolean, or one for each
            round, the warm-up's included. Each round is still tried under both hypotheses, and
            this says which of them becomes the past of the next.

    Examples:
        >>> import jax
        >>> import jaxdet as jd
        >>> network = jd.Network([-1.0, 0.0, 1.0], n_sensors=40, n_reference=10, signal_var=5.0)
        >>> scenario = jd.Scenario(network, 0.2, jd.FlipAttack(0.3, 0.5))
        >>> result = jd.simulate(jax.random.key(0), jd.LMPT(pfa=0.05), scenario, trials=3_000_000)
        >>> print(f"Pf {result.pf:.2f}, Pd {result.pd:.2f}")  # the attack breaks the LMPT's pfa
        Pf 0.14, Pd 0.64
    """
    check_scenario(scenario)
    if any(map(checks.is_traced, jax.tree.leaves((key, detector, scenario, present)))):
        raise ValueError(
            "simulate got traced arguments, but it runs on the host; under jit, vmap or grad "
            "use estimate_rates" + ("" if present is None else ", with a prior in place of present")
        )
    stream = stream_key(checks.random_key(key))
    counted = 1 if rounds is None else checks.integer("rounds", rounds, 1, MAX_ROUNDS)
    warmup = checks.integer("warmup", warmup, 0, MAX_ROUNDS)
    shape = () if rounds is None else (counted,)
    if checks.choice("method", method, METHODS) == "importance" and (shape or warmup):
        check_detector(detector, scenario.network)
        Request("simulate", detector, scenario).check(method)  # else one round is no cure
        raise ValueError(
            f"rounds is {rounds} and warmup {warmup}, but method='importance' runs one round; "
            "leave them out, or use method='plain'"
        )
    width = None if width is None else float(checks.positive("width", width))
    shown = wants_bar(progress)

    experiment: tuple[Any, ...] = detector, scenario, shape, warmup, method
    if present is not None:
        present = _checked_past(present, warmup + counted)
        experiment += (present,)
    digest = fingerprint(*experiment)  # before any of the user's code runs, and fills its caches
    state = check_detector(detector, scenario.network)
    _try_attack(key, scenario)
    loose_digest = loose_fingerprint(*experiment)
    if not (jax.tree.leaves(state) or has_memory(scenario.attack)):
        warmup, present = 0, None  # nothing is remembered of the past
    chunk = chunk_size(detector, scenario, counted + warmup)
    origin = Origin(digest, (stream.tobytes().hex(),), chunk, loose_digest)
    if resume is not None:
        resume = resumed(resume, origin)
        origin = origin_of("resume", resume)
    # Chunks are numbered in 32 bits.
    trials = checks.integer("trials", trials, 1, min(MAX_TRIALS, origin.chunk * 2**32))
    kernel: Kernel
    if method == "plain":
        left = trials - (0 if resume is None else resume.trials)
        kernel = plan_trials(detector, scenario, counted, warmup, origin.chunk, present, left)
        weighting = None
    else:
        kernel = plan_tilted(detector, scenario, origin.chunk)
        weighting = _no_weights(kernel)
    ignore_changes(digest, *experiment)
    result = resume or no_trials(shape, float(scenario.prior), origin, weighting)
    if result.trials > trials:
        raise ValueError(f"trials is {trials}; give at least the {result.trials} already in resume")

    def narrow(result: Simulation) -> bool:
        return width is not None and result.trials > 0 and widest_interval(result) <= width

    if result.trials == trials or narrow(result):
        return result
    with progress_bar(shown, "simulate", trials, "trial", result.trials) as bar:
        batches = run_trials(kernel, stream, result.trials, trials, counted + warmup)
        ignore_changes(digest, *experiment)
        for sizes, chunks in batches:
            if width is None and weighting is None:
                sizes, chunks = sizes.sum(keepdims=True), chunks.sum(0, np.int64, keepdims=True)
            # Else chunk by chunk, so that neither the sums nor the stop depend on the batches.
            for size, (alarms, *sums) in zip(sizes.tolist(), chunks, strict=True):
                counts = alarms.astype(np.int64).reshape(2, *shape)
                result = add_trials(result, size, *counts, *sums)
                bar.advance(size)
                if narrow(result):
                    break
            if callable(progress):
                progress(result)
            if narrow(result):
                break
    return result


def _checked_past(present: Any, n_rounds: int) -> Array:
    """One boolean for each round."""
    present = checks.booleans("present", present)
    if present.shape not in ((), (n_rounds,)):
        raise ValueError(
            f"present has shape {present.shape}, but warmup and rounds come to {n_rounds}; "
            "give one boolean, or one for each of those"
        )
    return jax.numpy.broadcast_to(present, n_rounds)


def _try_attack(key: Array, scenario: Scenario) -> None:
    """Run a user's attack with memory where its reports can be checked, as a kernel's cannot."""
    parts = [scenario.attack, settings_of(scenario.attack).get("attack")]
    if any(has_memory(part) and not is_built_in(part) for part in parts):
        sample_reports(key, scenario, np.arange(8) % 2)


def _no_weights(kernel: TiltedTrials) -> Weighting:
    bounds = np.exp([float(tilt.log_bound) for tilt in kernel.tilts])
    rare = np.array([bool(tilt.alarms_are_rare) for tilt in kernel.tilts])
    return Weighting(np.zeros(2), np.zeros(2), bounds, rare)
