"""What becomes of words on their way to the fusion centre, drawn sensor by sensor."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdet import checks
from jaxdet.capabilities import has_memory, spares_references
from jaxdet.model import draws
from jaxdet.model.memory import AnyAttack, respond
from jaxdet.model.network import MISSING, Network
from jaxdet.shapes import Channel, Flag, Mask, Rounds, State, Words

T = TypeVar("T")

_BATCH_CELLS = 2**22


def choose_liars(key: Array, network: Network, attack: AnyAttack, placement: str) -> Mask:
    """`(N,)` booleans: the sensors that carry out the attack."""
    if attack is None:
        return jnp.zeros(network.n_sensors, bool)
    fraction = jnp.asarray(attack.fraction, float)
    first, second = jax.random.split(key)
    references = draws.place_byzantines(first, network.n_reference, fraction, placement)
    ordinary = draws.place_byzantines(second, network.n_ordinary, fraction, placement)
    return jnp.concatenate([references & (not spares_references(attack)), ordinary])


class Delivery(NamedTuple):
    """The attack's next state, the reports, and the words at the two ends of the link."""

    state: State
    reports: Words
    sent: Words
    received: Words


def deliver(
    key: Array,
    network: Network,
    attack: AnyAttack,
    state: State,
    words: Words,
    liars: Mask,
    present: Flag,
    link: Channel | None = None,
) -> Delivery:
    """What arrives of one round's honest words, over the network's link or another."""
    n_words, link = network.n_words, network.link if link is None else link
    coded = words
    if network.keyed:  # scrambled, the word that leaves is uniform
        key, code_key, shift_key = jax.random.split(key, 3)
        coded = jax.random.randint(code_key, words.shape, 0, n_words, jnp.int32)
        coded = jnp.where(words == MISSING, MISSING, coded)
    sent = coded
    if attack is not None:
        own = liars & (coded != MISSING)
        seen = jnp.where(own, coded, MISSING)
        state, lies = respond(key, network, attack, state, seen, liars, present)
        sent = jnp.where(own, lies, coded)
    received = sent if link is None else draws.through(jax.random.fold_in(key, 2**31), link, sent)
    if not network.keyed:
        return Delivery(state, received, sent, received)
    # Any other word decodes to a uniform other one.
    other = (words + jax.random.randint(shift_key, words.shape, 1, n_words, jnp.int32)) % n_words
    decoded = jnp.where((received >= 0) & (received < n_words), other, received)
    return Delivery(state, jnp.where(received == coded, words, decoded), sent, received)


def over_rounds(
    step: Callable[[State, T], tuple[State, Words]], state: State, turns: T, network: Network
) -> tuple[State, Rounds]:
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
