"""`jaxdet detect --baseline`: the baseline's rows, and what the summary says of them."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

import jaxdet as jd
from jaxdet.cli.pieces import Piece, pieces
from jaxdet.cli.text import listing
from jaxdet.detectors.protocols import pfa_of
from jaxdet.model.whitening import FOLDS


def split_baseline(
    blocks: Iterator[np.ndarray], rows: int
) -> tuple[np.ndarray, Iterator[np.ndarray]]:
    """The first rows, and the blocks of the whole recording."""
    first, held = [], 0
    for block in blocks:
        first.append(block)
        if (held := held + len(block)) >= rows:
            start = np.concatenate(first)
            return start[:rows], itertools.chain([start], blocks)
    raise ValueError(
        f"baseline is {rows}, but there are only {held} rounds; give fewer, or --transpose "
        "if a row is a sensor"
    )


class Fitted(NamedTuple):
    """A calibration on the first `rows` of the columns `names`, with held-out rounds or without."""

    calibration: jd.Calibration
    rows: int
    names: list[str]
    held_out: bool

    def usable_names(self) -> list[str]:
        """The sensors that the detector hears."""
        return list(itertools.compress(self.names, self.calibration.baseline.usable))

    def words(self, blocks: Iterator[np.ndarray]) -> Iterator[Piece]:
        """The words for blocks of readings."""

        def residuals() -> Iterator[np.ndarray]:
            past = None
            for block in blocks:
                past, values = self.calibration.whiten(block, past)
                yield values

        for values, size in pieces(residuals(), np.nan):
            yield Piece(np.asarray(jd.quantize(self.calibration.network, values)), size)

    def notes(self) -> list[str]:
        """What was done."""
        fit, notes = self.calibration, []
        if unusable := list(itertools.compress(self.names, ~fit.baseline.usable)):
            what = "unchanging in slope" if fit.difference else "constant"
            notes.append(
                f"Left out {len(unusable)} {what} or empty in the baseline: "
                f"{listing(unusable, 200)}."
            )
        if fit.difference:
            notes.append("Detected on changes from row to row, which hides slow events.")
        if not self.held_out:
            return [*notes, "Kept the model's decision level, which real readings need not fit."]
        order = fit.whitening.order
        if order.any():
            notes.append(
                f"Whitened {np.count_nonzero(order):,} of {len(order):,} sensors, whose readings "
                "follow their own past."
            )
        outcome = f"raised it by {fit.offset:.3g}" if fit.offset else "kept it"
        return [
            *notes,
            f"Calibrated on {FOLDS} held-out parts of the baseline: the model's decision level "
            f"gave alarms in {fit.held_out_alarms:,} of {self.rows:,} rounds; {outcome}.",
        ]

    def warnings(self) -> list[str]:
        """Why the false-alarm rate may not be the one asked for, and the cures."""
        fit, warnings = self.calibration, []
        pfa = pfa_of(fit.detector)
        if fit.rounds_short:
            warnings.append(
                f"Warning: a baseline of {self.rows:,} rows is too short for pfa {float(pfa):g}, "
                f"so the decision level is extrapolated. Give --baseline "
                f"{self.rows + fit.rounds_short} or more, or a larger --pfa."
            )
        if drifting := list(itertools.compress(self.usable_names(), fit.drifting)):
            cure = (
                "Even the changes drift, so take the baseline from a steadier stretch."
                if fit.difference
                else "--difference cures drift, but hides slow events."
            )
            warnings.append(
                f"Warning: the baseline drifts in {len(drifting):,} of {len(fit.drifting):,} "
                f"sensors ({listing(drifting, 5)}), so later alarms may be false. {cure}"
            )
        if pfa is None and fit.held_out_alarms:
            warnings.append(
                f"Warning: {type(fit.detector).__name__} keeps its own decision level, and "
                "raised alarms in the held-out baseline, so its run length may not hold. Give a "
                "larger --run-length, or use a detector with a --pfa."
            )
        return warnings
