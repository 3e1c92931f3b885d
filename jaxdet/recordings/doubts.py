"""Whether an attack explains what a detector takes for lying.

A lasting event makes honest sensors look like liars, and a detector that discounts them goes quiet.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from jaxdet._core.capabilities import spares_references
from jaxdet.detectors.protocols import Decision
from jaxdet.model.memory import innermost
from jaxdet.model.pmfs import true_pmf
from jaxdet.model.scenario import Scenario

_CHANCE = 1e-3  # of a doubt under the attack itself
_STRAY = 0.02  # a share that honest sensors may reach
_ROUNDS_PER_WORD = 5  # before so many, word frequencies are too rough to go by


def listing(names: Sequence[str], most: int) -> str:
    """The first few names, and how many more there are."""
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(f"{name:.40}" for name in names[:most]) + more


class Plausibility:
    """Follows a run on the host, and compares it with the scenario's attack."""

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
            self.suspects = suspects.max(initial=self.suspects, where=settled)
            self.unwitnessed = suspects.max(initial=self.unwitnessed, where=settled & ~witnessed)
        if decision.flip_rate is not None:
            self.discounts, rates = True, np.asarray(decision.flip_rate)
            self.flip_rate = rates.max(initial=self.flip_rate, where=settled)

    def doubts(self) -> list[str]:
        """What the attack does not explain, as clauses."""
        network, attack = self.scenario.network, self.scenario.attack
        if not self.discounts or network.keyed:  # a keyed network's evidence is the unused word
            return []
        fraction = 0.0 if attack is None else float(attack.fraction)
        ordinary, references = network.n_ordinary, network.n_reference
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
        if references and self.flip_rate > _most_liars(fraction, references):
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
