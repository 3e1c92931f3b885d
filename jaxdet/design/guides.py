"""An objective as the loop reads it. A rate comes with a guide on the probit scale.

The guide goes on moving where the rate has saturated, and is smooth where it is a sawtooth.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import log_ndtr

from jaxdet._core.settings import replaced, settings_of
from jaxdet._core.shapes import Scalar
from jaxdet.analysis.gaussian import gaussian_scores
from jaxdet.analysis.prediction import quietly
from jaxdet.design.loop import Limit, Loss
from jaxdet.design.objectives import RATES, Objective, defender_sign, merit
from jaxdet.detectors.methods import told_apart
from jaxdet.model.network import Network
from jaxdet.model.scenario import Prediction, Scenario, error_rate
from jaxdet.model.sizes import Sizes, without_sizes
from jaxdet.montecarlo.chunks import Room
from jaxdet.montecarlo.estimate import estimate
from jaxdet.montecarlo.experiment import Experiment
from jaxdet.numerics import normal, safe

DEFENDER, ATTACKER = -1, 1
_SATURATED = 4.0  # standard scores


def is_rate(objective: Any) -> bool:
    """Whether it is an `Objective`'s own Pf, Pd or Pe."""
    return type(objective).__call__ is Objective.__call__ and objective.figure in RATES


def is_noisy(objective: Any) -> bool:
    """Whether it is estimated from trials."""
    return is_rate(objective) and objective.method == "monte_carlo"


def loss_of(
    key: Array,
    objective: Any,
    network: Network,
    attack: Any,
    side: int,
    max_pf: Any = None,
    together: int = 1,
) -> Loss:
    """The loss of the `DEFENDER` or the `ATTACKER`, at one of `together` points under `vmap`."""
    if not is_rate(objective):
        value = side * merit(objective, network, attack)
        return Loss(value, value)
    rates, scores = _scored_rates(key, objective, objective.scenario(network, attack), together)
    guides = {"pf": scores[0], "pd": scores[1], "pe": _error_guide(objective.prior, scores)}
    sign, figure = side * defender_sign(objective), objective.figure
    loss = Loss(sign * getattr(rates, figure), sign * guides[figure])
    if max_pf is None:
        return loss
    return loss._replace(limit=Limit(rates.pf - max_pf, scores[0] + normal.inverse_tail(max_pf)))


def _scored_rates(
    key: Array, objective: Objective, scenario: Scenario, together: int
) -> tuple[Prediction, Array]:
    """The rates, and by hypothesis the standard score of an alarm."""
    detector = objective.detector_under(scenario.attack)
    if objective.method == "monte_carlo":
        experiment = Experiment.checked(detector, scenario, warmup=objective.rounds - 1)
        found = estimate(key, experiment, objective.trials, Room.here(None, together), margins=True)
        rate, margin, spread = (x[:, 0] for x in found[:3])
        rates = Prediction(rate[0], rate[1], error_rate(scenario.prior, rate[0], 1 - rate[1]))
        return rates, _probits(rate, 2.5 / objective.trials, safe.ratio(margin, spread))
    scenario = told_apart(detector, scenario)
    rates, network = quietly(detector, scenario, objective.method), scenario.network
    lattice = network.n_words == 2 and network.equal_sensors
    if lattice and settings_of(detector).get("calibration") == "saddlepoint":
        detector = replaced(detector, calibration="gaussian")
    sizes = Sizes.of(network, scenario.attack)
    scores = gaussian_scores(detector, without_sizes(scenario, detector), sizes)
    if lattice:
        return rates, scores
    return rates, _probits(jnp.stack(rates[:2]), 1e3 * safe.epsilon(scores), scores, low=1e-20)


def _probits(rates: Array, least: float, margins: Array, low: float | None = None) -> Array:
    """The rates' probits, or the standardised margins within `low` of 0 and `least` of 1."""
    inside = (rates > (least if low is None else low)) & (rates < 1 - least)
    return jnp.where(inside, -normal.inverse_tail(jnp.where(inside, rates, 0.5)), margins)


def _error_guide(prior: Any, scores: Array) -> Scalar:
    """log Pe; and on the plateau where one error is certain, a slope in both scores."""
    errors, weights = scores * jnp.array([1, -1]), jnp.stack([1 - prior, prior])
    log_pe = jnp.logaddexp(*(safe.log(weights) + log_ndtr(errors.clip(-30, 30))))
    plateau = (jnp.abs(errors) > _SATURATED).all() & (errors > 0).any()
    beyond = errors - errors.clip(-_SATURATED, _SATURATED)
    return log_pe + jnp.where(plateau, 0.1 * (weights * beyond).sum(), 0)
