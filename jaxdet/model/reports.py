"""Random reports, sensor by sensor."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdet import checks
from jaxdet.model import draws
from jaxdet.model.attacks import Attack, check_attack, is_informed, spares_references
from jaxdet.model.network import MISSING, Network, check_per_sensor_size, checked_reports
from jaxdet.model.pmfs import attack_on, attacked, byzantine_pmf, sensors_of
from jaxdet.model.scenario import PLACEMENTS, Scenario, check_scenario
from jaxdet.pytree import filter_jit

MAX_REPORTS = 2**30


def choose_liars(key: Array, network: Network, attack: Attack | None, placement: str) -> Array:
    """`(N,)` booleans: the sensors that carry out the attack."""
    if attack is None:
        return jnp.zeros(network.n_sensors, bool)
    fraction = jnp.asarray(attack.fraction, float)
    first, second = jax.random.split(key)
    references = draws.place_byzantines(first, network.n_reference, fraction, placement)
    ordinary = draws.place_byzantines(second, network.n_ordinary, fraction, placement)
    return jnp.concatenate([references & (not spares_references(attack)), ordinary])


def _signal_shares(key: Array, scenario: Scenario) -> Array:
    """`(1, N)`: the share of each sensor's gain that lies on the signal's support."""
    shape, dimension = (1, scenario.network.n_sensors), scenario.dimension
    if dimension is None:
        return scenario.sparsity
    first, second = jax.random.split(key)
    # abs: binomial never returns for a probability of -0.0.
    support = jax.random.binomial(first, dimension, jnp.abs(scenario.sparsity))
    proper = (support > 0) & (support < dimension)
    a, b = jnp.where(proper, support, 1), jnp.where(proper, dimension - support, 1)
    return jnp.where(proper, draws.beta(second, a / 2, b / 2, shape), support / dimension)


def sensor_cuts(key: Array, scenario: Scenario, liars: Array | None, present: bool) -> Array:
    """`(K-1, N)` cut points of every sensor's report in one round.

    With None for `liars`, each sensor is Byzantine at random, for this round only.
    """
    network = scenario.network
    shares = _signal_shares(key, scenario) if present else jnp.zeros(())
    split = network.n_reference
    parts = []
    for reference, columns in ((True, range(split)), (False, range(split, network.n_sensors))):
        own = slice(columns.start, columns.stop)
        honest = sensors_of(network, reference).pmf(shares[:, own] if shares.ndim else shares)
        if liars is None:
            cuts = draws.cut_points(attacked(honest, attack_on(scenario, reference), present))
        else:
            lying = draws.cut_points(byzantine_pmf(honest, scenario.attack, present))
            cuts = jnp.where(liars[None, own], lying, draws.cut_points(honest))
        parts.append(jnp.broadcast_to(cuts, (len(cuts), len(columns))))
    return jnp.concatenate(parts, axis=1)


def _checked_presence(present: Any) -> Array:
    present = checks.numbers("present", present)
    if present.ndim > 1:
        raise ValueError(f"present has shape {present.shape}; give one boolean, or one per round")
    checks.require("present", present, lambda h: (h == 0) | (h == 1), "give True or False")
    return jnp.asarray(present.astype(bool))


def sample_reports(key: Array, scenario: Scenario, present: Any) -> Array:
    """Random reports under a scenario.

    Args:
        key: A JAX random key.
        scenario: The network, signal and attack.
        present: Whether the signal is there: one boolean, or `(T,)` for T rounds.

    Returns:
        `(N,)` words, or `(T, N)` with the same Byzantines throughout.
    """
    check_scenario(scenario)
    check_per_sensor_size(scenario.network)
    present, most = _checked_presence(present), MAX_REPORTS // scenario.network.n_sensors
    if present.size > most:
        raise ValueError(
            f"present has {present.size:,} rounds, too many to hold for this network; "
            f"give at most {most:,}, or use simulate"
        )
    return _sample_reports(checks.random_key(key), scenario, present)


@filter_jit
def _sample_reports(key: Array, scenario: Scenario, present: Array) -> Array:
    placement_key, rounds_key = jax.random.split(key)
    liars = choose_liars(placement_key, scenario.network, scenario.attack, scenario.placement)

    def one_round(key: Array, present: Array) -> Array:
        signal_key, word_key = jax.random.split(key)
        absent, there = (sensor_cuts(signal_key, scenario, liars, h) for h in (False, True))
        levels = draws.random_levels(word_key, liars.shape)
        return draws.words_at(levels, jnp.where(present, there, absent))

    if present.ndim == 0:
        return one_round(rounds_key, present)
    return jax.vmap(one_round)(jax.random.split(rounds_key, len(present)), present)


def corrupt(
    key: Array,
    network: Network,
    attack: Attack | None,
    reports: Any,
    *,
    present: Any = None,
    placement: str = "random",
    first_round: int = 0,
) -> Array:
    """Recorded reports as an attack would have changed them. Missing reports stay missing.

    Args:
        key: A JAX random key.
        network: The sensors.
        attack: What the Byzantines do. They are the same sensors in every round.
        reports: `(N,)` or `(T, N)` honest words.
        present: Whether the signal is there, once or per round. Only informed attacks need it.
        placement: How the Byzantines are chosen, as in `Scenario`.
        first_round: The number of rounds before these. With it and one key, a recording corrupted
            in pieces comes out as it would whole.
    """
    reports = checked_reports(network, reports)
    check_attack(attack, network.n_words)
    checks.choice("placement", placement, PLACEMENTS)
    if present is None and is_informed(attack):
        raise ValueError(
            "present is None, but informed Byzantines act on the hypothesis; "
            "give present=True, False or one boolean per round"
        )
    present = _checked_presence(False if present is None else present)
    if present.shape not in ((), reports.shape[:-1]):
        raise ValueError(
            f"present has shape {present.shape}, but reports has {reports.shape}; "
            "give one boolean, or one per round"
        )
    first = np.uint32(checks.integer("first_round", first_round, 0, 2**32 - 1))
    return _corrupt(checks.random_key(key), network, attack, reports, present, placement, first)


@filter_jit
def _corrupt(
    key: Array,
    network: Network,
    attack: Attack | None,
    reports: Array,
    present: Array,
    placement: str,
    first_round: Any,
) -> Array:
    placement_key, word_key = jax.random.split(key)
    liars = choose_liars(placement_key, network, attack, placement)
    certain = jnp.eye(network.n_words)
    rows = jnp.stack([byzantine_pmf(certain, attack, h) for h in (False, True)], axis=1)
    hypothesis = jnp.broadcast_to(present[..., None], reports.shape).astype(jnp.int32)
    cuts = draws.cut_points(rows)[:, hypothesis, reports]
    rounds = first_round + jnp.arange(reports.size // network.n_sensors, dtype=jnp.uint32)
    levels = jax.vmap(lambda t: draws.random_levels(jax.random.fold_in(word_key, t), liars.shape))
    lies = draws.words_at(levels(rounds).reshape(reports.shape), cuts)
    return jnp.where(jnp.broadcast_to(liars, reports.shape) & (reports != MISSING), lies, reports)
