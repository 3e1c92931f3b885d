"""The paper's detectors that learn the flip rate from reference sensors: GLRTRS and LMPTRS."""

from dataclasses import dataclass
from functools import partial

import jax.numpy as jnp

from jaxdet._core.shapes import Scalar, State
from jaxdet.detectors.base import AtBestSparsity, AtRate, OnCounts
from jaxdet.detectors.estimates import ReferenceTally, estimate_flip_rate
from jaxdet.detectors.linear import LinearTest
from jaxdet.detectors.protocols import Decision
from jaxdet.detectors.weights import decide_at_best_sparsity, ratio_test, score_test
from jaxdet.model.counts import Counts
from jaxdet.model.network import Network
from jaxdet.model.sensors import sensors_of


class _PlugIn(AtRate, OnCounts):
    """A test for a known flip rate, run at the references' estimate of it."""

    needs_references = True

    def _initial_state(self, network: Network) -> ReferenceTally:
        return ReferenceTally.empty()


@dataclass(frozen=True, eq=False)
class LMPTRS(_PlugIn):
    r"""The locally most powerful test with reference sensors, from which it learns the flip rate.

    With $f$ and $c$ as in `FlipAttack`, it decides as `LMPT` does, for the null $f(0, \hat{x})$ and
    these weights ([Quan 2024][quan2024], section IV-A):

    $$ w_j = \frac{(1 - c \hat{x}) A_j'(0)}{f_j(0, \hat{x})}. $$

    $\hat{x}$ is the share of reference reports that are not the top word, over all rounds so far.
    The level ignores the noise in $\hat{x}$, so the first rounds can raise more false alarms than
    asked.

    Attributes:
        pfa: The false-alarm rate asked for.

    Examples:
        >>> import jaxdet as jd
        >>> network = jd.Network([-1.0, 0.0, 1.0], n_sensors=40, n_reference=10, signal_var=5.0)
        >>> reports = [[0] * n + [3] * (10 - n) + [1, 2] * 15 for n in (2, 4)]  # n references lie
        >>> print(*(f"{x:.2f}" for x in jd.detect(jd.LMPTRS(0.05), network, reports).flip_rate))
        0.20 0.30
    """

    def linear_test(self, network: Network, counts: Counts, sparsity: Scalar) -> LinearTest:
        """The test that `decide` applies, for the references in `counts`."""
        sensors = sensors_of(network)
        return score_test(sensors, estimate_flip_rate(sensors, counts), counts.sizes, self.pfa)

    def decide(self, network: Network, state: State, counts: Counts) -> tuple[State, Decision]:
        """See `CountRule.decide`."""
        tally = state.add(counts)
        return tally, self.linear_test(network, tally.pooled(counts), jnp.zeros(())).decide(counts)


@dataclass(frozen=True, eq=False)
class GLRTRS(AtBestSparsity, _PlugIn):
    r"""The generalised likelihood-ratio test with reference sensors.

    It is `LMPTRS` with these weights ([Quan 2024][quan2024], section IV-A):

    $$ w_j = \log \frac{f_j(\hat{p}, \hat{x})}{f_j(0, \hat{x})}, \qquad
    \hat{p} = \arg\max_{0 \le p \le 1} \prod_i f_{u_i}(p, \hat{x}). $$

    Attributes:
        pfa: The false-alarm rate asked for.
        weights: `"log"`, or `"difference"` for the preprint's difference of the two pmfs.

    Examples:
        >>> import jaxdet as jd
        >>> network = jd.Network([-1.0, 0.0, 1.0], n_sensors=40, n_reference=10, signal_var=5.0)
        >>> decision = jd.detect(jd.GLRTRS(0.05), network, [0] + [3] * 9 + [0, 1, 2, 3, 3] * 6)
        >>> print(decision.detected, f"{decision.flip_rate:.2f} {decision.sparsity:.2f}")
        True 0.10 0.59
    """

    def linear_test(self, network: Network, counts: Counts, sparsity: Scalar) -> LinearTest:
        """The test that `decide` applies, for the references in `counts` and this estimate."""
        sensors = sensors_of(network)
        x = estimate_flip_rate(sensors, counts)
        return ratio_test(sensors, x, sparsity, counts.sizes, self.pfa, self.weights)

    def decide(self, network: Network, state: State, counts: Counts) -> tuple[State, Decision]:
        """See `CountRule.decide`."""
        tally, sensors = state.add(counts), sensors_of(network)
        pooled = tally.pooled(counts)
        x, test = estimate_flip_rate(sensors, pooled), partial(self.linear_test, network, pooled)
        return tally, decide_at_best_sparsity(sensors, counts, x, test)
