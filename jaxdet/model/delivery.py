"""What becomes of words on their way to the fusion centre, drawn sensor by sensor."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdet._core import checks
from jaxdet._core.capabilities import has_memory, is_informed, remembers_words, spares_references
from jaxdet._core.pytree import filter_jit
from jaxdet._core.shapes import Data, Flag, Mask, Rounds, State, Words
from jaxdet.model import draws
from jaxdet.model.attacks import check_attack
from jaxdet.model.memory import AnyAttack, Sent, attack_state, respond
from jaxdet.model.network import MISSING, Network, is_lossy, of_kind
from jaxdet.model.scenario import checked_placement, warn_of_rounding
from jaxdet.model.words import checked_reports

T = TypeVar("T")

_BATCH_CELLS = 2**22


def choose_liars(key: Array, network: Network, attack: AnyAttack, placement: str) -> Mask:
    """`(N,)` booleans: the sensors that carry out the attack."""
    if attack is None:
        return jnp.zeros(network.n_sensors, bool)
    fraction = jnp.asarray(attack.fraction, float)
    first, second = jax.random.split(key)
    shares = [of_kind(network, fraction, reference) for reference in (True, False)]
    references = draws.place_byzantines(first, network.n_reference, shares[0], placement)
    ordinary = draws.place_byzantines(second, network.n_ordinary, shares[1], placement)
    return jnp.concatenate([references & (not spares_references(attack)), ordinary])


def deliver(
    key: Array,
    network: Network,
    attack: AnyAttack,
    state: State,
    words: Words,
    liars: Mask,
    present: Flag,
    n_draws: int | None = None,
) -> Sent:
    """One round's honest words after the attack and the link. `n_draws` is as in `respond`."""
    n_words, coded, log_ratio = network.n_words, words, jnp.zeros(())
    if network.keyed:  # scrambled, the word that leaves is uniform
        key, code_key, shift_key = jax.random.split(key, 3)
        coded = jax.random.randint(code_key, words.shape, 0, n_words, jnp.int32)
        coded = jnp.where(words == MISSING, MISSING, coded)
    sent = coded
    if attack is not None:
        own = liars & (coded != MISSING)
        seen = jnp.where(own, coded, MISSING)
        state, lies, log_ratio = respond(key, network, attack, state, seen, liars, present, n_draws)
        sent = jnp.where(own, lies, coded)
    received = sent
    if network.link is not None:
        link_key = jax.random.fold_in(key, 2**31)
        received, on_link = draws.weighed_through(link_key, network.link, sent, n_draws)
        log_ratio += on_link
    if not network.keyed:
        return Sent(state, received, log_ratio)
    # Any other word decodes to a uniform other one.
    other = (words + jax.random.randint(shift_key, words.shape, 1, n_words, jnp.int32)) % n_words
    decoded = jnp.where((received >= 0) & (received < n_words), other, received)
    return Sent(state, jnp.where(received == coded, words, decoded), log_ratio)


def lose(key: Array, network: Network, reports: Words) -> Words:
    """A round's reports, with -1 for those that are lost. `key` may be the one of `deliver`."""
    if not is_lossy(network):
        return reports
    lost = draws.bernoulli(jax.random.fold_in(key, 2**31 + 1), network.loss, reports.shape)
    return jnp.where(lost, MISSING, reports)


