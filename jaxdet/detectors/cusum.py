"""Quickest detection in a keyed network, with a guaranteed mean time between false alarms."""

from dataclasses import KW_ONLY, dataclass, field
from typing import NamedTuple

import jax.numpy as jnp

from jaxdet._core import checks
from jaxdet._core.compiling import stored
from jaxdet._core.shapes import ByGroup, ByWord, Real, Scalar, State, Words
from jaxdet.detectors.base import OnReports
from jaxdet.detectors.protocols import Decision
from jaxdet.model.counts import one_hot
from jaxdet.model.network import MISSING, Network, check_per_sensor_size, require_keyed
from jaxdet.model.sensors import Sensors, sensors_of
from jaxdet.numerics import safe, sums

_FORGETTING = 0.98
_PRIOR_RATE, _PRIOR_ROUNDS = 0.1, 3.0
_LEAST_FACTOR = 0.1
_SUSPECT_RATE = 0.25


class _Evidence(NamedTuple):
    """W; and each ordinary sensor's unused words and reports so far, both slowly forgotten."""

    total: Scalar
    caught: ByGroup
    heard: ByGroup


def factor_excess(sensors: Sensors, flip_rates: ByGroup, sparsity: Scalar) -> ByWord:
    """e - 1 = (s - beta b) / f, whose mean is 0 both for an honest word and for a tampered one.

    With A and B their pmfs, b = B - A, f = A + x b, and s is what the signal adds to f.
    """
    honest, x = sensors.honest(0.0), flip_rates[None]
    tampered = sums.complement(honest) / (len(honest) - 1)
    b, f = tampered - honest, (1 - x) * honest + x * tampered
    s = sensors.contrast(x) * sensors.honest_change(sparsity)
    beta = safe.ratio(*(sums.sum_words(safe.ratio(top * b, f)) for top in (s, b)))
    excess = stored(safe.ratio(s - beta[None] * b, f))
    return excess / jnp.maximum(-excess.min(0, keepdims=True) / (1 - _LEAST_FACTOR), 1)


@dataclass(frozen=True, eq=False)
class Cusum(OnReports):
    r"""A cumulative sum (CUSUM) for a keyed network, which finds a lasting signal in a few rounds.

    Each report gives a factor $e_i$ whose mean without a signal is 1, tampered with or not. So the
    recursion of [Page 1954][page1954],

    $$ W \leftarrow \max(W, 0) + \sum_i \log e_i, $$

    is an e-detector ([Shin 2022][shin2022]). It raises an alarm when $W$ passes `log(run_length)`,
    and starts $W$ again from 0. Its assumptions are those of `Certified`, but sensors may differ,
    none may be captured, and the readings must be independent from round to round too. Which
    reports are tampered with, withheld or lost must be independent of the round's readings: if
    only small ones go missing, the rest look like a signal.

    An unused word lets it learn each sensor's rate of tampering, and lean on the others.
    `Decision.flagged` marks those whose rate is over 0.25, and `flip_rate` is the mean rate.
    References are ignored.

    Attributes:
        run_length: The least mean number of rounds to a false alarm, above 1.
        sparsity: The signal that it is tuned for. The guarantee does not depend on it.

    Examples:
        >>> import jaxdet as jd
        >>> network = jd.Network([0.8, 1.4, 1.4], 40, signal_var=5.0, folded=True, keyed=True)
        >>> jd.detect(jd.Cusum(run_length=1e6), network, [[3] * 40] * 2).detected.tolist()
        [False, True]
    """

    run_length: Real = field(metadata={"range": checks.Range(1, relative=True)})
    _: KW_ONLY
    sparsity: Real = field(default=0.05, metadata={"range": checks.Range(1e-9, 1)})

    continuous = False

    def __post_init__(self) -> None:
        rounds, share = "give a number of rounds above 1", "give a sparsity above 0, and at most 1"
        self._set(
            run_length=checks.real("run_length", self.run_length, lambda r: r > 1, rounds),
            sparsity=checks.real("sparsity", self.sparsity, lambda p: (p > 0) & (p <= 1), share),
        )

    def _check(self, network: Network) -> None:
        require_keyed(network, "Cusum")
        check_per_sensor_size(network)
        if network.n_words == 2:
            raise ValueError(
                "thresholds give 2 words, with which tampering looks just like a signal, so Cusum "
                "could never fire; give 3 words or more, such as [0.8, 1.4, 1.4] with folded=True"
            )

    def _initial_state(self, network: Network) -> _Evidence:
        return _Evidence(jnp.zeros(()), *jnp.zeros((2, network.n_ordinary)))

    def _step(self, network: Network, state: State, reports: Words) -> tuple[State, Decision]:
        sensors, words = sensors_of(network), reports[network.n_reference :]
        unused, seen = sensors.unused(), one_hot(network, words)
        per_catch = safe.ratio(network.n_words - 1.0, sums.sum_words(unused.astype(float)))

        def flip_rates(caught: ByGroup, heard: ByGroup) -> ByGroup:
            tampered = per_catch * caught + _PRIOR_RATE * _PRIOR_ROUNDS
            return jnp.minimum(tampered / (heard + _PRIOR_ROUNDS), 1)

        # The rates come from earlier rounds alone, or a factor's mean would not be 1.
        total, caught, heard = state
        excess = factor_excess(sensors, flip_rates(caught, heard), self.sparsity)
        total = jnp.maximum(total, 0) + jnp.log1p(sums.sum_words(jnp.where(seen, excess, 0))).sum()
        kept = jnp.where(words == MISSING, 1, _FORGETTING)
        caught = kept * caught + sums.sum_words((seen & unused).astype(float))
        heard = kept * heard + (words != MISSING)
        level, rates = jnp.log(self.run_length), flip_rates(caught, heard)
        flagged, alarm = jnp.pad(rates > _SUSPECT_RATE, (network.n_reference, 0)), total > level
        decision = Decision(total, level, alarm, flip_rate=rates.mean(), flagged=flagged)
        return _Evidence(jnp.where(alarm, 0, total), caught, heard), decision
