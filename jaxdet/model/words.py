"""Readings as words, users' reports as checked ones, and a keyed network's secret permutations."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdet._core import checks
from jaxdet._core.pytree import filter_jit, formula_jit
from jaxdet._core.shapes import Data, Rounds
from jaxdet.model.network import (
    MISSING,
    Network,
    check_network,
    check_per_sensor_size,
    require_keyed,
    sensor_thresholds,
)
from jaxdet.numerics.sums import count_passed


def quantize(network: Network, readings: Data) -> Array:
    """The honest words, 0 to $K - 1$, for `(..., N)` readings. NaN gives -1, "missing".

    A word is the number of the sensor's thresholds strictly below the reading, or, if the network
    is folded, below its absolute value.

    Examples:
        >>> import jaxdet as jd
        >>> jd.quantize(jd.Network([-1.0, 0.0, 1.0], 3), [-2.0, 0.5, float("nan")]).tolist()
        [0, 2, -1]
    """
    check_network(network)
    check_per_sensor_size(network)
    readings = jnp.asarray(checks.data("readings", readings, np.nan), float)
    if readings.shape[-1:] != (network.n_sensors,):
        raise ValueError(
            f"readings has shape {readings.shape}; give one reading per sensor on the last axis: "
            f"(..., {network.n_sensors})"
        )
    return _quantize(network, readings)


@formula_jit
def _quantize(network: Network, readings: Array) -> Array:
    kinds = (True, network.n_reference), (False, network.n_ordinary)
    thresholds = jnp.hstack(
        [
            jnp.broadcast_to(sensor_thresholds(network, reference), (network.n_words - 1, count))
            for reference, count in kinds
        ]
    )
    values = jnp.abs(readings) if network.folded else readings
    # At the readings' own shape, XLA would work these indices out while it compiles.
    sensor = jnp.expand_dims(jnp.arange(network.n_sensors), range(values.ndim - 1))
    words = count_passed(lambda edge: thresholds[edge, sensor] < values, len(thresholds))
    return jnp.where(jnp.isnan(readings), MISSING, words)


def checked_reports(network: Network, reports: Data) -> Array:
    """`(N,)` or `(T, N)` reports as int32 words."""
    check_network(network)
    check_per_sensor_size(network)
    reports = checks.data("reports", reports, MISSING)
    n, top = network.n_sensors, network.n_words - 1
    if reports.ndim not in (1, 2) or reports.shape[-1] != n:
        raise ValueError(
            f"reports has shape {reports.shape}; give ({n},) for one round or (rounds, {n}), "
            "and vmap over anything else"
        )
    checks.require(
        "reports",
        reports,
        lambda u: (u >= MISSING) & (u <= top) & (u == np.floor(u)),
        f"give words from 0 to {top}, or -1 for a missing one (quantize makes words of readings)",
    )
    return jnp.asarray(reports.astype(jnp.int32))


def encode(secret: Array, network: Network, readings: Data, *, first_round: int = 0) -> Array:
    """The words that a keyed network's sensors send: each through a fresh secret permutation.

    JAX's generators are not cryptographic, so this models a secret. It does not keep one.

    Args:
        secret: A JAX random key, known to the sensors and the fusion centre.
        network: The sensors, with `keyed=True`.
        readings: `(T, N)` or `(N,)`. NaN gives -1, "missing".
        first_round: The number of rounds before these. With it, a recording encoded in pieces
            comes out as it would whole. Never use a round's number twice with one secret.

    Examples:
        >>> import jax
        >>> import jaxdet as jd
        >>> secret, network = jax.random.key(7), jd.Network([-1.0, 0.0, 1.0], 3, keyed=True)
        >>> sent = jd.encode(secret, network, [-2.0, 0.5, 2.0])  # uniform noise, to an outsider
        >>> jd.decode(secret, network, sent).tolist()
        [0, 2, 3]
    """
    require_keyed(network, "encode")
    words = quantize(network, readings)
    if words.ndim > 2:
        raise ValueError(
            f"readings has shape {words.shape}; give (N,) or (rounds, N), and vmap over the rest"
        )
    return _checked_permute(secret, network, words, first_round, inverse=False)


def decode(secret: Array, network: Network, received: Data, *, first_round: int = 0) -> Array:
    """Reports for `detect`, from the `(T, N)` or `(N,)` words received. It undoes `encode`.

    A missing word, -1, stays missing.

    Examples:
        >>> import jax
        >>> import jaxdet as jd
        >>> secret, network = jax.random.key(7), jd.Network([-1.0, 0.0, 1.0], 3, keyed=True)
        >>> sent = jd.encode(secret, network, [2.0, float("nan"), -0.5], first_round=9)
        >>> jd.decode(secret, network, sent, first_round=9).tolist()
        [3, -1, 1]
    """
    require_keyed(network, "decode")
    words = checked_reports(network, received)
    return _checked_permute(secret, network, words, first_round, inverse=True)


def _checked_permute(
    secret: Array, network: Network, words: Array, first_round: int, inverse: bool
) -> Array:
    rounds = jnp.atleast_2d(words)
    first = np.uint32(checks.integer("first_round", first_round, 0, 2**32 - max(len(rounds), 1)))
    key = checks.random_key(secret, "secret")
    return _permute(key, rounds, first, network.n_words, inverse).reshape(words.shape)


@filter_jit
def _permute(secret: Array, words: Rounds, first: np.uint32, n_words: int, inverse: bool) -> Rounds:
    """Follows each word through the swaps of a shuffle, so that no permutation is held."""
    numbers = first + jnp.arange(len(words), dtype=jnp.uint32)
    keys = jax.vmap(jax.random.fold_in, (None, 0))(secret, numbers)

    def swap(words: Rounds, last: Array) -> tuple[Rounds, None]:
        def partner(key: Array) -> Array:
            key = jax.random.fold_in(key, last)
            return jax.random.randint(key, words.shape[1:], 0, last + 1, jnp.int32)

        other = jax.vmap(partner)(keys)
        return jnp.where(words == last, other, jnp.where(words == other, last, words)), None

    places = jnp.arange(1, n_words, dtype=jnp.int32)
    return jnp.where(words == MISSING, MISSING, lax.scan(swap, words, places, reverse=inverse)[0])