def over_rounds(
    step: Callable[[State, T], tuple[State, Any]], state: State, turns: T, network: Network
) -> tuple[State, Any]:
    """`lax.scan`. Without a state, rounds run side by side, in batches of bounded memory."""
    if jax.tree.leaves(state):
        return lax.scan(step, state, turns)
    batch = max(1, _BATCH_CELLS // (network.n_words * network.n_sensors))
    return state, lax.map(lambda turn: step(state, turn)[1], turns, batch_size=batch)


def check_delivered(network: Network, attack: AnyAttack, reports: Array) -> Array:
    """Refuse what a user's attack has made of the reports, if it is no word."""
    if has_memory(attack):
        top = network.n_words - 1
        cure = f"make attack.step give words from 0 to {top}, or -1 to withhold one"
        checks.require("reports", reports, lambda u: (u >= MISSING) & (u <= top), cure)
    return reports


def corrupt(
    key: Array,
    network: Network,
    attack: AnyAttack,
    reports: Data,
    *,
    present: Data | None = None,
    placement: str = "random",
    first_round: int = 0,
) -> Array:
    """Honest words after the attack, the link and the loss. Missing ones stay missing.

    In a keyed network the words are scrambled on the way, and come back unscrambled.

    Args:
        key: A JAX random key.
        network: The sensors.
        attack: What the Byzantines do. They are the same sensors in every round.
        reports: `(N,)` or `(T, N)` honest words.
        present: Whether the signal is there, once or per round. Only informed attacks need it.
        placement: How the Byzantines are chosen, as in `Scenario`.
        first_round: The number of rounds before these. With it and one key, a recording corrupted
            in pieces comes out as it would whole. That cannot be if the attack remembers words.

    Examples:
        >>> import jax
        >>> import jaxdet as jd
        >>> network, always = jd.Network([0.0], 1), jd.FlipAttack(fraction=1.0, flip_prob=1.0)
        >>> jd.corrupt(jax.random.key(0), network, always, [[0], [1], [-1], [1]])[:, 0].tolist()
        [1, 0, -1, 0]
    """
    reports = checked_reports(network, reports)
    check_attack(attack, network)
    checked_placement(placement, attack)
    if present is None and is_informed(attack, network):
        raise ValueError(
            "present is None, but informed Byzantines act on the hypothesis; "
            "give present=True, False or one boolean per round"
        )
    present = checks.booleans("present", False if present is None else present)
    if present.shape not in ((), reports.shape[:-1]):
        raise ValueError(
            f"present has shape {present.shape}, but reports has {reports.shape}; "
            "give one boolean, or one per round"
        )
    first = np.uint32(checks.integer("first_round", first_round, 0, 2**32 - 1))
    key, state = checks.random_key(key), attack_state(attack, network)
    if first and has_memory(attack):
        if remembers_words(attack, network):
            raise ValueError(
                f"first_round is {first}, but {type(attack).__name__} remembers what it has seen; "
                "give the whole recording in one call"
            )
        state = _state_after(key, network, attack, state, placement, first)
    warn_of_rounding(network, attack, placement)
    rounds = jnp.atleast_2d(reports)
    present = jnp.broadcast_to(present, len(rounds))
    _, rounds = corrupt_rounds(key, network, attack, state, rounds, present, placement, first)
    return check_delivered(network, attack, rounds.reshape(reports.shape))


class _Turn(NamedTuple):
    """A round's number, honest words and hypothesis."""

    number: Array
    words: Words
    present: Flag


def _round_of(
    key: Array, network: Network, attack: AnyAttack, placement: str
) -> Callable[[State, _Turn], tuple[State, Words]]:
    """The step of a scan over rounds."""
    placement_key, word_key = jax.random.split(key)
    liars = choose_liars(placement_key, network, attack, placement)

    def step(state: State, turn: _Turn) -> tuple[State, Words]:
        key = jax.random.fold_in(word_key, turn.number)
        delivery = deliver(key, network, attack, state, turn.words, liars, turn.present)
        return delivery.state, lose(key, network, delivery.reports)

    return step


@filter_jit
def corrupt_rounds(
    key: Array,
    network: Network,
    attack: AnyAttack,
    state: State,
    reports: Rounds,
    present: Array,
    placement: str,
    first_round: np.uint32,
) -> tuple[State, Rounds]:
    """`corrupt` for one piece of a stream: it takes and gives the attack's state."""
    numbers = first_round + jnp.arange(len(reports), dtype=jnp.uint32)
    step = _round_of(key, network, attack, placement)
    return over_rounds(step, state, _Turn(numbers, reports, present), network)


@filter_jit
def _state_after(
    key: Array, network: Network, attack: AnyAttack, state: State, placement: str, rounds: np.uint32
) -> State:
    step, silence = _round_of(key, network, attack, placement), jnp.full(network.n_sensors, MISSING)

    def skip(number: Array, state: State) -> State:
        state, _ = step(state, _Turn(number, silence, jnp.array(False)))
        return state

    return lax.fori_loop(np.uint32(0), rounds, skip, state)
