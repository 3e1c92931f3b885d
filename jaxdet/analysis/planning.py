"""How many sensors a task needs."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

from jaxdet._core import checks
from jaxdet._core.settings import replaced, settings_of
from jaxdet.analysis.prediction import METHODS, answer, checked_request
from jaxdet.detectors.protocols import AnyDetector, pfa_of
from jaxdet.model.attacks import names_sensors
from jaxdet.model.network import MAX_SENSORS, own_settings
from jaxdet.model.scenario import Scenario


class _Delivered(NamedTuple):
    pf: float
    pd: float


def sensors_needed(
    detector: AnyDetector,
    scenario: Scenario,
    *,
    pd: float,
    pf: float | None = None,
    method: str = "gaussian",
) -> int:
    """The `n_sensors`, references included, with which one round reaches `pd` and keeps to `pf`.

    The number of references stays as it is. The search bisects: one sensor fewer fails, but where
    the rates move in steps (one bit, with an accurate method) a smaller network may pass by luck.

    Args:
        detector: As for `predict`. Its `pfa` is the false-alarm rate asked for.
        scenario: The truth, with equal sensors and one fraction. Its `n_sensors` is ignored.
        pd: The least probability of detection.
        pf: The most false alarms that may really be delivered. By default 1.1 times the detector's
            `pfa`, since its decision level is approximate.
        method: As for `predict`.

    Raises:
        ValueError: No number of sensors does it. The message says which rate falls short.

    Examples:
        >>> import jaxdet as jd
        >>> network = jd.Network([-1.0, 0.0, 1.0], n_sensors=40, n_reference=10, signal_var=5.0)
        >>> scenario = jd.Scenario(network, sparsity=0.2, attack=jd.FlipAttack(0.3, 0.5))
        >>> jd.sensors_needed(jd.LMPTRS(pfa=0.05), scenario, pd=0.9)
        131
    """
    checks.choice("method", method, METHODS)
    request = checked_request("sensors_needed", detector, scenario)._replace(others=(pd, pf))
    network, attacks = scenario.network, (scenario.attack, settings_of(detector).get("attack"))
    if own := own_settings(network) + ["fraction"] * any(map(names_sensors, attacks)):
        raise ValueError(
            "network has per-sensor settings, which do not say what a further sensor is like; "
            f"give {' and '.join(own)} once for all sensors"
        )
    if not request.on_host():
        raise ValueError(
            "sensors_needed searches on the host, and not under jit, vmap or grad; call it "
            "outside them, once for each scenario"
        )
    request.check(method)
    least_pd = float(checks.open_probability("pd", pd))
    pfa = pfa_of(detector)
    if pf is None and pfa is None:
        raise ValueError(
            f"pf is None, and {type(detector).__name__} has no pfa to take it from; "
            "give the most false alarms that it may deliver"
        )
    most_pf = 1.1 * float(pfa) if pf is None else float(checks.open_probability("pf", pf))
    references, limit = network.n_reference, MAX_SENSORS - network.n_reference

    @cache
    def rates(size: int) -> _Delivered:
        n = references + size
        resized = request._replace(
            detector=replaced(detector, n_sensors=n), scenario=replaced(scenario, n_sensors=n)
        )
        result = answer(resized, method)
        return _Delivered(float(result.pf), float(result.pd))

    def failure(size: int) -> ValueError:
        return ValueError(
            f"no number of sensors gives {type(detector).__name__} pd={least_pd:g} at "
            f"pf<={most_pf:g}: {references + size:,} give pd={rates(size).pd:.3g} at "
            f"pf={rates(size).pf:.3g}; ask for less, or change the detector or the thresholds"
        )

    def detects(size: int) -> bool:
        return rates(size).pd >= least_pd

    def passes(size: int) -> bool:
        return detects(size) and rates(size).pf <= most_pf

    size = 1
    while not detects(size):
        if size == limit:
            raise failure(size)
        size = min(2 * size, limit)
    first = size = _bisect(detects, size // 2, size)
    # An approximate level improves with more sensors, but an attack's bias only grows.
    while not passes(size):
        if size == limit or (size >= max(8 * first, 64) and rates(size).pf >= rates(size // 4).pf):
            raise failure(first)
        size = min(2 * size, limit)
    return references + _bisect(passes, max(size // 2, first - 1), size)


def _bisect(passes: Callable[[int], bool], failing: int, passing: int) -> int:
    while passing - failing > 1:
        middle = (failing + passing) // 2
        failing, passing = (failing, middle) if passes(middle) else (middle, passing)
    return passing
