"""Readings as words, and users' reports as checked ones."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdet import checks
from jaxdet.model.network import (
    MISSING,
    Network,
    check_network,
    check_per_sensor_size,
    sensor_thresholds,
)
from jaxdet.numerics.search import count_passed
from jaxdet.pytree import formula_jit
from jaxdet.shapes import Data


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
