"""A detector fitted to real readings: whitened sensors, and a level from held-out rounds."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from typing import NamedTuple

import numpy as np
from jax import Array
from scipy import special

from jaxdet._core import checks
from jaxdet._core.shapes import Data, State
from jaxdet.detectors.protocols import (
    AnyDetector,
    Decision,
    check_detector,
    detect,
    pfa_of,
    run_rounds,
)
from jaxdet.model.delivery import corrupt
from jaxdet.model.memory import AnyAttack
from jaxdet.model.network import MISSING, Network, check_network, is_lossy
from jaxdet.model.words import checked_reports, quantize
from jaxdet.recordings.baseline import (
    ORDER,
    Baseline,
    Lagged,
    Whitening,
    drifting,
    fit_baseline,
    fit_whitening,
    lagged,
    previous,
    tamed,
)

_HUGE = 1e30  # deviations: the same word as infinity, whose differences would be NaN
_ROUNDING = 1e-5  # of a level, so that a tie with a held-out round stays no alarm
_WIDENINGS = (1.5, 2.0, 3.0, 4.0, 6.0)
_PROBE_ROUNDS = 50, 4096  # the least and the most; the baseline's own number is compiled already


class LastReadings(NamedTuple):
    """Each usable sensor's last reading, and its last two standardized ones."""

    reading: np.ndarray
    standardized: np.ndarray


class Progress(NamedTuple):
    """What `Calibration.detect` carries from block to block."""

    past: LastReadings | None
    detector: State


@dataclass(frozen=True, eq=False)
class Calibration:
    """What `calibrate` learnt. Its methods run on the host, over blocks of any length.

    Attributes:
        detector: The detector, as given.
        network: The usable sensors, with noise variance 1.
        baseline: Which sensors are usable, and the mean and variance of their readings or changes.
        difference: Whether it detects on each sensor's changes from one reading to the next.
        whitening: Each usable sensor's autoregression; `whitening.order` is 0 for none.
        drifting: For each usable sensor, whether it has a trend in the baseline.
        offset: What is added to the decision level of a round with no gaps; 0 or more.
        held_out_alarms: The alarms in the held-out rounds, at the detector's own level.
        rounds_short: How many more rounds the baseline needs for the `pfa`. Unless this is 0, the
            offset is an extrapolation.
        blind: Which of a large `"rise"` and a large `"fall"` of all sensors would raise no alarm.
        widening: The factor by which `widen` multiplied the thresholds.
    """

    detector: AnyDetector
    network: Network
    baseline: Baseline
    difference: bool
    whitening: Whitening
    drifting: np.ndarray
    offset: float = 0.0
    held_out_alarms: int = 0
    rounds_short: int = 0
    _: KW_ONLY
    blind: tuple[str, ...] = ()
    widening: float = 1.0

    def detect(
        self,
        readings: Data,
        state: Progress | None = None,
        *,
        through: Callable[[Array], Array] | None = None,
    ) -> tuple[Progress, Decision]:
        """The state for the next block, and the decisions for `(T, N)` readings.

        `through` makes reports of the honest words, as an attack or a link does.
        """
        past, memory = state or Progress(None, self.detector.init(self.network))
        past, residuals = self.whiten(readings, past)
        words = quantize(self.network, residuals)
        reports = words if through is None else checked_reports(self.network, through(words))
        memory, decision = run_rounds(self.detector, self.network, memory, reports)
        return Progress(past, memory), self.adjust(decision, reports)

    def whiten(
        self, readings: Data, past: LastReadings | None = None
    ) -> tuple[LastReadings, np.ndarray]:
        """The past for the next block, and what the usable sensors are to `quantize`."""
        past, y = _standardized(self.baseline, self.difference, readings, past)
        return past, np.clip(self.whitening.residuals(y), -_HUGE, _HUGE)

    def adjust(self, decision: Decision, reports: Data) -> Decision:
        """The detector's own decisions on these reports, at the calibrated level."""
        own = np.asarray(decision.threshold)
        level = (own + self.offset * _scale(self.network, reports)).astype(own.dtype)
        detected = np.asarray(decision.detected)
        if self.offset:
            detected = detected & (np.asarray(decision.statistic) > level)
        return decision._replace(threshold=level, detected=detected)  # type: ignore[arg-type]


