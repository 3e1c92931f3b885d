"""A Monte Carlo search's answer: chosen on new trials, and measured on yet others."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from scipy.special import ndtr, ndtri

from jaxdet.design.descent import FAILED, FLAT, unmet
from jaxdet.design.loop import Paths
from jaxdet.design.objectives import Objective, defender_sign
from jaxdet.design.optimum import Optimum
from jaxdet.model.network import Network
from jaxdet.montecarlo.results import Simulation
from jaxdet.montecarlo.simulate import simulate
from jaxdet.settings import replaced, settings_of

_MORE_TRIALS = 32  # than one step has
_CALIBRATIONS = 6


class Design(NamedTuple):
    """What a point stands for. The objective holds the detector."""

    objective: Any
    network: Network
    attack: Any


def _measured(key: Array, design: Design) -> Simulation:
    objective, network, attack = design
    return simulate(
        key,
        objective.detector_under(attack),
        objective.scenario(network, attack),
        trials=_MORE_TRIALS * objective.trials,
        warmup=objective.rounds - 1,
    )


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
        pfa = ndtr(np.clip(ndtri(float(settings_of(detector)["pfa"])) + shift, -8, 5))
        objective = replace(design.objective, detector=replaced(detector, pfa=float(pfa)))
        design = design._replace(objective=objective)
        result = _measured(key, design)
        tried.append((design, result))
    return min(tried, key=lambda pair: (bool(pair[1].pf > max_pf), abs(float(pair[1].pf) - target)))


def levelled(trace: Array, rtol: float) -> tuple[bool, str]:
    """Whether the last quarter of a noisy trace of losses is no better than the one before."""
    quarter = len(trace) // 4
    if quarter < 2:
        return False, "not converged: too few steps to tell; give at least 8"
    before, last = np.asarray(trace[-2 * quarter :]).reshape(2, quarter)
    noise = np.sqrt(np.mean(np.diff([before, last]) ** 2) / quarter)
    gain = before.mean() - last.mean()
    if gain <= 4 * noise + rtol * abs(last.mean()):
        return True, "converged: the trace has levelled off within its noise"
    return False, f"not converged: the last quarter of the steps gained {gain:.2g}; give more steps"


def confirmed(
    key: Array,
    paths: Paths,
    starts: Array,
    decode: Callable[[Array], Design],
    side: int,
    rtol: float,
    max_pf: Any = None,
    calibrate: bool = False,
) -> Optimum:
    """The best of the paths' ends and starts. A path's best step would be only its luckiest."""
    choice_key, check_key = jax.random.split(key)
    designs = [decode(point) for point in (*paths.ends, *starts)]
    objective: Objective = designs[0].objective
    sign, limit = side * defender_sign(objective), 1.0 if max_pf is None else float(max_pf)
    tried = [
        _calibrated(choice_key, design, limit)
        if calibrate
        else (design, _measured(choice_key, design))
        for design in designs
    ]
    values = np.array([getattr(result, objective.figure) for _, result in tried])
    excesses = np.array([max(float(result.pf_interval[0]) - limit, 0) for _, result in tried])
    index = np.lexsort((sign * values, excesses))[0]
    design, path = tried[index][0], index % len(starts)
    result = _measured(check_key, design)
    interval = getattr(result, f"{objective.figure}_interval")
    converged, message = levelled(paths.traces[path], rtol)
    if result.pf_interval[0] > limit:
        converged, message = False, unmet(float(result.pf) - limit)
    elif paths.failed[path]:
        converged, message = False, FAILED
    elif np.ptp(values) <= interval[1] - interval[0]:
        converged, message = False, FLAT
    return Optimum(
        design.network,
        design.attack,
        getattr(result, objective.figure),
        converged,
        sign * paths.traces[path],
        message,
        detector=design.objective.detector_under(design.attack),
        interval=interval,
        pf=result.pf,
    )
