"""The setting of the paper's experiments."""

from typing import Any

from jaxdet import checks
from jaxdet.model.attacks import FlipAttack
from jaxdet.model.network import Network
from jaxdet.model.scenario import Scenario

# The thresholds with the most Fisher information when there is no attack, in noise deviations.
BEST_THRESHOLDS = {
    1: (1.575,),
    2: (-1.452, 1.1855, 2.0249),
    3: (-2.5488, -1.9105, -1.3848, -0.8548, 0.94, 1.5897, 2.3053),
}


def best_thresholds(bits: int) -> Any:
    """The attack-free optimum for `2^bits` words, in noise deviations."""
    return BEST_THRESHOLDS[checks.integer("bits", bits, 1, 3)]


def paper_scenario(*, bits: int = 2, flip_prob: Any = 0.5, n_reference: int = 80) -> Scenario:
    """The paper's setting: 280 sensors, `signal_var` 5, and 30% of the sensors flipping words.

    The preprint gives neither the sparsity nor the thresholds. Ours are 0.05 and the attack-free
    optimum. Placement is exact, so replace it with `"random"` before calling `predict`.

    >>> paper_scenario(bits=1).network.n_ordinary
    200
    """
    network = Network(best_thresholds(bits), 280, n_reference=n_reference, signal_var=5.0)
    return Scenario(network, 0.05, FlipAttack(0.3, flip_prob), placement="exact")