def calibrate(
    detector: AnyDetector,
    network: Network,
    readings: Data,
    *,
    difference: bool = False,
    trust_model: bool = False,
    key: Array | None = None,
    attack: AnyAttack = None,
    whiten: bool = True,
    widen: bool = False,
) -> Calibration:
    """Fit a detector to readings without a signal, so that it holds its `pfa` on more like them.

    A sensor whose readings follow their own past is whitened. Each tenth of the rounds is then
    decided with a fit to the other nine, and the decision level is raised until a share `pfa` of
    those rounds passes it. It is never lowered, and a detector without a `pfa` keeps its own.

    A quantized statistic has a ceiling, and the level may reach it. So this warns if a large rise
    or a large fall of all the ordinary sensors would raise no alarm.

    Args:
        detector: A built-in detector, or your own.
        network: Equal sensors, one for each column. Its thresholds count in noise deviations,
            and its references are the first usable sensors.
        readings: The `(rounds, N)` baseline. NaN is a missing reading.
        difference: Detect on changes from one reading to the next, which cures drift.
        trust_model: Only standardize: whiten nothing, and keep the detector's own level.
        key: A JAX random key, if the network has a link or a loss, or there is an `attack`.
        attack: An attack on the held-out words, for a detector that is told one, as `LRT` is.
        whiten: False keeps a lasting step in sight, at the risk of false alarms in slow noise.
        widen: If a large rise or fall would be missed, spread the thresholds until it is not.

    Examples:
        >>> import jaxdet as jd
        >>> import numpy as np
        >>> shared, own = np.split(np.random.default_rng(0).normal(size=(1000, 21)), [1], axis=1)
        >>> readings, network = shared + own, jd.Network([-1.5, 1.2, 2.0], n_sensors=20)
        >>> calibration = jd.calibrate(jd.LMPT(pfa=0.01), network, readings[:500])
        >>> state, decision = calibration.detect(readings[500:])
        >>> calibration.offset > 0, bool(decision.detected.mean() < 0.03)
        (True, True)
    """
    baseline = fit_baseline(readings)
    readings = tamed(baseline.aligned(readings), baseline.wild)
    if difference:
        baseline = _of_changes(baseline, readings)
    network = _usable_network(network, baseline)
    check_detector(detector, network)
    whitening, trends = Whitening.none(network.n_sensors), np.zeros(network.n_sensors, bool)
    _, y = _standardized(baseline, difference, readings, None)
    held_out = y.now
    if not trust_model:
        whitening, held_out = fit_whitening(y, ORDER if checks.flag("whiten", whiten) else 0)
        trends = drifting(y)

    def fitted(widening: float) -> Calibration:
        wider = replace(network, thresholds=widening * network.thresholds)
        fit = Calibration(detector, wider, baseline, difference, whitening, trends)
        fit = fit if trust_model else _levelled(fit, held_out, key, attack)
        return replace(fit, blind=_blind(fit, held_out), widening=widening)

    best = fitted(1.0)
    for widening in _WIDENINGS if checks.flag("widen", widen) else ():
        if best.blind:
            best = min(best, fitted(widening), key=lambda fit: len(fit.blind))
    if best.blind:
        cure = "more sensors" if widen else "more bits (--bits 4) or wider thresholds (widen=True)"
        checks.warn(
            f"even a large {' or '.join(best.blind)} of all sensors would raise no alarm, since "
            f"the statistic of {type(detector).__name__} would not pass its decision level. Give "
            f"{cure}, a larger pfa, or another detector."
        )
    return best


def _levelled(
    fit: Calibration, held_out: np.ndarray, key: Array | None, attack: AnyAttack
) -> Calibration:
    """The calibration with the offset that the held-out residuals call for."""
    network, words = fit.network, quantize(fit.network, held_out)
    if network.link is not None or is_lossy(network) or attack is not None:
        if key is None:
            raise ValueError(
                "key is None, but the held-out words pass a link or an attack, or may be lost; "
                "give key=jax.random.key(0)"
            )
        words = corrupt(key, network, attack, words, present=False)
    decision = detect(fit.detector, network, words)
    pfa = pfa_of(fit.detector)
    offset, short = (0.0, 0) if pfa is None else _offset(decision, _scale(network, words), pfa)
    alarms = int(np.sum(np.asarray(decision.detected)))
    return replace(fit, offset=offset, held_out_alarms=alarms, rounds_short=short)


