"""The detectors that use no reference sensors: the LRT, GLRT, LMPT, Bayes's, and k out of n."""

from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial

import jax.numpy as jnp

from jaxdet._core import checks
from jaxdet._core.pytree import STATIC
from jaxdet._core.shapes import Real, Scalar, State
from jaxdet.detectors.base import AtBestSparsity, AtRate, OnCounts, OnLinearTest, Told
from jaxdet.detectors.linear import LinearTest
from jaxdet.detectors.protocols import Decision
from jaxdet.detectors.weights import (
    Weighing,
    decide_at_best_sparsity,
    gaussian_test,
    likelihood_weights,
    ratio_test,
    score_weights,
)
from jaxdet.model.counts import Counts
from jaxdet.model.network import MAX_SENSORS, Network
from jaxdet.model.sensors import sensors_of
from jaxdet.numerics import safe, sums
from jaxdet.numerics.saddlepoint import StandardSum

CALIBRATIONS = ("gaussian", "saddlepoint")


@dataclass(frozen=True, eq=False)
class _FixedWeights(AtRate, OnLinearTest):
    _: KW_ONLY
    calibration: str = field(default="gaussian", metadata=STATIC)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.choice("calibration", self.calibration, CALIBRATIONS)

    def _weights(self, network: Network) -> Weighing:
        raise NotImplementedError

    def linear_test(self, network: Network, counts: Counts, sparsity: Scalar) -> LinearTest:
        """The test that `decide` applies."""
        weights, null = self._weights(network)
        test = gaussian_test(weights, null, counts.sizes, self.pfa)
        if self.calibration == "gaussian":
            return test
        law = StandardSum.of(weights, null, counts.sizes)
        return replace(test, level=law.level(self.pfa))


@dataclass(frozen=True, eq=False)
class LRT(Told, _FixedWeights):
    r"""The likelihood-ratio test, which is told the sparsity and the attack: the benchmark.

    With $f$ the pmf under that attack, it decides as `LMPT` does, for the null $f(0)$ and

    $$ w_j = \log \frac{f_j(p)}{f_j(0)}. $$

    Attributes:
        pfa: The false-alarm rate asked for.
        sparsity: The sparsity that it assumes ($p$), above 0.
        attack: The attack that it assumes. With a fraction for each sensor, each has its own $w$.
        calibration: As in `LMPT`.

    Examples:
        >>> import jaxdet as jd
        >>> network = jd.Network([-1.0, 0.0, 1.0], n_sensors=40, n_reference=10, signal_var=5.0)
        >>> scenario = jd.Scenario(network, sparsity=0.2, attack=jd.FlipAttack(0.3, 0.5))
        >>> rates = jd.predict(jd.LRT(0.05, sparsity=0.2, attack=scenario.attack), scenario)
        >>> print(f"{rates.pf:.2f} {rates.pd:.2f}")
        0.05 0.44
    """

    def _weights(self, network: Network) -> Weighing:
        return likelihood_weights(sensors_of(network), self.sparsity, self.attack)


@dataclass(frozen=True, eq=False)
class LMPT(_FixedWeights):
    r"""The locally most powerful test: the best for a weak signal, if there is no attack.

    It adds a weight for each ordinary sensor's report $u_i$, and fires when the sum passes the
    decision level $\lambda$ ([Quan 2024][quan2024], section III-A):

    $$ \sum_i w_{u_i} \gt \lambda, \qquad w_j = \frac{A_j'(0)}{A_j(0)}, \qquad
    \lambda = \mu + \sigma Q^{-1}(\mathrm{pfa}). $$

    $A(p)$ is the honest pmf at the sparsity $p$, and $Q$ the standard normal tail. $\mu$ and
    $\sigma$ are the sum's mean and deviation under the null that the detector believes, $A(0)$.

    Attributes:
        pfa: The false-alarm rate asked for.
        calibration: How the level is set. `"gaussian"` is the formula above. `"saddlepoint"` holds
            a small `pfa` too; with one bit, where $P_f$ moves in steps, it takes the step below.

    Examples:
        >>> import jaxdet as jd
        >>> network = jd.Network([-1.0, 0.0, 1.0], n_sensors=40, n_reference=10, signal_var=5.0)
        >>> for flip_prob in (0.0, 0.5, 1.0):  # flips raise its false alarms
        ...     scenario = jd.Scenario(network, 0.2, jd.FlipAttack(0.3, flip_prob))
        ...     print(f"{jd.predict(jd.LMPT(pfa=0.05), scenario).pf:.2f}")
        0.05
        0.12
        0.23
    """

    def _weights(self, network: Network) -> Weighing:
        return score_weights(sensors_of(network), 0.0)


