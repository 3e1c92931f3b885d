"""Pf, Pd and Pe of one round, by the method that the user names."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdet import checks
from jaxdet.analysis.exact import exact_rates, other_method
from jaxdet.analysis.gaussian import gaussian_rates, statistic_moments
from jaxdet.analysis.saddlepoint import saddlepoint_rates
from jaxdet.detectors.base import Detector, check_detector, has_count_rule, has_fixed_weights
from jaxdet.model.pmfs import sensors_of
from jaxdet.model.scenario import (
    Scenario,
    check_scenario,
    error_rate,
    require_independent_sensors,
)
from jaxdet.numerics import safe
from jaxdet.pytree import filter_jit

METHODS = ("gaussian", "exact", "saddlepoint")


class Prediction(NamedTuple):
    """The rates of one round.

    Attributes:
        pf: The probability of a false alarm.
        pd: The probability of detection.
        pe: The probability of error, `(1 - prior) pf + prior (1 - pd)`.
    """

    pf: Array
    pd: Array
    pe: Array


def _check_applies(detector: Any, scenario: Scenario, what: str) -> None:
    check_scenario(scenario)
    check_detector(detector, scenario.network)
    if not has_count_rule(detector):
        raise ValueError(
            f"detector is {type(detector).__name__}, but {what} covers only the built-in "
            "detectors that keep no record of each sensor; use simulate"
        )
    require_independent_sensors(scenario, what)


def check_method(detector: Any, scenario: Scenario, method: str) -> None:
    """Refuse a method that does not apply, and name one that does."""
    checks.choice("method", method, METHODS)
    _check_applies(detector, scenario, f"method={method!r}")
    equal = scenario.network.equal_sensors
    if method == "exact" and not equal:
        raise ValueError(
            "method is 'exact', which needs equal sensors, and the network has per-sensor "
            f"settings; use {other_method(detector)}"
        )
    if method == "saddlepoint" and not has_fixed_weights(detector):
        raise ValueError(
            "method is 'saddlepoint', which needs fixed weights (LRT, LMPT), and detector is "
            f"{type(detector).__name__}; use {'method=' + repr('exact') if equal else 'simulate'}"
        )


def predict(detector: Detector, scenario: Scenario, *, method: str = "gaussian") -> Prediction:
    """Pf, Pd and Pe of a detector's first round, without simulation.

    Args:
        detector: A built-in detector that keeps no record of each sensor.
        scenario: The truth, with random placement and no finite dimension.
        method: `"gaussian"` is the paper's approximation: it ignores the noise in the estimates,
            and misleads at a small Pf. `"saddlepoint"` is accurate in the tails, for LRT and LMPT,
            unless a word is rare or the weights nearly take two values.
            Both work under `jit`, `vmap` and `grad`. `"exact"` sums over the word counts of equal
            sensors, on the host; it refuses more than 4e8 / K count vectors.
    """
    check_method(detector, scenario, method)
    size = scenario.network.n_ordinary if scenario.network.equal_sensors else 1
    return predict_for(detector, scenario, method, size)


def predict_for(detector: Any, scenario: Scenario, method: str, size: int) -> Prediction:
    """`predict` with `size` sensors in each group. A new size compiles nothing."""
    if method != "exact":
        return _approximate(detector, scenario, method, float(size))
    pf, pd, miss = exact_rates(detector, scenario, size)
    pe = error_rate(float(scenario.prior), pf, miss)
    return Prediction(*(jnp.asarray(rate, float) for rate in (pf, pd, pe)))


@filter_jit
def _approximate(detector: Detector, scenario: Scenario, method: str, size: Any) -> Prediction:
    rates = gaussian_rates if method == "gaussian" else saddlepoint_rates
    pf, pd, miss = rates(detector, scenario, size)
    return Prediction(pf, pd, error_rate(scenario.prior, pf, miss))


def roc(detector: Any, scenario: Scenario, pfa: Any, *, method: str = "gaussian") -> Prediction:
    """`predict` for each value in the array `pfa`, which replaces the detector's own."""
    check_method(detector, scenario, method)
    pfa = checks.open_probability("pfa", pfa, scalar=False)

    def point(pfa: Array) -> Array:
        changed = dataclasses.replace(detector, pfa=pfa)
        return jnp.stack(predict(changed, scenario, method=method))

    flat = pfa.ravel()
    rates = jnp.array([*map(point, flat)]) if method == "exact" else jax.vmap(point)(flat)
    return Prediction(*rates.T.reshape(3, *pfa.shape))


def deflection(detector: Detector, scenario: Scenario) -> Array:
    """The paper's deflection coefficient, `(E[L|1] - E[L|0])^2 / Var[L|1]`; 0 when blinded."""
    _check_applies(detector, scenario, "deflection")
    return _deflection(detector, scenario)


@filter_jit
def _deflection(detector: Detector, scenario: Scenario) -> Array:
    size = sensors_of(scenario.network).size
    null_test, null_mean, _ = statistic_moments(detector, scenario, False, size)
    test, mean, variance = statistic_moments(detector, scenario, True, size)
    # The centres differ only where the hypothesis moves the detector's estimate of the attack.
    return safe.ratio(((mean - test.centre) - (null_mean - null_test.centre)) ** 2, variance)
