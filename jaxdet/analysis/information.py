"""How much the reports say about the sparsity."""

from jax import Array

from jaxdet.model.attacks import Attack, check_attack, is_informed
from jaxdet.model.network import Network, check_network
from jaxdet.model.pmfs import attacked, sensors_of
from jaxdet.numerics import safe
from jaxdet.pytree import filter_jit


def _check_smooth(network: Network, attack: Attack | None) -> None:
    check_network(network)
    check_attack(attack, network.n_words)
    if is_informed(attack):
        raise ValueError(
            "attack is informed, so the pmf jumps at sparsity 0 and has no Fisher information "
            "there; use the deflection"
        )


def fisher_information(network: Network, attack: Attack | None = None) -> Array:
    """`sum_i sum_j f'_ij^2 / f_ij`: the information about p at 0 in the ordinary sensors' reports.

    An unquantized honest sensor has `(signal_var * gain / noise_var)^2 / 2`.

    >>> round(float(fisher_information(Network([1.575], n_sensors=1))) / 0.5, 4)
    0.3042
    """
    _check_smooth(network, attack)
    return _fisher_information(network, attack)


@filter_jit
def _fisher_information(network: Network, attack: Attack | None) -> Array:
    sensors = sensors_of(network)
    null, slope = (attacked(a, attack, False) for a in (sensors.pmf(0.0), sensors.slope(0.0)))
    return sensors.size * safe.total(slope * safe.ratio(slope, null))
