"""Pf, Pd and Pe of one round, by the method that the user names."""

import dataclasses
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxdet import checks
from jaxdet.analysis.gaussian import gaussian_rates, statistic_moments
from jaxdet.detectors.base import Detector, check_detector, has_count_rule
from jaxdet.model.scenario import (
    Scenario,
    check_scenario,
    error_rate,
    require_independent_sensors,
)
from jaxdet.numerics import safe
from jaxdet.pytree import filter_jit

METHODS = ("gaussian",)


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


def predict(detector: Detector, scenario: Scenario, *, method: str = "gaussian") -> Prediction:
    """Pf, Pd and Pe of a detector's first round, without simulation.

    Args:
        detector: A built-in detector that keeps no record of each sensor.
        scenario: The truth, with random placement and no finite dimension.
        method: `"gaussian"` is the paper's approximation, which ignores the noise in the
            estimates; it is differentiable in every real-valued field.
    """
    checks.choice("method", method, METHODS)
    _check_applies(detector, scenario, f"method={method!r}")
    return _predict(detector, scenario)


@filter_jit
def _predict(detector: Detector, scenario: Scenario) -> Prediction:
    (pf, _), (pd, miss) = (gaussian_rates(detector, scenario, h) for h in (False, True))
    return Prediction(pf, pd, error_rate(scenario.prior, pf, miss))


def roc(detector: Any, scenario: Scenario, pfa: Any, *, method: str = "gaussian") -> Prediction:
    """`predict` for each value in the array `pfa`, which replaces the detector's own."""
    _check_applies(detector, scenario, "roc")
    pfa = checks.open_probability("pfa", pfa, scalar=False)

    def point(pfa: Array) -> Prediction:
        return predict(dataclasses.replace(detector, pfa=pfa), scenario, method=method)

    return jax.tree.map(lambda rates: rates.reshape(pfa.shape), jax.vmap(point)(pfa.ravel()))


def deflection(detector: Detector, scenario: Scenario) -> Array:
    """The paper's deflection coefficient, `(E[L|1] - E[L|0])^2 / Var[L|1]`; 0 when blinded."""
    _check_applies(detector, scenario, "deflection")
    return _deflection(detector, scenario)


@filter_jit
def _deflection(detector: Detector, scenario: Scenario) -> Array:
    null_test, null_mean, _ = statistic_moments(detector, scenario, False)
    test, mean, variance = statistic_moments(detector, scenario, True)
    # The centres differ only where the hypothesis moves the detector's estimate of the attack.
    return safe.ratio(((mean - test.centre) - (null_mean - null_test.centre)) ** 2, variance)
