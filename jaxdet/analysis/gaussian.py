"""The paper's figures: the statistic taken as Gaussian, and the estimates as noise-free."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxdet._core import checks
from jaxdet._core.capabilities import author, is_built_in_class
from jaxdet._core.shapes import ByGroup, ByWord, Scalar
from jaxdet.detectors.linear import LinearTest, linear_statistic, linear_test_of
from jaxdet.detectors.methods import Request
from jaxdet.detectors.proofs import unwrapped
from jaxdet.detectors.protocols import AnyDetector, pfa_of
from jaxdet.model.counts import Counts, deviant_moments, expected_counts
from jaxdet.model.network import is_lossy
from jaxdet.model.pmfs import deviation_split, true_change, true_pmf, true_sensors
from jaxdet.model.scenario import Prediction, Rates, Scenario
from jaxdet.model.sizes import Sizes
from jaxdet.numerics import normal, safe, sums
from jaxdet.numerics.saddlepoint import Split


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
    # Where every reference deviates, rounding alone would fill a word that nobody sends.
    rest = jax.lax.stop_gradient(counts.references - counts.deviant)
    deviant = counts.deviant + rest * (abs(rest) <= 2 * safe.epsilon(rest) * counts.references)
    return linear_test_of(detector, scenario.network, counts._replace(deviant=deviant), sparsity)


def _law(
    detector: AnyDetector,
    scenario: Scenario,
    present: bool,
    sizes: Sizes,
    shift: Any = None,
    origin: str = "level",
) -> _Law:
    """Under loss, the deviation is that of the statistic less the test's moving `origin`."""
    counts, pmf = expected_counts(scenario, present, sizes), true_pmf(scenario, present)
    deviant = deviant_moments(scenario, present, sizes)
    if shift is not None:
        moved = jnp.clip(deviant.mean + shift * jnp.sqrt(deviant.variance), 0, counts.references)
        counts = counts._replace(deviant=moved)
    test = _test_at(detector, scenario, counts)
    mean, weight = linear_statistic(test, counts), test.deviant_weight
    noise = jnp.zeros(()) if weight is None else weight**2 * deviant.variance
    terms = Terms(test.weights, pmf, counts.sizes, test.level - mean, noise)
    if is_lossy(scenario.network):

        def margin(counts: Counts) -> Scalar:
            test = _test_at(detector, scenario, counts)
            return linear_statistic(test, counts) - getattr(test, origin)

        terms = _with_gaps(terms, margin, counts, scenario, sizes)
        if weight is not None:
            noise += _reference_gaps(weight, margin, counts, scenario, present, sizes)
            terms = terms._replace(noise=noise)
    variance = (terms.sizes * sums.moments(terms.weights, terms.pmf).variance).sum()
    return _Law(test, mean, safe.sqrt(variance if weight is None else variance + noise), terms)


_Margin = Callable[[Counts], Scalar]


def _with_gaps(
    terms: Terms, margin: _Margin, counts: Counts, scenario: Scenario, sizes: Sizes
) -> Terms:
    """The margin's terms: a report moves it by its word and, to first order, by arriving."""
    sensors, heard, pmf = true_sensors(scenario), counts.sizes, terms.pmf

    def at(heard: ByGroup) -> Scalar:
        return margin(counts._replace(words=heard[None] * pmf, sizes=heard))

    # A level may move in steps, so the slopes' mean comes from a chord over the likely numbers.
    slopes, total = jax.grad(at)(heard), heard.sum()
    reach = jnp.minimum(safe.ratio(1 + 2 * safe.sqrt((heard * sensors.loss).sum()), total), 0.5)
    more, fewer = jax.vmap(at)(jnp.outer(jnp.stack([1 + reach, 1 - reach]), heard))
    slopes += safe.ratio(safe.ratio(more - fewer, 2 * reach) - (heard * slopes).sum(), total)
    weights = terms.weights + (slopes - sums.moments(terms.weights, pmf).mean)[None]
    weights, each = jnp.pad(weights, ((0, 1), (0, 0))), jnp.full_like(heard, sizes.ordinary)
    return terms._replace(weights=weights, pmf=sensors.with_loss(pmf), sizes=each)


def _reference_gaps(
    weight: Scalar, margin: _Margin, counts: Counts, scenario: Scenario, present: bool, sizes: Sizes
) -> Scalar:
    """What the chance of losing references adds to the variance of a margin that weighs them."""
    loss, share = true_sensors(scenario, True).loss, safe.ratio(counts.deviant, counts.references)
    slope = jax.grad(lambda n: margin(counts._replace(deviant=share * n, references=n)))
    own = deviation_split(true_pmf(scenario, present, reference=True))[0]
    arrival = slope(counts.references) + weight * (own - share)
    return sizes.reference * (loss * (1 - loss) * arrival**2).sum()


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
    pfa = pfa_of(detector) if cls and is_built_in_class(cls) else None
    if pfa is not None and is_lossy(scenario.network):  # with no report at all it never fires
        return jnp.where((true_sensors(scenario).loss < 1).any(), pfa, 0)
    return 0.0 if pfa is None else pfa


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
    deviant = deviation_split(true_change(scenario, reference=True))[0]
    deviant = sizes.reference * true_sensors(scenario, reference=True).heard(deviant).sum()

    def mean(share: Scalar) -> Scalar:
        counts = null._replace(
            words=null.words + share * null.sizes[None] * change,
            deviant=null.deviant + share * deviant,
        )
        test = _test_at(detector, scenario, counts)
        return linear_statistic(test, counts) - test.centre

    law = _law(detector, scenario, True, sizes, origin="centre")
    (absent, _), (_, slope) = jax.jvp(jax.vmap(mean), (jnp.array([0, 0.5]),), (jnp.ones(2),))
    chord = law.mean - law.test.centre - absent
    # Under a weak signal the two means cancel, and the slope between them does not. But where the
    # references turn the weights sharply, it is off by more than the chord's rounding can be.
    distance = sums.sum_words(change * safe.ratio(change, true_pmf(scenario, False))).max()
    weak = distance < safe.epsilon(distance) ** (2 / 3)
    size = law.spread + abs(law.test.centre) + (abs(law.test.weights) * null.words).sum()
    agrees = abs(slope - chord) <= safe.epsilon(size) ** 0.5 * size
    return safe.ratio(jnp.where(weak & agrees, slope, chord), law.spread) ** 2


