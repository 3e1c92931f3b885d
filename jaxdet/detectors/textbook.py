"""Two textbook fusion rules that ask for no false-alarm rate: Bayes's, and k out of n."""

from dataclasses import KW_ONLY, dataclass, field

import jax.numpy as jnp

from jaxdet import checks
from jaxdet.detectors.base import OnLinearTest, Told
from jaxdet.detectors.linear import LinearTest
from jaxdet.detectors.weights import (
    likelihood_weights,
)
from jaxdet.model.counts import Counts
from jaxdet.model.network import MAX_SENSORS, Network
from jaxdet.model.sensors import sensors_of
from jaxdet.numerics import safe, sums
from jaxdet.shapes import Real, Scalar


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
        size = (counts.sizes * sums.sum_words(null * jnp.abs(weights))).sum()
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
