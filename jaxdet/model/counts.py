"""A round's reports, reduced to what the detectors' rules need."""

import jax.numpy as jnp
from jax import Array

from jaxdet._core.shapes import ByWord, Scalar
from jaxdet._core.shapes import Counts as Counts
from jaxdet.model.network import Network, is_lossy
from jaxdet.model.pmfs import deviation_split, true_pmf, true_sensors
from jaxdet.model.scenario import Scenario
from jaxdet.model.sizes import Sizes
from jaxdet.numerics import sums


def one_hot(network: Network, reports: Array) -> Array:
    """`(K, sensors)` booleans; a missing report has none set."""
    return reports[None] == jnp.arange(network.n_words)[:, None]


def pool(network: Network, per_sensor: Array) -> Array:
    """`(K, M)` counts of the ordinary sensors, summed within groups."""
    counts = per_sensor.astype(float)  # XLA's CPU sums are much faster in floats
    return counts.sum(1, keepdims=True) if network.equal_sensors else counts


def pooled(counts: Counts) -> Counts:
    """The counts of all groups together."""
    words, sizes = counts.words.sum(1, keepdims=True), counts.sizes.sum(keepdims=True)
    return counts._replace(words=words, sizes=sizes)


def tally(labels: Array, n: int) -> Array:
    """`(n,)` floats: how many of the integer labels equal each of 0 to n - 1."""
    # A float32 holds 24 bits exactly, so one sum can carry several counts, side by side.
    width = max(1, len(labels).bit_length())
    each = max(1, min(n, 24 // width))
    place = labels[None] - jnp.arange(0, n, each, dtype=jnp.int32)[:, None]
    packed = jnp.where((place >= 0) & (place < each), 1 << place * width, 0)
    totals = packed.astype(float).sum(1).astype(jnp.int32)[:, None]
    fields = totals >> width * jnp.arange(each, dtype=jnp.int32)[None] & (1 << width) - 1
    return fields.ravel()[:n].astype(float)


def count_ordinary(network: Network, reports: Array) -> ByWord:
    """`(K, groups)` counts of the ordinary sensors' `(M,)` reports. Negative ones are left out."""
    if network.equal_sensors:
        return tally(reports, network.n_words)[:, None]
    return one_hot(network, reports).astype(float)


def count_words(network: Network, reports: Array) -> Counts:
    """Count `(N,)` reports."""
    references, ordinary = jnp.split(reports, [network.n_reference])
    words = count_ordinary(network, ordinary)
    deviant, top = tally(jnp.where(references < 0, -1, references == network.n_words - 1), 2)
    return Counts(words, sums.sum_words(words), deviant, deviant + top)


def full_counts(words: ByWord, deviant: Scalar, sizes: Sizes) -> Counts:
    """The counts of a round in which every sensor reports."""
    each, references = jnp.full(words.shape[1], sizes.ordinary, float), sizes.references
    return Counts(words.astype(float), each, deviant.astype(float), jnp.asarray(references, float))


def deviant_moments(scenario: Scenario, present: bool, sizes: Sizes) -> sums.Moments:
    """The mean number of deviant references, and its mean variance given whose reports arrive."""
    other, top = deviation_split(true_pmf(scenario, present, reference=True))
    arrives = true_sensors(scenario, reference=True).heard(other)
    return sums.Moments(sizes.reference * arrives.sum(), sizes.reference * (arrives * top).sum())


def expected_counts(scenario: Scenario, present: bool, sizes: Sizes) -> Counts:
    """The mean counts under one hypothesis."""
    words = sizes.ordinary * true_pmf(scenario, present)
    full = full_counts(words, deviant_moments(scenario, present, sizes).mean, sizes)
    if not is_lossy(scenario.network):
        return full
    arriving, references = (true_sensors(scenario, kind).heard(1.0) for kind in (False, True))
    references = sizes.reference * references.sum()
    return Counts(arriving[None] * words, arriving * full.sizes, full.deviant, references)