Both = tuple[Terms, Terms]

_NEGLIGIBLE = 1e-20
_NODE, _NODE_WEIGHTS = 3**0.5, np.array([4, 1, 1]) / 6  # Gauss-Hermite


def warn_if_far_off(
    request: Request, rates: Prediction, terms: Both, moved: Callable[[float], Both]
) -> None:
    """Take a second opinion, on the host in NumPy.

    It allows for the shape of the sum's tail, its steps, and the noise in the references, but not
    for how the ordinary words move the weights. `moved` gives the terms with the deviant references
    so many deviations from their mean.
    """
    nodes = [_on_host(terms)]
    if request.scenario.network.n_reference and not nodes[0][0].noise:
        more = _on_host(moved(_NODE))
        if not all(map(np.array_equal, jax.tree.leaves(more), jax.tree.leaves(nodes))):
            nodes += [more, _on_host(moved(-_NODE))]
    shares = _NODE_WEIGHTS[: len(nodes)] / _NODE_WEIGHTS[: len(nodes)].sum()
    for side, name in enumerate(("Pf", "Pd")):
        tails = [_tail(*node[side]) for node in nodes]
        given, better = float(rates[side]), float(shares @ tails)
        if abs(given - better) >= better / 2 and max(given, better) > _NEGLIGIBLE:
            checks.warn(
                f"the Gaussian method's {name} is likely to be off by half or more here; "
                f"use {request.cure('gaussian')}"
            )
            return


def _on_host(terms: Both) -> Any:
    return jax.tree.map(lambda part: np.asarray(part).astype(np.float64), terms)


def _tail(
    weights: np.ndarray, pmf: np.ndarray, sizes: np.ndarray, gap: np.ndarray, noise: np.ndarray
) -> float:
    """P(the sum less its mean, plus Gaussian noise, > gap). NaN if that is a constant."""
    values = np.where(pmf > 0, weights - (pmf * weights).sum(0), 0)
    variance = sizes @ (pmf * values**2).sum(0) + noise
    if not variance > 1e-36:
        return math.nan
    values, z, noise = values / variance**0.5, float(gap / variance**0.5), noise / variance
    step = 0.0
    if not noise:
        least, most = sizes @ values.min(0), sizes @ values.max(0)
        if not least <= z < most:
            return float(z < least)
        ends = np.where(values > 0, values.max(0), values.min(0))
        spans = np.ptp(values, axis=0)
        if (
            np.ptp(spans) < 1e-5 * spans[0]
            and (abs(values - ends) * (pmf > 0)).max() < 1e-5 * spans[0]
        ):
            step = spans[0]  # two values: the level acts as if midway between two sums
            z = min(least + step * (math.floor((z - least) / step) + 0.5), most - step / 2)
    if abs(z) < 0.1:
        return special.ndtr(-z)
    return _saddlepoint_tail(values, pmf, sizes, float(noise), z, step)


def _saddlepoint_tail(
    values: np.ndarray, pmf: np.ndarray, sizes: np.ndarray, noise: float, z: float, step: float
) -> float:
    """Barndorff-Nielsen's r*, with the tilt from a few steps of Newton's method."""
    reach, tilt = 2 / abs(values).max(initial=1e-3), 0.0
    logs = np.log(pmf, out=np.full(pmf.shape, -np.inf), where=pmf > 0)
    mean, variance = 0.0, 1.0
    for _ in range(30):
        tilt += min(max((z - mean) / variance, -reach), reach)
        exponents = logs + tilt * values
        top = exponents.max(0)
        masses = np.exp(exponents - top)
        totals = masses.sum(0)
        means = (masses * values).sum(0) / totals
        mean = sizes @ means + noise * tilt
        variance = sizes @ ((masses * (values - means) ** 2).sum(0) / totals) + noise + 1e-12
        if abs(z - mean) < 0.01 * variance**0.5:
            break
    entropy = tilt * z - sizes @ (top + np.log(totals)) - noise * tilt**2 / 2
    w = math.copysign(math.sqrt(2 * max(entropy, 1e-12)), tilt)
    u = variance**0.5 * (2 * np.sinh(tilt * step / 2) / step if step else tilt)
    return special.ndtr(-w - math.log(u / w) / w)
