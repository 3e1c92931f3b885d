"""Random reports, sensor by sensor."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdet._core import checks
from jaxdet._core.capabilities import has_memory
from jaxdet._core.pytree import filter_jit
from jaxdet._core.shapes import ByWord, Data, Flag, Mask, State, Words
from jaxdet.model import draws
from jaxdet.model.delivery import check_delivered, choose_liars, deliver, lose, over_rounds
from jaxdet.model.memory import Sent, attack_state, checked_log_ratio
from jaxdet.model.network import check_per_sensor_size
from jaxdet.model.scenario import MAX_ROUNDS, Scenario, check_scenario, warn_of_rounding
from jaxdet.model.sensors import Sensors, sensors_of

MAX_REPORTS = 2**30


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


def _by_sensor(
    key: Array, scenario: Scenario, present: bool, work: Callable[[Sensors, ByWord, slice], Array]
) -> Array:
    """What `work` makes of the references' honest pmf and of the others', side by side."""
    network = scenario.network
    shares = _signal_shares(key, scenario) if present else jnp.zeros(())
    split, parts = network.n_reference, []
    for reference, own in ((True, slice(0, split)), (False, slice(split, network.n_sensors))):
        sensors = sensors_of(network, reference)
        part = work(sensors, sensors.honest(shares[:, own] if shares.ndim else shares), own)
        parts.append(jnp.broadcast_to(part, (len(part), own.stop - own.start)))
    return jnp.concatenate(parts, axis=1)


def honest_pmfs(key: Array, scenario: Scenario) -> Array:
    """`(2, K, N)`: each sensor's honest pmf, without the signal and with one drawn from `key`."""
    return jnp.stack([_by_sensor(key, scenario, h, lambda _, pmf, __: pmf) for h in (False, True)])


def _sample_round(key: Array, scenario: Scenario, state: State, liars: Mask, present: Flag) -> Sent:
    """One round."""
    signal_key, word_key, attack_key = jax.random.split(key, 3)
    attack, remembers = scenario.attack, has_memory(scenario.attack)

    def cuts(present: bool, sensors: Sensors, honest: ByWord, own: slice) -> Array:
        if remembers:
            return draws.cut_points(honest)
        lying = draws.cut_points(sensors.lying(honest, attack, present))
        return jnp.where(liars[None, own], lying, draws.cut_points(sensors.truthful(honest)))

    absent, there = (_by_sensor(signal_key, scenario, h, partial(cuts, h)) for h in (False, True))
    uniforms = draws.random_uniforms(word_key, liars.shape)
    words = draws.words_at(uniforms, jnp.where(present, there, absent))
    sent = Sent(state, words, jnp.zeros(()))
    if remembers:
        sent = deliver(attack_key, scenario.network, attack, state, words, liars, present)
    return sent._replace(reports=lose(attack_key, scenario.network, sent.reports))


def sample_reports(key: Array, scenario: Scenario, present: Data) -> Array:
    """Random reports under a scenario. No gradient passes through them: see `estimate_rates`.

    Args:
        key: A JAX random key.
        scenario: The network, signal and attack.
        present: Whether the signal is there: one boolean, or `(T,)` for T rounds.

    Returns:
        `(N,)` words, or `(T, N)` with the same Byzantines throughout. A lost report is -1.

    Examples:
        >>> import jax
        >>> import jaxdet as jd
        >>> network = jd.Network([-1.0, 0.0, 1.0], n_sensors=40, n_reference=10, signal_var=5.0)
        >>> scenario = jd.Scenario(network, sparsity=0.2, attack=jd.FlipAttack(0.3, 0.5))
        >>> jd.sample_reports(jax.random.key(0), scenario, present=[False, True, True]).shape
        (3, 40)
    """
    present = checks.booleans("present", present)
    check_trial_size(scenario, "present", present.size)
    return _delivered(scenario, *_sample(checks.random_key(key), scenario, present)).reports


class Trial(NamedTuple):
    """One run of a scenario, with its truth.

    Attributes:
        present: `(T,)` booleans: whether the signal was there in each round.
        liars: `(N,)` booleans: who was Byzantine, whether or not they lied.
        reports: `(T, N)` words, as they arrived.
    """

    present: Array
    liars: Array
    reports: Array


def sample_trial(key: Array, scenario: Scenario, *, rounds: int = 1) -> Trial:
    """A random trial, whose hypotheses follow the scenario's prior and persistence.

    It is pure, for `jit` and `vmap`. No gradient passes through it: see `estimate_mean`.

    Examples:
        >>> import jax
        >>> import jaxdet as jd
        >>> network, attack = jd.Network([0.0], n_sensors=10), jd.FlipAttack(0.3, 1.0)
        >>> scenario = jd.Scenario(network, 0.2, attack, placement="exact")
        >>> trial = jd.sample_trial(jax.random.key(0), scenario, rounds=4)
        >>> trial.reports.shape, int(trial.liars.sum())
        ((4, 10), 3)
    """
    rounds = checks.integer("rounds", rounds, 1, MAX_ROUNDS)
    check_trial_size(scenario, "rounds", rounds)
    return _delivered(scenario, *_sample_trial(checks.random_key(key), scenario, rounds))


def check_trial_size(scenario: Scenario, name: str, rounds: int) -> None:
    """Refuse a trial that is too large to hold."""
    check_scenario(scenario)
    check_per_sensor_size(scenario.network)
    if rounds > (most := MAX_REPORTS // scenario.network.n_sensors):
        raise ValueError(
            f"{name} has {rounds:,} rounds, too many to hold for this network; "
            f"give at most {most:,}, or use simulate"
        )
    warn_of_rounding(scenario.network, scenario.attack, scenario.placement)


def _delivered(scenario: Scenario, trial: Trial, log_ratio: Array) -> Trial:
    check_delivered(scenario.network, scenario.attack, trial.reports)
    checked_log_ratio(scenario.network, scenario.attack, log_ratio)
    return trial


@filter_jit
def _sample_trial(key: Array, scenario: Scenario, rounds: int) -> tuple[Trial, Array]:
    key, fresh_key, keep_key = jax.random.split(key, 3)
    present = draws.bernoulli(fresh_key, scenario.prior, (rounds,))
    if scenario.persistence is not None:  # a round has the hypothesis that was last drawn afresh
        keeps = draws.bernoulli(keep_key, jnp.asarray(scenario.persistence), (rounds,))
        present = present[lax.cummax(jnp.where(keeps, 0, jnp.arange(rounds)))]
    return _sample(key, scenario, present)


@filter_jit
def _sample(key: Array, scenario: Scenario, present: Array) -> tuple[Trial, Array]:
    placement_key, rounds_key = jax.random.split(key)
    liars = choose_liars(placement_key, scenario.network, scenario.attack, scenario.placement)

    def one_round(state: State, turn: tuple[Array, Flag]) -> tuple[State, tuple[Words, Array]]:
        sent = _sample_round(turn[0], scenario, state, liars, turn[1])
        return sent.state, sent[1:]

    state = attack_state(scenario.attack, scenario.network)
    if present.ndim == 0:
        reports, log_ratio = one_round(state, (rounds_key, present))[1]
    else:
        turns = jax.random.split(rounds_key, len(present)), present
        reports, log_ratio = over_rounds(one_round, state, turns, scenario.network)[1]
    return Trial(present, liars, reports), log_ratio
