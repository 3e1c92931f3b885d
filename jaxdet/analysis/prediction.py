"""Pf, Pd and Pe of one round, by the method that the user names."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxdet._core import checks
from jaxdet._core.compiling import is_outermost
from jaxdet._core.pytree import filter_jit, formula_jit
from jaxdet._core.settings import replaced
from jaxdet._core.shapes import Real
from jaxdet.analysis.exact import exact_rates
from jaxdet.analysis.gaussian import Both, gaussian_deflection, gaussian_rates, warn_if_far_off
from jaxdet.analysis.saddlepoint import saddlepoint_rates, window_of
from jaxdet.detectors.methods import Caller, Request, roc_setting, told_apart
from jaxdet.detectors.proofs import check_obeys
from jaxdet.detectors.protocols import AnyDetector, check_detector, pfa_of
from jaxdet.model.scenario import Prediction, Rates, Scenario, check_scenario, error_rate
from jaxdet.model.sizes import Sizes, without_sizes

METHODS = ("gaussian", "exact", "saddlepoint")


def checked_request(caller: Caller, detector: AnyDetector, scenario: Scenario) -> Request:
    """Refuse anything but a scenario, and a detector that suits its network."""
    check_scenario(scenario)
    check_detector(detector, scenario.network)
    return Request(caller, detector, told_apart(detector, scenario))


def predict(detector: AnyDetector, scenario: Scenario, *, method: str = "gaussian") -> Prediction:
    r"""The rates of false alarms, detections and errors in a first round, without simulation.

    The default method ([Quan 2024][quan2024], section III-B) takes the statistic $L$ to be Gaussian
    under each hypothesis $H$. With $\lambda$ the decision level and $Q$ the standard normal tail,

    $$ P(L \gt \lambda \mid H) \approx
    Q\left(\frac{\lambda - \mathrm{E}[L \mid H]}{\sqrt{\mathrm{Var}[L \mid H]}}\right). $$

    Args:
        detector: Built in or your own. The exact method takes any, and the others need a
            `CountRule` with a `linear_test`.
        scenario: The truth, with no finite dimension and no attack with memory. Only the exact
            method takes exact placement.
        method: `"gaussian"` ignores the noise in the estimates, and misleads at a small $P_f$ and
            in its gradients. `"saddlepoint"` ([Lugannani 1980][lugannani1980]) is accurate in the
            tails, unless a word is rare or the weights nearly take two values. It is for weights
            that are fixed or, as in `LMPTRS`, set by the references, whose noise it includes.
            Both work under `jit`, `vmap` and `grad`. `"exact"` sums over a round's outcomes, on the
            host: up to 4e8 / K count vectors for a count rule on equal sensors, and otherwise up
            to 2^22 outcomes, as from 22 one-bit sensors.

    Warns:
        UserWarning: Outside a transform, if the Gaussian method's $P_f$ or $P_d$ is likely to be
            off by half or more. It names the methods that apply.

    Examples:
        >>> import jaxdet as jd
        >>> network = jd.Network([-1.0, 0.0, 1.0], n_sensors=40, n_reference=10, signal_var=5.0)
        >>> scenario = jd.Scenario(network, sparsity=0.2, attack=jd.FlipAttack(0.3, 0.5))
        >>> for method in ("gaussian", "exact"):
        ...     rates = jd.predict(jd.LMPTRS(pfa=0.05), scenario, method=method)
        ...     print(f"{method}: pf {rates.pf:.3f}, pd {rates.pd:.2f}")
        gaussian: pf 0.050, pd 0.44
        exact: pf 0.063, pd 0.44
    """
    checks.choice("method", method, METHODS)
    request = checked_request("predict", detector, scenario)
    if method != "gaussian" or not is_outermost():
        return answer(request, method)
    request.check(method)
    scenario = request.scenario
    sizes = Sizes.of(scenario.network, scenario.attack)

    def moved(shift: float) -> tuple[Prediction, Both]:
        return _with_terms(detector, without_sizes(scenario, detector), sizes, shift)

    rates, terms = moved(0.0)
    warn_if_far_off(request, rates, terms, lambda shift: moved(shift)[1])
    return rates


@formula_jit
def _with_terms(
    detector: AnyDetector, scenario: Scenario, sizes: Sizes, shift: float
) -> tuple[Prediction, Both]:
    rates, terms = gaussian_rates(detector, scenario, sizes, shift)
    return _with_error(rates, scenario), terms


def _with_error(rates: Rates, scenario: Scenario) -> Prediction:
    return Prediction(rates.pf, rates.pd, error_rate(scenario.prior, rates.pf, rates.miss))


def quietly(detector: AnyDetector, scenario: Scenario, method: str) -> Prediction:
    """`predict` without its warning, for a search that calls it again and again."""
    return answer(checked_request("predict", detector, scenario), method)


def answer(request: Request, method: str) -> Prediction:
    """`predict`, with refusals whose cures suit the function that the user called."""
    request.check(method)
    detector, scenario = request.detector, request.scenario
    if method == "exact":
        pf, pd, miss = exact_rates(request)
        pe = error_rate(float(scenario.prior), pf, miss)
        return Prediction(*(jnp.asarray(rate, float) for rate in (pf, pd, pe)))
    return _approximately(detector, scenario, method)


def _approximately(
    detector: AnyDetector, scenario: Scenario, method: str, pfa: Array | None = None
) -> Prediction:
    """At each of `pfa`, if it is given; those are values of the `roc_setting`."""
    sizes = Sizes.of(scenario.network, scenario.attack)
    if method == "gaussian":
        return _gaussian(detector, without_sizes(scenario, detector), sizes, pfa)
    window = window_of(detector, scenario.network)
    return _saddlepoint(detector, without_sizes(scenario, detector), sizes, window, pfa)


@formula_jit
def _gaussian(
    detector: AnyDetector, scenario: Scenario, sizes: Sizes, pfa: Array | None
) -> Prediction:
    return _at_each(pfa, lambda rule: gaussian_rates(rule, scenario, sizes)[0], detector, scenario)


@filter_jit
def _saddlepoint(
    detector: AnyDetector, scenario: Scenario, sizes: Sizes, window: int, pfa: Array | None
) -> Prediction:
    def rates(rule: AnyDetector) -> Rates:
        return saddlepoint_rates(rule, scenario, sizes, window)

    return _at_each(pfa, rates, detector, scenario)


def _at_each(
    pfa: Array | None,
    rates: Callable[[AnyDetector], Rates],
    detector: AnyDetector,
    scenario: Scenario,
) -> Prediction:
    def point(rule: AnyDetector) -> Prediction:
        return _with_error(rates(rule), scenario)

    if pfa is None:
        return point(detector)
    name = roc_setting(detector, scenario.network)
    curve = jax.vmap(lambda value: point(replaced(detector, **{name: value})))(pfa.ravel())
    return Prediction(*(rate.reshape(pfa.shape) for rate in curve))


def roc(
    detector: AnyDetector, scenario: Scenario, pfa: Real, *, method: str = "gaussian"
) -> Prediction:
    """The receiver operating characteristic: `predict` for each value in the array `pfa`.

    Each value replaces the detector's own, and the rates have the shape of `pfa`. A `CountingRule`
    has no such rate, so for it give the values of its `k`.

    Examples:
        >>> import jaxdet as jd
        >>> network = jd.Network([-1.0, 0.0, 1.0], n_sensors=40, n_reference=10, signal_var=5.0)
        >>> scenario = jd.Scenario(network, sparsity=0.2, attack=jd.FlipAttack(0.3, 0.5))
        >>> curve = jd.roc(jd.LMPTRS(pfa=0.05), scenario, pfa=[0.01, 0.05, 0.2])
        >>> print(*(f"{pd:.2f}" for pd in curve.pd))
        0.21 0.44 0.73
        >>> voters = jd.Scenario(jd.Network.from_rates(pf=0.1, pd=0.7, n_sensors=3), sparsity=1.0)
        >>> curve = jd.roc(jd.CountingRule(1), voters, [1, 2, 3], method="exact")
        >>> print(*(f"{pf:.3f}" for pf in curve.pf))  # OR, majority and AND
        0.271 0.028 0.001
    """
    checks.choice("method", method, METHODS)
    request = checked_request("roc", detector, scenario)._replace(others=pfa)
    name, kind = roc_setting(detector, scenario.network), type(detector).__name__
    if name == "pfa" and pfa_of(detector) is None:
        cure = "sweep over" if request.on_host() else "estimate_rates at each value of"
        raise ValueError(
            f"detector is {kind}, which has no pfa for roc to vary; use {cure} a setting of its own"
        )
    request.check(method)
    if name == "k":
        check_obeys(detector, scenario.network, "k", [1, 2])
        cure = f"{kind} has no pfa, so give roc values of its k: whole numbers from 1"
        pfa = checks.real("k", pfa, lambda k: (k % 1 == 0) & (k >= 1), cure, scalar=False)
    else:
        check_obeys(detector, scenario.network, "pfa", [pfa_of(detector) / 2])
        pfa = checks.open_probability("pfa", pfa, scalar=False)
    if method != "exact":
        return _approximately(detector, request.scenario, method, pfa)

    def point(value: Array) -> Array:
        rule = replaced(detector, **{name: value})
        return jnp.stack(answer(request._replace(detector=rule), method))

    rates = jnp.array([*map(point, pfa.ravel())])
    return Prediction(*rates.T.reshape(3, *pfa.shape))


def deflection(detector: AnyDetector, scenario: Scenario) -> Array:
    r"""How far the signal moves a detector's statistic $L$; 0 when the detector is blinded.

    It is the deflection coefficient of [Quan 2024][quan2024], section III-B:

    $$ \frac{(\mathrm{E}[L \mid H_1] - \mathrm{E}[L \mid H_0])^2}{\mathrm{Var}[L \mid H_1]}. $$

    Examples:
        >>> import jaxdet as jd
        >>> network = jd.Network([-1.0, 0.0, 1.0], n_sensors=40, n_reference=10, signal_var=5.0)
        >>> for fraction in (0.0, 0.3, 0.75):
        ...     scenario = jd.Scenario(network, 0.2, jd.FlipAttack(fraction, 1.0))
        ...     print(f"{jd.deflection(jd.LMPT(pfa=0.05), scenario):.2f}")
        3.16
        1.14
        0.00
    """
    request = checked_request("deflection", detector, scenario)
    request.check("gaussian")
    scenario = request.scenario
    sizes = Sizes.of(scenario.network, scenario.attack)
    return _deflection(detector, without_sizes(scenario, detector), sizes)


_deflection = formula_jit(gaussian_deflection)
