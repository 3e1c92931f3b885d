"""The C(alpha) test, which allows for the noise in the estimate of the attack."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp

from jaxdet._core.shapes import ByGroup, ByWord, Scalar, State
from jaxdet.detectors.base import AtRate, OnCounts
from jaxdet.detectors.estimates import sum_over_reports
from jaxdet.detectors.linear import LinearTest, linear_statistic
from jaxdet.detectors.protocols import Decision
from jaxdet.model.counts import Counts
from jaxdet.model.network import Network
from jaxdet.model.sensors import Sensors, sensors_of
from jaxdet.numerics import normal, safe, sums
from jaxdet.numerics.roots import clipped_root


class Efficient(NamedTuple):
    """Each word's efficient score; I_px / I_xx; and the information I_pp - I_px^2 / I_xx."""

    score: ByWord
    regression: Scalar
    information: Scalar


def efficient_score(
    null: ByWord, slope: ByWord, direction: ByWord, sizes: ByGroup, reference_information: Scalar
) -> Efficient:
    """The score in p, less its regression on the score in x.

    Args:
        null: The pmf without a signal.
        slope: Its derivative in p.
        direction: Its derivative in x.
        sizes: The number of sensors in each group.
        reference_information: What the references add to I_xx.
    """

    def covariance(first: ByWord, second: ByWord) -> Scalar:
        return (sizes * sums.sum_words(null * first * second)).sum()

    score_p, score_x = safe.ratio(slope, null), safe.ratio(direction, null)
    i_xx = covariance(score_x, score_x) + reference_information
    regression = safe.ratio(covariance(score_p, score_x), i_xx)
    score = score_p - regression * score_x
    # As a sum of squares nothing cancels. What rounding leaves of no information is dropped.
    information = covariance(score, score) + regression**2 * reference_information
    real = information > safe.epsilon(null) * covariance(score_p, score_p)
    return Efficient(score, regression, jnp.where(real, information, 0))


@dataclass(frozen=True, eq=False)
class EfficientScore(AtRate, OnCounts):
    r"""A score test that holds its false-alarm rate from the first round, whatever the flip rate.

    It is the $C(\alpha)$ test of [Neyman 1959][neyman1959]. Take the scores $S$ and the Fisher
    information $I$ at no signal, and at the flip rate $x$ that then best explains the round's
    reports. With $Q$ the standard normal tail, it fires when

    $$ \frac{S_p - S_x I_{px} / I_{xx}}{\sqrt{I_{pp} - I_{px}^2 / I_{xx}}}
    \gt Q^{-1}(\mathrm{pfa}). $$

    It has no memory, and with three or more words it needs no references.

    Attributes:
        pfa: The false-alarm rate asked for.

    Examples:
        >>> import jaxdet as jd
        >>> network = jd.Network([-1.0, 0.0, 1.0], n_sensors=40, n_reference=10, signal_var=5.0)
        >>> decision = jd.detect(jd.EfficientScore(0.05), network, [3] * 10 + [0, 1, 3] * 10)
        >>> print(f"{decision.statistic:.1f} > {decision.threshold:.1f}")
        3.9 > 1.6
    """

    def _check(self, network: Network) -> None:
        super()._check(network)
        if network.n_words == 2 and not network.n_reference:
            raise ValueError(
                "n_reference is 0, but with one bit EfficientScore cannot tell flips from a signal "
                "without reference sensors; give the network some, or more thresholds"
            )

    def linear_test(self, network: Network, counts: Counts, sparsity: Scalar) -> LinearTest:
        """The test that `decide` applies to these counts."""
        sensors = sensors_of(network)
        x = _flip_rate(sensors, counts)
        unflipped, rise = sensors.deviation_line()
        deviation = unflipped + rise * x
        precision = safe.ratio(rise, deviation * (1 - deviation))
        score, regression, information = efficient_score(
            sensors.pmf(0.0, x),
            sensors.contrast(x) * sensors.slope(0.0),
            sensors.flip_direction(),
            counts.sizes,
            counts.references * rise * precision,
        )
        scale = safe.ratio(1.0, safe.sqrt(information))
        deviant_weight = -regression * precision * scale
        centre = deviant_weight * counts.references * deviation
        margin = jnp.where(information > 0, normal.inverse_tail(self.pfa), 0)
        return LinearTest(score * scale, centre + margin, deviant_weight, centre, flip_rate=x)

    def decide(self, network: Network, state: State, counts: Counts) -> tuple[State, Decision]:
        """See `CountRule.decide`."""
        test = self.linear_test(network, counts, jnp.zeros(()))
        statistic = linear_statistic(test, counts) - test.centre
        level = test.level - test.centre
        return state, Decision(statistic, level, statistic > level, test.flip_rate)


def _flip_rate(sensors: Sensors, counts: Counts) -> Scalar:
    """The likeliest flip rate without a signal, kept off 0 and 1, where I_xx is infinite."""
    honest, direction = sensors.honest(0.0), sensors.flip_direction()
    over_reports = sum_over_reports(counts.words)
    unflipped, rise = sensors.deviation_line()

    def scaled_score(x: Scalar) -> Scalar:
        # S_x, times whatever cancels the references' poles: Newton is then quick.
        d = unflipped + rise * x
        ordinary = over_reports(safe.ratio, direction, sensors.flipped(honest, x))
        score = (1 - d) * ordinary - rise * (counts.references - counts.deviant)
        return jnp.where(counts.deviant > 0, d * score + (1 - d) * rise * counts.deviant, score)

    edge = jnp.asarray(safe.epsilon(honest), float)
    start = (counts.deviant + 0.5) / (counts.references + 1)
    return clipped_root(scaled_score, edge, 1 - edge, start, 1e-3)
