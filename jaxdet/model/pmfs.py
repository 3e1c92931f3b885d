"""The true law of a report.

Arrays are `(words, groups)`. Equal sensors are one group, unless the attack has a fraction for
each; `Sizes.of(network, attack)` gives the groups' sizes. Loss is independent of all else, so
`true_pmf` is the pmf of a report given that it arrives, and `true_outcomes` adds the lost ones.
"""

import jax.numpy as jnp
from jax import Array

from jaxdet._core import checks
from jaxdet._core.pytree import formula_jit
from jaxdet._core.shapes import ByWord, Real
from jaxdet.model.attacks import Attack, as_attacked, check_memoryless
from jaxdet.model.network import Network, check_network
from jaxdet.model.scenario import Scenario
from jaxdet.model.sensors import Sensors, sensors_of
from jaxdet.numerics import sums


def true_sensors(scenario: Scenario, reference: bool = False) -> Sensors:
    """The ordinary sensors or the references, in the groups that report alike."""
    return sensors_of(as_attacked(scenario.network, scenario.attack), reference)


def true_pmf(scenario: Scenario, present: bool, reference: bool = False) -> ByWord:
    """The pmf of a report that arrives, under one hypothesis, averaged over who is Byzantine."""
    sensors = true_sensors(scenario, reference)
    honest = sensors.honest(scenario.sparsity if present else 0.0)
    return sensors.reported(honest, scenario.attack, present)


def true_outcomes(scenario: Scenario, present: bool, reference: bool = False) -> Array:
    """`true_pmf`, and if the network `is_lossy` one more row, at index -1, for a lost report."""
    return true_sensors(scenario, reference).with_loss(true_pmf(scenario, present, reference))


def true_change(scenario: Scenario, reference: bool = False) -> ByWord:
    """`true_pmf` with the signal less that without, accurate however weak the signal is."""
    return true_sensors(scenario, reference).reported_change(scenario.sparsity, scenario.attack)


def deviation_split(pmf: Array) -> Array:
    """A reference's pmf over the two outcomes that count: any other word, and the top word."""
    return jnp.stack([sums.sum_words(pmf[:-1]), pmf[-1]])


def report_pmf(network: Network, sparsity: Real, attack: Attack | None = None) -> Array:
    r"""The probability mass function (pmf) of an ordinary sensor's report, if it arrives.

    With $A(p)$ the honest pmf, $C$ the attack's transition, $\alpha$ its fraction and $L$ the link,
    it is, unless the network is keyed,

    $$ f = (1 - \alpha) A(p) L + \alpha A(p) C L. $$

    Informed Byzantines take a sparsity above 0 to mean that the signal is present. With a `loss`,
    the chance that word $j$ arrives is `1 - loss` times $f_j$.

    Returns:
        `(K,)`, or `(M, K)` if the sensors or their fractions differ.

    Examples:
        >>> import jaxdet as jd
        >>> network = jd.Network([-1.0, 0.0, 1.0], n_sensors=40, n_reference=10, signal_var=5.0)
        >>> print(*(f"{f:.2f}" for f in jd.report_pmf(network, 0.0, jd.FlipAttack(0.3, 0.5))))
        0.18 0.32 0.32 0.18
    """
    check_network(network)
    check_memoryless(attack, network, "report_pmf")
    return _report_pmf(network, checks.probability("sparsity", sparsity), attack)


@formula_jit
def _report_pmf(network: Network, sparsity: Array, attack: Attack | None) -> Array:
    network = as_attacked(network, attack)
    sensors = sensors_of(network)
    absent, there = (sensors.reported(sensors.honest(sparsity), attack, h) for h in (False, True))
    pmf = jnp.where(sparsity > 0, there, absent)
    return pmf[:, 0] if network.equal_sensors else pmf.T
