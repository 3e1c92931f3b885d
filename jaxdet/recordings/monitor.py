"""Runs a detector over a recording of any length, block by block, in constant memory."""

import functools
import itertools
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdet._core.capabilities import has_memory, is_built_in
from jaxdet._core.shapes import Data
from jaxdet.detectors.mismatched import Mismatched
from jaxdet.detectors.protocols import AnyDetector, Decision, check_detector, pfa_of, run_rounds
from jaxdet.model.delivery import check_delivered, corrupt_rounds
from jaxdet.model.memory import attack_state
from jaxdet.model.network import MISSING
from jaxdet.model.scenario import Scenario, warn_of_rounding
from jaxdet.model.words import checked_reports, decode
from jaxdet.recordings.baseline import tamed
from jaxdet.recordings.calibration import Calibration
from jaxdet.recordings.doubts import Plausibility, Watch, listing
from jaxdet.recordings.table import block_rows

_FEW_ROWS = 8
_MANY_MISSING = 0.05  # of a round's ordinary reports
_PLOTTED_BINS = 4096


class Passage:
    """Applies the scenario's attack, link or both to blocks, as `corrupt` would to the whole."""

    def __init__(self, key: Array, scenario: Scenario, *, attack: bool, link: bool) -> None:
        self.key, self.placement, self.rounds = key, scenario.placement, 0
        self.attack = scenario.attack if attack else None
        self.network = scenario.network if link else replace(scenario.network, link=None, loss=0.0)
        self.state = attack_state(self.attack, self.network)
        warn_of_rounding(self.network, self.attack, self.placement)

    def deliver(self, words: np.ndarray, count: int) -> np.ndarray:
        """The reports for the next block, in which `count` rounds are real and the rest padding."""
        # An attack with memory would take the padding for rounds.
        taken = count if has_memory(self.attack) else len(words)
        self.state, reports = corrupt_rounds(
            self.key,
            self.network,
            self.attack,
            self.state,
            jnp.asarray(words[:taken], jnp.int32),
            jnp.zeros(taken, bool),
            self.placement,
            np.uint32(self.rounds),
        )
        self.rounds += count
        return np.concatenate([check_delivered(self.network, self.attack, reports), words[taken:]])


