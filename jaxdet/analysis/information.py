"""How much the reports say about the sparsity."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdet._core.capabilities import is_informed
from jaxdet._core.pytree import filter_jit, formula_jit
from jaxdet._core.shapes import ByWord, Scalar
from jaxdet.detectors.efficient import efficient_score
from jaxdet.model.attacks import Attack, as_attacked, check_memoryless
from jaxdet.model.network import Network, check_network
from jaxdet.model.observations import tails
from jaxdet.model.pmfs import deviation_split
from jaxdet.model.sensors import Sensors, sensors_of
from jaxdet.model.sizes import Sizes
from jaxdet.numerics import safe, sums

_QUADRATURE_POINTS = 2048


def _check_smooth(network: Network, attack: Attack | None) -> None:
    check_network(network)
    check_memoryless(attack, network, "the Fisher information")
    if is_informed(attack, network):
        raise ValueError(
            "attack is informed, so the pmf jumps at sparsity 0 and has no Fisher information "
            "there; use the deflection, as in Objective('deflection', sparsity=...)"
        )


def fisher_information(network: Network, attack: Attack | None = None) -> Array:
    r"""The information about the sparsity $p$, at 0, in the ordinary sensors' reports.

    With $f_i$ the pmf of sensor $i$'s report, and $\ell_i$ its `loss`,

    $$ I_{pp} = \sum_i (1 - \ell_i) \sum_j \frac{f_{ij}'(0)^2}{f_{ij}(0)}. $$

    An unquantized honest Gaussian sensor has $\mathrm{snr}^2 / 2$, where the signal-to-noise ratio
    is `signal_var * gain / noise_var`.

    Examples:
        >>> import jaxdet as jd
        >>> print(f"{jd.fisher_information(jd.Network([1.575], n_sensors=1)):.3f}")
        0.152
    """
    _check_smooth(network, attack)
    return _fisher_information(network, attack)


@formula_jit
def _fisher_information(network: Network, attack: Attack | None) -> Array:
    network = as_attacked(network, attack)
    sensors = sensors_of(network)
    honest = sensors.honest(0.0), sensors.honest_slope(0.0)
    null, slope = (sensors.reported(values, attack, False) for values in honest)
    terms = sensors.with_loss(slope * safe.ratio(slope, null))[: network.n_words]
    return Sizes.of(network).ordinary * sums.total(terms)


def efficiency(network: Network, attack: Attack | None = None) -> Array:
    """`fisher_information` over that of the same sensors' readings, honest and unquantized.

    Its inverse is what quantizing, the attack, the link and the loss cost in sensors. For the best
    one-bit quantizer that is 3.3, as [Li 2019][li2019] reports.

    Examples:
        >>> import jaxdet as jd
        >>> print(f"{1 / jd.efficiency(jd.Network([1.575], n_sensors=1)):.1f}")
        3.3
    """
    return safe.ratio(fisher_information(network, attack), _unquantized_information(network))


@filter_jit
def _unquantized_information(network: Network) -> Scalar:
    """The integral of (d density / dp)^2 / density, on a grid even in asinh(100 z)."""
    sensors, step = sensors_of(network), 26 / _QUADRATURE_POINTS
    u = step * (jnp.arange(_QUADRATURE_POINTS)[:, None] + 0.5) - 13
    z, dz = jnp.sinh(u) / 100, step * jnp.cosh(u) / 100

    def of_group(snr: Scalar) -> Scalar:
        def density(p: Scalar) -> Array:
            def tail(z: Array) -> Array:
                return tails(sensors.observation, z, p, snr[None, None]).part

            return -jax.jvp(tail, (z,), (jnp.ones_like(z),))[1]

        value, slope = jax.jvp(density, (0.0,), (1.0,))
        return (dz * slope * safe.ratio(slope, value)).sum()

    return Sizes.of(network).ordinary * lax.map(of_group, sensors.snr[0]).sum()


def efficient_information(network: Network, attack: Attack | None = None) -> Array:
    r"""What is left of `fisher_information` when the flip rate $x$ is unknown.

    $$ I_{pp} - \frac{I_{px}^2}{I_{xx}} $$

    It sets the power of `EfficientScore`. References help, unless the attack spares them. Under
    an attack other than flips, the unknown is the rate of flips added to it.

    Examples:
        >>> import jaxdet as jd
        >>> one_bit = jd.Network([1.575], n_sensors=280)  # with no references, flips mimic a signal
        >>> float(jd.efficient_information(one_bit))
        0.0
    """
    _check_smooth(network, attack)
    return _efficient_information(network, attack)


@formula_jit
def _efficient_information(network: Network, attack: Attack | None) -> Array:
    network = as_attacked(network, attack)
    sensors, references = sensors_of(network), sensors_of(network, reference=True)
    sizes, direction = Sizes.of(network), sensors.flip_direction()
    edge = safe.epsilon(direction)  # as in the detector: an empty cell then tells x exactly

    def null_of(sensors: Sensors) -> ByWord:
        pmf = sensors.reported(sensors.honest(0.0), attack, False)
        return (1 - edge) * pmf + edge / (len(pmf) - 1) * sums.complement(pmf)

    known = jnp.zeros(())
    if attack is None or references.attacked_by(attack):
        other, top = deviation_split(null_of(references))
        rise = references.own_deviation_line().rise
        known = sizes.reference * references.heard(rise**2 / (other * top)).sum()
    slope = sensors.reported(sensors.honest_slope(0.0), attack, False)
    each = sensors.heard(jnp.array(sizes.ordinary))
    return efficient_score(null_of(sensors), slope, direction, each, known).information
