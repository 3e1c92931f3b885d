"""Figures from the saddlepoint approximation, which keeps its relative accuracy in the tails."""

from typing import Any

import jax
from jax import Array

from jaxdet.detectors.classical import fixed_statistics
from jaxdet.model.scenario import Scenario
from jaxdet.numerics.saddlepoint import StandardSum


def saddlepoint_rates(detector: Any, scenario: Scenario, size: Any) -> tuple[Array, Array, Array]:
    """Pf, Pd and the rate of misses of a detector with fixed weights."""
    statistics, threshold = fixed_statistics(detector, scenario, size)
    fires, quiet = jax.vmap(StandardSum.tails, (0, None))(statistics, threshold)
    return fires[0], fires[1], quiet[1]
