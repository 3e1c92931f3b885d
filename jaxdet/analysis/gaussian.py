"""The paper's figures: the statistic taken as Gaussian, and the estimates as noise-free."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdet.analysis.rates import Rates
from jaxdet.capabilities import author, is_built_in_class
from jaxdet.detectors.linear import LinearTest, linear_statistic, linear_test_of
from jaxdet.detectors.proofs import unwrapped
from jaxdet.detectors.protocols import AnyDetector
from jaxdet.model.counts import Counts, deviant_moments, expected_counts
from jaxdet.model.pmfs import deviation_split, true_change, true_pmf
from jaxdet.model.scenario import Scenario
from jaxdet.model.sizes import Sizes
from jaxdet.numerics import normal, safe, sums
from jaxdet.numerics.saddlepoint import Split
from jaxdet.settings import settings_of
from jaxdet.shapes import ByGroup, ByWord, Scalar


class Terms(NamedTuple):
    """What the statistic adds up; the level less its mean; and the references' variance in it."""

    weights: ByWord
    pmf: ByWord
    sizes: ByGroup
    gap: Scalar
    noise: Scalar


class _Law(NamedTuple):
    """The test that the detector applies to the mean counts, and its true mean and deviation."""

    test: LinearTest
    mean: Scalar
    spread: Scalar
    terms: Terms


def _test_at(detector: AnyDetector, scenario: Scenario, counts: Counts) -> LinearTest:
    # The GLRT's weights vanish with the sparsity, but its test has a limit there.
    sparsity = scenario.sparsity + jnp.where(scenario.sparsity == 0, 1e-7, 0)
    return linear_test_of(detector, scenario.network, counts, sparsity)


def _law(
    detector: AnyDetector, scenario: Scenario, present: bool, sizes: Sizes, shift: Any = None
) -> _Law:
    counts, pmf = expected_counts(scenario, present, sizes), true_pmf(scenario, present)
    deviant = deviant_moments(scenario, present, sizes)
    if shift is not None:
        moved = jnp.clip(deviant.mean + shift * jnp.sqrt(deviant.variance), 0, sizes.references)
        counts = counts._replace(deviant=moved)
    test = _test_at(detector, scenario, counts)
    variance, noise = (counts.sizes * sums.moments(test.weights, pmf).variance).sum(), jnp.zeros(())
    if test.deviant_weight is not None:
        noise = test.deviant_weight**2 * deviant.variance
        variance += noise
    mean = linear_statistic(test, counts)
    terms = Terms(test.weights, pmf, counts.sizes, test.level - mean, noise)
    return _Law(test, mean, safe.sqrt(variance), terms)


def gaussian_rates(
    detector: AnyDetector, scenario: Scenario, sizes: Sizes, shift: Any = None
) -> tuple[Rates, tuple[Terms, Terms]]:
    """Pf, Pd and the rate of misses, and the terms by hypothesis.

    `shift` moves the number of deviant references by so many of its deviations.
    """
    laws = [_law(detector, scenario, present, sizes, shift) for present in (False, True)]
    null, there = (_tails(law, _blinded_rate(detector, scenario)) for law in laws)
    return Rates(null.above, there.above, there.below), (laws[0].terms, laws[1].terms)


def _blinded_rate(detector: AnyDetector, scenario: Scenario) -> Any:
    """The limit of a built-in test's rate as its weights vanish. Nothing is known of a user's."""
    detector, _ = unwrapped(detector, scenario.network)
    cls = author(detector, "linear_test")
    return settings_of(detector).get("pfa", 0.0) if cls and is_built_in_class(cls) else 0.0


def gaussian_scores(detector: AnyDetector, scenario: Scenario, sizes: Sizes) -> jax.Array:
    """By hypothesis, the deviations by which the statistic's mean is above the level."""
    laws = (_law(detector, scenario, present, sizes) for present in (False, True))
    return jnp.stack([safe.ratio(mean - test.level, spread) for test, mean, spread, _ in laws])


def _tails(law: _Law, pfa: Any) -> Split:
    """The probabilities that the detector fires and that it does not."""
    test, mean, spread, _ = law
    z = safe.ratio(test.level - mean, spread)
    # A constant statistic fires always or never. Where all weights vanish, as at the blinding
    # point, it sits on the level, and we give the limit from either side, pfa.
    constant = spread < safe.tiny(spread)
    limit = jnp.where(mean == test.level, pfa, mean > test.level)
    return Split(
        jnp.where(constant, limit, normal.tail(z)),
        jnp.where(constant, 1 - limit, normal.tail(-z)),
    )


def gaussian_deflection(detector: AnyDetector, scenario: Scenario, sizes: Sizes) -> Scalar:
    """(E[L|1] - E[L|0])^2 / Var[L|1], each mean taken from the centre of its own test."""
    null, change = expected_counts(scenario, False, sizes), true_change(scenario)
    deviant = sizes.reference * deviation_split(true_change(scenario, reference=True))[0].sum()

    def mean(share: Scalar) -> Scalar:
        counts = null._replace(
            words=null.words + share * sizes.ordinary * change,
            deviant=null.deviant + share * deviant,
        )
        test = _test_at(detector, scenario, counts)
        return linear_statistic(test, counts) - test.centre

    # Under a weak signal the two means cancel, and the slope between them does not.
    shares = jnp.array([0, 0.5, 1])
    (absent, _, there), (_, slope, _) = jax.jvp(jax.vmap(mean), (shares,), (jnp.ones(3),))
    distance = sums.sum_words(change * safe.ratio(change, true_pmf(scenario, False))).max()
    weak = distance < safe.epsilon(distance) ** (2 / 3)
    shift = jnp.where(weak, slope, there - absent)
    return safe.ratio(shift, _law(detector, scenario, True, sizes).spread) ** 2