@dataclass(frozen=True, eq=False)
class GLRT(AtBestSparsity, OnCounts):
    r"""The generalised likelihood-ratio test, which estimates the sparsity and assumes no attack.

    It decides as `LMPT` does, with these weights ([Quan 2024][quan2024], section III-A):

    $$ w_j = \log \frac{A_j(\hat{p})}{A_j(0)}, \qquad
    \hat{p} = \arg\max_{0 \le p \le 1} \prod_i A_{u_i}(p). $$

    At $\hat{p} = 0$ it decides that there is no signal.

    Attributes:
        pfa: The false-alarm rate asked for.
        weights: `"log"`, or `"difference"` for the preprint's $A_j(\hat{p}) - A_j(0)$.

    Examples:
        >>> import jaxdet as jd
        >>> network = jd.Network([-1.0, 0.0, 1.0], n_sensors=40, n_reference=10, signal_var=5.0)
        >>> decision = jd.detect(jd.GLRT(pfa=0.05), network, [3] * 10 + [0, 1, 3] * 10)
        >>> print(decision.detected, f"{decision.sparsity:.2f}")
        True 0.88
    """

    def linear_test(self, network: Network, counts: Counts, sparsity: Scalar) -> LinearTest:
        """The test that `decide` applies when its estimate is this sparsity."""
        return ratio_test(sensors_of(network), None, sparsity, counts.sizes, self.pfa, self.weights)

    def decide(self, network: Network, state: State, counts: Counts) -> tuple[State, Decision]:
        """See `CountRule.decide`."""
        test = partial(self.linear_test, network, counts)
        return state, decide_at_best_sparsity(sensors_of(network), counts, 0.0, test)


@dataclass(frozen=True, eq=False)
class BayesLRT(Told, OnLinearTest):
    r"""The likelihood-ratio test at the decision level that gives the least probability of error.

    With $f$ the pmf under the attack, and $\pi_1$ the prior, it fires on the reports $u_i$ when

    $$ \sum_i \log \frac{f_{u_i}(p)}{f_{u_i}(0)} \gt \log \frac{1 - \pi_1}{\pi_1}. $$

    On `Network.from_rates` it is the rule of [Chair 1986][chair1986]. A tie is "no signal", and the
    level is raised by the statistic's rounding error to keep it so.

    Attributes:
        sparsity: The sparsity that it assumes ($p$), above 0.
        attack: The attack that it assumes.
        prior: The probability of the signal that it assumes.

    Examples:
        >>> import jaxdet as jd
        >>> network = jd.Network.from_rates(pf=0.2, pd=0.8, n_sensors=3)
        >>> jd.detect(jd.BayesLRT(sparsity=1.0), network, [[1, 0, 0], [1, 1, 0]]).detected.tolist()
        [False, True]
    """

    _: KW_ONLY
    prior: Real = field(default=0.5, metadata=checks.OPEN_PROBABILITY)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(prior=checks.open_probability("prior", self.prior))

    def linear_test(self, network: Network, counts: Counts, sparsity: Scalar) -> LinearTest:
        """The test that `decide` applies."""
        weights, null = likelihood_weights(sensors_of(network), self.sparsity, self.attack)
        heard = (
            counts.sizes if len(counts.sizes) == 1 else 1.0
        )  # so that gaps leave the level fixed
        size = (heard * sums.sum_words(null * jnp.abs(weights))).sum()
        rounding = 32 * safe.epsilon(size) * size
        return LinearTest(weights, jnp.log1p(-self.prior) - jnp.log(self.prior) + rounding)


@dataclass(frozen=True, eq=False)
class CountingRule(OnLinearTest):
    """The k-out-of-n rule: it fires when `k` or more ordinary sensors send the top word.

    Attributes:
        k: A whole number. It is held as a float, so that a new value compiles nothing.

    Examples:
        >>> import jaxdet as jd
        >>> network = jd.Network([0.0], n_sensors=3)
        >>> jd.detect(jd.CountingRule(k=2), network, [[1, 0, 0], [1, 1, 0]]).detected.tolist()
        [False, True]
    """

    k: Real

    def __post_init__(self) -> None:
        most = MAX_SENSORS // 2  # k - 1/2 must be exact
        cure = f"give a whole number from 1 to {most:,}"
        self._set(k=checks.real("k", self.k, lambda k: (k % 1 == 0) & (k >= 1) & (k <= most), cure))

    def linear_test(self, network: Network, counts: Counts, sparsity: Scalar) -> LinearTest:
        """The test that `decide` applies."""
        return LinearTest(jnp.arange(network.n_words) == network.n_words - 1, self.k - 0.5)