def _blind(fit: Calibration, quiet: np.ndarray) -> tuple[str, ...]:
    """The ways in which all ordinary sensors can leave the scale unnoticed, after quiet rounds."""
    network, rounds = fit.network, np.clip(len(quiet), *_PROBE_ROUNDS)

    def fires(reading: float) -> bool:
        residuals = np.resize(quiet, (rounds, network.n_sensors))
        residuals[rounds // 2 :, network.n_reference :] = reading
        words = quantize(network, residuals)
        decision = fit.adjust(detect(fit.detector, network, words), words)
        return bool(decision.detected[rounds // 2 :].any())

    return tuple(way for way, reading in (("rise", _HUGE), ("fall", -_HUGE)) if not fires(reading))


def _of_changes(baseline: Baseline, readings: np.ndarray) -> Baseline:
    checks.integer("the number of rounds to difference", len(readings), 3, 2**62)
    _, before = previous(readings, np.full(readings.shape[1], np.nan))
    changes = fit_baseline(readings - before)
    return replace(baseline, usable=changes.usable, mean=changes.mean, noise_var=changes.noise_var)


def _usable_network(network: Network, baseline: Baseline) -> Network:
    check_network(network)
    if not network.equal_sensors:
        raise ValueError(
            "network has per-sensor settings, but a baseline learns each sensor's noise; "
            "give it one set of thresholds, one noise_var, one gain, one link and one loss"
        )
    if network.n_sensors != len(baseline.usable):
        raise ValueError(
            f"n_sensors is {network.n_sensors}, but readings has {len(baseline.usable)} columns; "
            "give a sensor for each column"
        )
    return replace(
        network,
        thresholds=network.thresholds / network.noise_var**0.5,
        signal_var=network.signal_var / network.noise_var,
        noise_var=1.0,
        n_sensors=int(baseline.usable.sum()),
    )


def _standardized(
    baseline: Baseline, difference: bool, readings: Data, past: LastReadings | None
) -> tuple[LastReadings, Lagged]:
    values = baseline.aligned(readings)
    if values.ndim != 2:
        raise ValueError(f"readings has shape {values.shape}; give (rounds, N), even for one round")
    values = np.clip(values[:, baseline.usable], -1e300, 1e300)
    n = values.shape[1]
    reading, standardized = past or LastReadings(np.full(n, np.nan), np.full((ORDER, n), np.nan))
    if difference:
        reading, before = previous(values, reading)
        values = values - before
    with np.errstate(over="ignore"):
        values = np.clip((values - baseline.mean) / np.sqrt(baseline.noise_var), -_HUGE, _HUGE)
    standardized, y = lagged(values, standardized)
    return LastReadings(reading, standardized), y


def _scale(network: Network, reports: Data) -> np.ndarray:
    """How a sum's deviation shrinks with gaps: the root of the share of sensors heard."""
    return np.sqrt((np.asarray(reports)[..., network.n_reference :] != MISSING).mean(-1))


def _offset(decision: Decision, scale: np.ndarray, pfa: float) -> tuple[float, int]:
    """The margin that a new round passes with chance `pfa`, and the rounds that it lacks."""
    pfa = float(f"{float(pfa):.6g}")  # as typed, or float32 would move a rank
    heard = scale > 0
    statistic = np.asarray(decision.statistic, np.float64)[heard]
    level = np.asarray(decision.threshold, np.float64)[heard]
    if (np.asarray(decision.detected, bool)[heard] & (statistic < level)).any():
        raise ValueError(
            "detector fires with its statistic below its threshold, so no higher level can hold "
            "its pfa; make it fire on statistic > threshold, or give trust_model=True"
        )
    margins = np.sort((statistic - level) / scale[heard])
    short = max(0, math.ceil(1 / pfa - 1e-9) - 1 - len(margins))
    if short:
        offset = _extrapolated(margins[np.isfinite(margins)], pfa)
    else:
        offset = margins[math.ceil((len(margins) + 1) * (1 - pfa) - 1e-9) - 1]
    if offset <= 0:
        return 0.0, short
    size = offset + abs(level[np.isfinite(level)]).max()
    return float(offset + _ROUNDING * size), short


def _extrapolated(margins: np.ndarray, pfa: float) -> float:
    """Student's prediction limit, widened for any skew to the right; at least the top margin."""
    n, top = len(margins), margins.max(initial=0.0)
    if n < 3 or not (deviation := margins.std(ddof=1)):
        return top
    skew = max(0, np.mean(((margins - margins.mean()) / deviation) ** 3))
    quantile = -special.stdtrit(n - 1, pfa) + skew * (special.ndtri(pfa) ** 2 - 1) / 6
    return max(top, margins.mean() + deviation * math.sqrt(1 + 1 / n) * quantile)
