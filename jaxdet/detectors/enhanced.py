"""The paper's enhanced detectors, which filter out suspects: EGLRTRS and ELMPTRS."""

from dataclasses import KW_ONLY, dataclass, field
from functools import partial

import jax.numpy as jnp
from jax import Array

from jaxdet._core import checks
from jaxdet._core.compiling import stored
from jaxdet._core.shapes import ByWord, Real, Scalar, State, Words
from jaxdet.detectors.base import AtBestSparsity, AtRate, OnReports
from jaxdet.detectors.estimates import History, estimate_flip_rate
from jaxdet.detectors.protocols import Decision
from jaxdet.detectors.weights import decide_at_best_sparsity, ratio_test, score_test
from jaxdet.model.counts import Counts, count_ordinary, count_words, one_hot, tally
from jaxdet.model.network import Network
from jaxdet.model.sensors import Sensors, sensors_of
from jaxdet.numerics import safe, sums

# Labels that stand in for a sensor's report. Those that are counted lie just below the words.
_SILENT_NOW, _SUSPECT, _NEVER_HEARD = -3, -2, -1


def _count_screened(network: Network, screened: Array) -> tuple[Scalar, Scalar, ByWord]:
    """The numbers of suspects and of sensors never heard, and the counts of the others' words."""
    if network.equal_sensors:  # one tally takes fewer passes than two
        counts = tally(screened - _SUSPECT, 2 + network.n_words)
        return counts[0], counts[1], counts[2:, None]
    suspects, unheard = tally(screened - _SUSPECT, 2)
    return suspects, unheard, count_ordinary(network, screened)


@dataclass(frozen=True, eq=False)
class _Enhanced(AtRate, OnReports):
    _: KW_ONLY
    fraction: Real = field(metadata=checks.PROBABILITY)
    tolerance: Real = field(default=0.5, metadata=checks.SCALE)
    sparsity: Real = field(default=0.0, metadata=checks.PROBABILITY)

    needs_references, continuous = True, False

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(
            fraction=checks.probability("fraction", self.fraction),
            tolerance=checks.positive("tolerance", self.tolerance),
            sparsity=checks.probability("sparsity", self.sparsity),
        )

    def _decide_at(self, sensors: Sensors, counts: Counts, x: Scalar) -> Decision:
        raise NotImplementedError

    def _initial_state(self, network: Network) -> History:
        return History.empty(network)

    def _screen(self, network: Network, words: Array, reports: Array) -> Array:
        """The reports, less those of suspects: sum_j |min(A_j(0), A_j(p0)) - e_ij| > tolerance."""
        sensors = sensors_of(network)
        benchmark = jnp.minimum(sensors.pmf(0.0), sensors.pmf(self.sparsity))
        heard = sums.sum_words(words) + (reports >= 0)
        words = words + one_hot(network, reports)
        # Both sides are multiplied by the number of reports, so a silent sensor is no suspect.
        far = sums.sum_words(jnp.abs(heard[None] * benchmark - words)) > heard * self.tolerance
        silent = jnp.where(heard > 0, _SILENT_NOW, _NEVER_HEARD)
        return stored(jnp.where(far, _SUSPECT, jnp.where(reports >= 0, reports, silent)))

    def _step(self, network: Network, state: State, reports: Words) -> tuple[State, Decision]:
        history, sensors = state.add(network, reports), sensors_of(network)
        screened = self._screen(network, state.words, reports[network.n_reference :])
        suspects, unheard, words = _count_screened(network, screened)
        # A sensor that never reports is in no estimate.
        share = safe.ratio(suspects, network.n_ordinary - unheard)
        remaining = jnp.maximum(self.fraction - share, 0)
        counts = count_words(network, reports)._replace(words=words, sizes=sums.sum_words(words))
        x = estimate_flip_rate(sensors, history.references.pooled(counts))
        flip_prob = jnp.minimum(safe.ratio(x, self.fraction), 1)
        decision = self._decide_at(sensors, counts, remaining * flip_prob)
        flagged = jnp.pad(screened == _SUSPECT, (network.n_reference, 0))
        return history, decision._replace(flagged=flagged)


@dataclass(frozen=True, eq=False)
class ELMPTRS(_Enhanced):
    r"""Enhanced `LMPTRS`: it tests only the sensors whose reports so far look honest.

    With $e_{ij}$ the share of sensor $i$'s reports that were word $j$, and $A$ the honest pmf, it
    flags the sensor when ([Quan 2024][quan2024], section IV-B)

    $$ \sum_j \lvert \min(A_j(0), A_j(p_0)) - e_{ij} \rvert \gt \tau. $$

    Each flagged sensor is taken off the known share of Byzantines, and `Decision.flip_rate` is the
    rate believed of those that remain. With every sensor flagged it decides "no signal".

    Attributes:
        pfa: The false-alarm rate asked for.
        fraction: The known share of Byzantines ($\alpha$).
        tolerance: The greatest distance that is not flagged ($\tau$).
        sparsity: The nominal sparsity ($p_0$).

    Examples:
        >>> import jaxdet as jd
        >>> network, detector = jd.Network([0.0], 4, n_reference=1), jd.ELMPTRS(0.05, fraction=0.3)
        >>> reports = [[1, 0, 1, 1], [1, 1, 0, 1]]  # the last sensor is stuck
        >>> jd.detect(detector, network, reports).flagged[-1].tolist()
        [False, False, False, True]
    """

    def _decide_at(self, sensors: Sensors, counts: Counts, x: Scalar) -> Decision:
        return score_test(sensors, x, counts.sizes, self.pfa).decide(counts)


@dataclass(frozen=True, eq=False)
class EGLRTRS(AtBestSparsity, _Enhanced):
    r"""Enhanced `GLRTRS`: behind the filter of `ELMPTRS` ([Quan 2024][quan2024], section IV-B).

    Attributes:
        pfa: The false-alarm rate asked for.
        fraction: The known share of Byzantines ($\alpha$).
        tolerance: As in `ELMPTRS`.
        sparsity: As in `ELMPTRS`.
        weights: As in `GLRTRS`.

    Examples:
        >>> import jaxdet as jd
        >>> network, detector = jd.Network([0.5], 4, n_reference=1), jd.EGLRTRS(0.05, fraction=0.3)
        >>> reports = [[1, 0, 1, 1], [1, 1, 0, 1]]  # the last sensor is stuck
        >>> jd.detect(detector, network, reports).flagged[-1].tolist()
        [False, False, False, True]
    """

    def _decide_at(self, sensors: Sensors, counts: Counts, x: Scalar) -> Decision:
        test = partial(ratio_test, sensors, x, sizes=counts.sizes, pfa=self.pfa, kind=self.weights)
        return decide_at_best_sparsity(sensors, counts, x, test)