class Envelope:
    """The least and greatest statistic and level in bins of rounds that widen as they fill."""

    def __init__(self) -> None:
        self.step = 1
        self.low, self.high = np.full((2, _PLOTTED_BINS, 2), np.nan)

    def add(self, rounds: np.ndarray, values: np.ndarray) -> None:
        """Take in `(rounds, 2)` statistics and levels."""
        while rounds[-1] >= self.step * _PLOTTED_BINS:
            self.step *= 2
            for bins, pick in ((self.low, np.fmin), (self.high, np.fmax)):
                bins[:] = np.vstack([pick(bins[::2], bins[1::2]), np.full_like(bins[::2], np.nan)])
        np.fmin.at(self.low, rounds // self.step, values)
        np.fmax.at(self.high, rounds // self.step, values)


class Monitor:
    """Decides blocks of rounds, keeps count, and says why its decisions may be wrong.

    Args:
        detector: The detector, for blocks of words; or a `Calibration`, for blocks of readings.
        scenario: The sensors that the detector hears, and the attack that is expected.
        names: The name of each column.
        baseline: The readings that the calibration was fitted to, with which the blocks start.
        secret: The key that decodes the words, if they are encoded.
        passage: What happens to the words after that.
    """

    def __init__(
        self,
        detector: AnyDetector | Calibration,
        scenario: Scenario,
        names: list[str],
        *,
        baseline: np.ndarray | None = None,
        secret: Array | None = None,
        passage: Passage | None = None,
    ) -> None:
        self.calibration = detector if isinstance(detector, Calibration) else None
        self.detector = detector.detector if isinstance(detector, Calibration) else detector
        self.network, self.columns, self.names = scenario.network, names, names
        self.secret, self.passage, self.watch = secret, passage, None
        self.baseline = np.empty((0, len(names))) if baseline is None else baseline
        self.state = check_detector(self.detector, self.network)
        # Missing rounds change no built-in state, but a user's detector may count them.
        self.pads = is_built_in(self.detector) and not isinstance(self.detector, Mismatched)
        if self.calibration is not None:
            self.state = None
            self.names = list(itertools.compress(names, self.calibration.baseline.usable))
            if baseline is not None:
                quiet = tamed(baseline, self.calibration.baseline.wild)
                self.watch = Watch(quiet, drifts=self.calibration.difference)
        self.rounds = self.alarms = self.baseline_alarms = 0
        self.gaps = self.undecided = self.sparse = self.short_blocks = 0
        self.verdicts: dict[str, np.ndarray] = {}
        self.plausibility, self.envelope = Plausibility(scenario), Envelope()

    def judges_sensors(self) -> bool:
        """Whether the detector gives a verdict on each sensor."""
        state = self.detector.init(self.network)
        run = functools.partial(run_rounds, self.detector, self.network, state)
        _, decision = jax.eval_shape(run, np.zeros((1, self.network.n_sensors), np.int32))
        return bool(_verdicts(decision))

    def run(self, blocks: Iterable[np.ndarray]) -> Iterator[Decision]:
        """The decisions on `(rounds, columns)` blocks, without waiting for the next block."""
        for block in blocks:
            rows = self._piece_rows(block)
            for start in range(0, len(block), rows):
                piece = block[start : start + rows]
                reports, decision = self._decide(piece, rows if self.pads else len(piece))
                self._count(piece, reports, decision)
                yield decision

    def _piece_rows(self, block: np.ndarray) -> int:
        """One of the two lengths that are compiled."""
        rows = block_rows(self.network.n_sensors)
        self.short_blocks += len(block) < block_rows(block.shape[1])
        # A file's one short block is not worth a compilation; a live pipe's many are.
        return min(rows, _FEW_ROWS) if self.short_blocks > 1 and len(block) <= rows // 8 else rows

    def _decide(self, piece: np.ndarray, rows: int) -> tuple[np.ndarray, Any]:
        """The reports as they arrive and the decisions, for a piece that is padded to `rows`."""
        gap = MISSING if self.calibration is None else np.nan
        padded = np.vstack([piece, np.full((rows - len(piece), piece.shape[1]), gap)])
        reports: Any = None

        def deliver(words: Data) -> Array:
            nonlocal reports
            reports = checked_reports(self.network, words)
            if self.secret is not None:
                reports = decode(self.secret, self.network, reports, first_round=self.rounds)
            if self.passage is not None:
                reports = jnp.asarray(self.passage.deliver(np.asarray(reports), len(piece)))
            return reports

        if self.calibration is None:
            words = deliver(padded)
            self.state, decision = run_rounds(self.detector, self.network, self.state, words)
        else:
            self.state, decision = self.calibration.detect(padded, self.state, through=deliver)
        return jax.tree.map(lambda x: np.asarray(x)[: len(piece)], (reports, decision))

    def _count(self, piece: np.ndarray, reports: np.ndarray, decision: Any) -> None:
        rounds = self.rounds + np.arange(len(reports))
        self.rounds += len(reports)
        self.alarms += int(decision.detected.sum())
        later = rounds >= len(self.baseline)
        self.baseline_alarms += int(decision.detected[~later].sum())
        if self.watch is not None and later.any():
            self.watch.add(piece[later], decision.detected[later].astype(bool))
        self.gaps += int((reports == MISSING).sum())
        self.undecided += int(np.isposinf(decision.threshold).sum())
        absent = (reports[:, self.network.n_reference :] == MISSING).mean(1)
        self.sparse += int((absent > _MANY_MISSING).sum())
        self.verdicts = {name: value[-1] for name, value in _verdicts(decision).items()}
        self.plausibility.add(reports, decision)
        self.envelope.add(rounds, np.column_stack([decision.statistic, decision.threshold]))

    def warnings(self) -> list[str]:
        """Why the alarms so far may be false, or an event missed; with the cures."""
        name = type(self.detector).__name__
        # All that is left to a keyed network's attacker is to silence it, so that must show.
        troubles = {
            f"{name} could not decide (too much tampering, or a wrong key)": self.undecided,
            f"over {_MANY_MISSING:.0%} of the reports were missing": self.sparse,
        }
        warnings = [
            f"{trouble} in {count:,} of {self.rounds:,} rounds. No alarm there does not mean no "
            "signal."
            for trouble, count in troubles.items()
            if count and self.network.keyed
        ]
        if self.calibration is not None:
            warnings += self._baseline_warnings(self.calibration)
        if doubts := self.plausibility.doubts():
            warnings.append(
                f"{'; '.join(doubts)}. That is more than the attack explains: {name} may have "
                "taken a lasting event for lying, and gone quiet. Compare --detector lmpt."
            )
        return [*warnings, *self.unheeded()]

    def unheeded(self, first_round: int = 0) -> Iterator[str]:
        """Warnings of the sensors that the watch has found since a round."""
        if self.watch is None or self.calibration is None:
            return
        hint = " Whitening hides a lasting step: compare --no-whiten."
        hints = hint if self.calibration.whitening.order.any() else "", ""
        for trouble, found, hint in zip(Watch.TROUBLES, self.watch.found, hints, strict=True):
            if names := list(itertools.compress(self.columns, new := found >= first_round)):
                yield (
                    f"{len(names):,} of {len(self.columns):,} sensors {trouble} while few or no "
                    f"alarms rang, first by round {found[new].min():,}: {listing(names, 20)}.{hint}"
                )

    def _baseline_warnings(self, fit: Calibration) -> Iterator[str]:
        pfa, rows = pfa_of(fit.detector), len(self.baseline)
        if rows and (wild := fit.baseline.wild) is not None:
            rounds = [str(number) for number in np.flatnonzero(wild.any(1))]
            names = [self.columns[sensor] for sensor in np.flatnonzero(wild.any(0))]
            values, counts = np.unique(self.baseline[wild], return_counts=True)
            value = str(values[counts.argmax()]).removesuffix(".0")
            yield (
                f"the fit left out wild readings in {len(rounds):,} of the baseline's rounds "
                f"({listing(rounds, 10)}), from {listing(names, 5)}. Later ones may raise alarms. "
                f"If {value} marks a gap, give --missing {value}."
            )
        if fit.rounds_short:
            yield (
                f"a baseline of {rows:,} rows is too short for pfa {float(pfa):g}, so the "
                f"decision level is extrapolated. Give --baseline "
                f"{rows + fit.rounds_short} or more, or a larger --pfa."
            )
        if drifting := list(itertools.compress(self.names, fit.drifting)):
            cure = (
                "Even the changes drift, so take the baseline from a steadier stretch."
                if fit.difference
                else "--difference cures drift, but hides slow events."
            )
            yield (
                f"the baseline drifts in {len(drifting):,} of {len(fit.drifting):,} sensors "
                f"({listing(drifting, 5)}), so later alarms may be false. {cure}"
            )
        if pfa is None and fit.held_out_alarms:
            yield (
                f"{type(fit.detector).__name__} keeps its own decision level, and raised alarms in "
                "the held-out baseline, so its run length may not hold. Give a larger "
                "--run-length, or use a detector with a --pfa."
            )


def _verdicts(decision: Decision) -> dict[str, Any]:
    """The fields of a decision that judge each sensor."""
    verdicts = {"flagged": decision.flagged, "byzantine_prob": decision.byzantine_prob}
    return {name: value for name, value in verdicts.items() if value is not None}
