"""Reasons to doubt a detector's silence: sensors that misbehave, and more lying than expected."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from jaxdet._core.capabilities import spares_references
from jaxdet.detectors.protocols import Decision
from jaxdet.model.memory import innermost
from jaxdet.model.pmfs import true_pmf
from jaxdet.model.scenario import Scenario
from jaxdet.recordings.baseline import previous

_CHANCE = 1e-3  # of a doubt under the attack itself
_STRAY = 0.02  # a share that honest sensors may reach
_ROUNDS_PER_WORD = 5  # before so many, word frequencies are too rough to go by

_LASTING = 30  # more rounds of trouble without an alarm than other rounds
_FAR, _OUTSIDE = 4, 3  # deviations from the mean: after a drift, and after a leap
_TAIL = 1e-6  # where Student's law is compared with the normal one, to widen _FAR
_LEAST_FREEDOM = 4  # of that law, which makes _FAR 35
_LEAP = 8  # usual changes
_STILL = 4  # times the baseline's longest rest
_LEAST_READINGS, _LEAST_CHANGES = 10, 20  # in the baseline, to judge a sensor's range and its rests


def listing(names: Sequence[str], most: int) -> str:
    """The first few names, and how many more there are."""
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(f"{name:.40}" for name in names[:most]) + more


class Watch:
    """Finds sensors that stay far outside their baseline, or stop changing, while no alarm rings.

    Fusion shrugs at a single sensor and whitening at a lasting step, so this reads raw readings.

    Args:
        baseline: `(rounds, N)` readings without a signal.
        drifts: Whether a sensor may drift anywhere, so that only a leap takes it outside.

    Attributes:
        found: `(2, N)`: the round in which each sensor was found in each of `TROUBLES`, or -1.
    """

    TROUBLES = "stayed far outside the baseline", "stopped changing or reporting"

    def __init__(self, baseline: np.ndarray, drifts: bool) -> None:
        self.rounds, n = baseline.shape
        self.last, before = previous(baseline, np.full(n, np.nan))
        readings, changes = np.ma.masked_invalid(baseline), np.nan_to_num(baseline - before)
        moves, squares = np.count_nonzero(changes, axis=0), (changes**2).sum(0)
        count = np.maximum(readings.count(0), 1)
        # A constant sensor's mean must be its value to the last bit.
        self.mean = np.where(moves, readings.mean(0).filled(np.nan), self.last)
        self.mean[count < _LEAST_READINGS] = np.nan
        self.deviation = np.where(moves, readings.std(0).filled(0), 0)
        self.leap = _LEAP * np.sqrt(squares / np.maximum(moves, 1))
        # Slow noise shows little of its range in a baseline, as would a few independent readings.
        lag_one = np.clip(1 - squares / np.maximum(2 * count * self.deviation**2, 1e-300), 0, 1)
        lag_one += (1 + 3 * lag_one) / count + np.sqrt((1 - lag_one**2) / count)  # bias and error
        freedom = np.maximum(count * (1 - lag_one**2) / (1 + lag_one**2), _LEAST_FREEDOM)
        far = _FAR * special.stdtrit(freedom, _TAIL) / special.ndtri(_TAIL) * self.deviation
        self.far = np.where(drifts, np.inf, far)
        rests = _rounds_since(changes != 0, np.zeros(n, int))
        self.longest = np.where(moves < _LEAST_CHANGES, np.inf, _STILL * (rests.max(0) + 1))
        self.since = np.stack([rests[-1], *np.zeros((2, n), int)])  # a change, a leap, the inside
        self.excess, self.found = np.zeros((2, n), int), np.full((2, n), -1)

    def add(self, readings: np.ndarray, alarms: np.ndarray) -> None:
        """Take in the next `(T, N)` readings after the baseline, and their `(T,)` alarms."""
        self.last, before = previous(np.clip(readings, -1e300, 1e300), self.last)
        held = np.vstack([before[1:], self.last])  # a gap keeps the last reading
        change, distance = abs(held - before), abs(held - self.mean)
        events = [change > 0, change > self.leap, ~(distance > _OUTSIDE * self.deviation)]
        since = _rounds_since(np.stack(events, 1), self.since)
        resting, since_leap, outside = since.swapaxes(0, 1)
        troubles = [(distance > self.far) | (since_leap < outside), resting > self.longest]
        # Page's cumulative sum, so that a stray alarm or reading does not start the count again.
        steps = np.where(np.stack(troubles, 1) & ~alarms[:, None, None], 1, -1)
        total = self.excess + steps.cumsum(0)
        excess = total - np.minimum(np.minimum.accumulate(total), 0)
        lasting = excess >= _LASTING
        new = lasting.any(0) & (self.found < 0)
        self.found[new] = self.rounds + lasting.argmax(0)[new]
        self.rounds, self.since, self.excess = self.rounds + len(readings), since[-1], excess[-1]


def _rounds_since(events: np.ndarray, start: np.ndarray) -> np.ndarray:
    """For each round, how many have passed since the last event; `start` before the first."""
    now = np.arange(1, len(events) + 1).reshape(-1, *[1] * start.ndim)
    return now - np.maximum.accumulate(np.where(events, now, -start))


class Plausibility:
    """Follows a run on the host, and compares it with the scenario's attack.

    A lasting event makes honest sensors look like liars, and a detector that discounts them goes
    quiet.
    """

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = replace(scenario, attack=innermost(scenario.attack))
        self.rounds, self.suspects, self.unwitnessed, self.flip_rate = 0, 0, 0, 0.0
        self.reference_words = np.zeros(scenario.network.n_words, np.int64)
        self.discounts = False

    def add(self, reports: np.ndarray, decision: Decision) -> None:
        """Take in `(T, N)` reports, and the decisions on them."""
        network = self.scenario.network
        settled = self.rounds + np.arange(len(reports)) >= _ROUNDS_PER_WORD * network.n_words
        references = reports[:, : network.n_reference]
        deviant = ((references >= 0) & (references < network.n_words - 1)).sum(1)
        witnessed = self.reference_words[:-1].sum() + deviant.cumsum() > 0
        self.reference_words += np.bincount(references[references >= 0], minlength=network.n_words)
        self.rounds += len(reports)
        verdicts = decision.byzantine_prob if decision.flagged is None else decision.flagged
        if verdicts is not None:
            # Weak flips by a few look like weaker ones by all, so only sure verdicts count.
            suspects = (np.asarray(verdicts)[:, network.n_reference :] > 0.99).sum(1)
            self.suspects = int(suspects.max(initial=self.suspects, where=settled))
            self.unwitnessed = int(
                suspects.max(initial=self.unwitnessed, where=settled & ~witnessed)
            )
        if decision.flip_rate is not None:
            self.discounts, rates = True, np.asarray(decision.flip_rate)
            self.flip_rate = rates.max(initial=self.flip_rate, where=settled)

    def doubts(self) -> list[str]:
        """What the attack does not explain, as clauses."""
        network, attack = self.scenario.network, self.scenario.attack
        if not self.discounts or network.keyed:  # a keyed network's evidence is the unused word
            return []
        ordinary, references = network.n_ordinary, network.n_reference
        own = np.full(network.n_sensors, 0.0 if attack is None else attack.fraction, np.float64)
        fraction = own[references:].mean()
        liars = f"a share of {fraction:g} Byzantines"
        doubts = []
        if self.suspects > ordinary * _most_liars(fraction, ordinary):
            doubts.append(
                f"{self.suspects} of {ordinary} sensors were suspects, too many for {liars}"
            )
        elif (
            not spares_references(attack) and (1 - self.unwitnessed / ordinary) ** references < 0.05
        ):
            doubts.append(f"{self.unwitnessed} sensors were suspects while no reference saw a flip")
        if references and self.flip_rate > _most_liars(own[:references].mean(), references):
            doubts.append(f"the flip rate reached {self.flip_rate:.2f}, too high for {liars}")
        elif not spares_references(attack) and self._references_are_lopsided():
            doubts.append(
                "the references' wrong words are not spread as the attack would spread them"
            )
        return doubts

    def _references_are_lopsided(self) -> bool:
        wrong = self.reference_words[:-1]
        if wrong.sum() <= _STRAY * self.reference_words.sum():
            return False
        expected = np.asarray(true_pmf(self.scenario, False, reference=True)).mean(1)[:-1]
        gap = abs(wrong / wrong.sum() - expected / max(expected.sum(), 1e-30)).sum() / 2
        # Hoeffding's bound on each of the 2^K sets of words: chance seldom makes a gap so wide.
        return gap > max(0.2, np.sqrt((len(wrong) * np.log(2) - np.log(_CHANCE)) / 2 / wrong.sum()))


def _most_liars(fraction: float, n: int) -> float:
    """The share of n sensors that random placement all but never passes, and some strays."""
    counts = np.arange(n + 1)
    return counts[special.bdtrc(counts, n, fraction) <= _CHANCE][0] / n + _STRAY
