"""`jaxdet detect` on six public recordings, beside two plain distances, and with broken sensors."""

import io
import tempfile
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import NamedTuple

import numpy as np

from experiments.common import script
from experiments.plotting import PALETTE, legend, panels
from jaxdet.cli.app import main as jaxdet
from jaxdet.recordings.reading import open_recording
from jaxdet.recordings.table import Layout

PFA, FOLDS = 0.01, 10
RIDGE = 1e-3  # added to the correlations' diagonal, since some sensors copy others


class Recording(NamedTuple):
    baseline: int
    events: tuple[tuple[int, int], ...] = ()  # the first and the last row of each
    quiet_end: int | None = None  # the other rows after the baseline are quiet, up to this one
    layout: Layout = Layout()


ATTACKS = (1727, 1776), (2027, 2050), (2337, 2396), (2827, 2920), (3497, 3556), (3727, 3820)
# The walk's stretches are model-labelled, from the streams' variance and the source's record.
RECORDINGS = {
    "basement_listenx_out_1.txt": Recording(50, ((90, 589),), 68, Layout(missing=["127"])),
    "9.csv": Recording(400, ((572, 972),), 572, Layout(drop_columns=["anomaly,changepoint"])),
    "anomaly-free.csv": Recording(400),
    "d00_te.dat": Recording(480),
    "d01_te.dat": Recording(100, ((160, 959),)),
    "BATADAL_dataset04.csv": Recording(
        1500, (*ATTACKS, (3927, 4036)), layout=Layout(drop_columns=["ATT_FLAG"])
    ),
}
WAYS = {
    "default": "",
    "no whitening": "--no-whiten",
    "differences": "--difference",
    "trusting the model": "--calibration gaussian",
}


def detect(readings, baseline, way):
    """The command's table and its summary."""
    with (
        tempfile.TemporaryDirectory() as folder,
        redirect_stdout(io.StringIO()) as out,
        redirect_stderr(io.StringIO()) as err,
    ):
        np.save(path := Path(folder, "readings.npy"), readings)
        flags = f"--baseline {baseline} --pfa {PFA} --no-index --wide {way}"
        if jaxdet(["detect", str(path), *flags.split()]):
            raise SystemExit(err.getvalue())
    return np.genfromtxt(out.getvalue().splitlines(), delimiter=",", names=True), err.getvalue()


def varying(readings):
    return np.fmax.reduce(readings) > np.fmin.reduce(readings)


def z_scores(quiet, readings):
    """Of the sensors that vary in the quiet rows, with 0 for a gap."""
    quiet, readings = quiet[:, varying(quiet)], readings[:, varying(quiet)]
    return np.nan_to_num((readings - np.nanmean(quiet, 0)) / np.nanstd(quiet, 0))


def largest_z(quiet, readings):
    return abs(z_scores(quiet, readings)).max(1)


def mahalanobis(quiet, readings):
    known, z = z_scores(quiet, quiet), z_scores(quiet, readings)
    correlations = known.T @ known / len(known) + RIDGE * np.eye(z.shape[1])
    return (z * np.linalg.solve(correlations, z.T).T).sum(1)


def plain_alarms(distance, readings, baseline):
    """A distance on raw readings, at a level from held-out tenths of the baseline."""
    quiet, folds = readings[:baseline], np.array_split(np.arange(baseline), FOLDS)
    held_out = np.concatenate([distance(np.delete(quiet, fold, 0), quiet[fold]) for fold in folds])
    return distance(quiet, readings) > np.quantile(held_out, 1 - PFA, method="higher")


def broken(readings, baseline):
    """The readings, with one sensor in eight stuck at 0 after the baseline."""
    sensors = np.flatnonzero(varying(readings[:baseline]))
    stuck = np.random.default_rng(0).choice(sensors, readings.shape[1] // 8, replace=False)
    readings = readings.copy()
    readings[baseline:, stuck] = 0
    return readings


def rates(fired, recording):
    event = np.zeros(len(fired), bool)
    for first, last in recording.events:
        event[first : last + 1] = True
    later = slice(recording.baseline, recording.quiet_end)
    quiet = fired[later][~event[later]].mean()
    return {"quiet": quiet, "event": fired[event].mean() if event.any() else ""}


def draw(panel, name, recording, table):
    panel.plot(table["statistic"], color=PALETTE[0], linewidth=0.6, label="statistic")
    panel.plot(table["threshold"], color=PALETTE[3], label="decision level")
    panel.axvspan(0, recording.baseline, color="#88CCEE", alpha=0.3, label="baseline")
    for first, last in recording.events:
        panel.axvspan(first, last + 1, color="#DDCC77", alpha=0.3, label="event")
    panel.set(title=name, ylabel="Statistic")


def main(run):
    """`run.recording` is a folder with all six, or the walk's file alone."""
    whole, rows = run.recording.is_dir(), []
    paths = [run.recording / name for name in RECORDINGS] if whole else [run.recording]
    figure, grid = panels(len(paths), 1, width=8)
    figure.set_figheight(1.9 * len(paths) + 0.5)
    for path, (name, recording), (panel,) in zip(paths, RECORDINGS.items(), grid, strict=False):
        with open_recording(path, recording.layout, None) as file:
            recorded, baseline = np.vstack(list(file.readings())), recording.baseline
        for sensors, readings in {"whole": recorded, "broken": broken(recorded, baseline)}.items():
            labels = {"recording": name, "sensors": sensors}
            for way in WAYS if sensors == "whole" else ["default"]:
                table, summary = detect(readings, baseline, WAYS[way])
                warned = {"drift_warning": "drifts" in summary, "names_sensors": "rang" in summary}
                rows.append(labels | {"way": way} | rates(table["detected"], recording) | warned)
                if (sensors, way) == ("whole", "default"):
                    draw(panel, name, recording, table)
            for distance in (largest_z, mahalanobis):
                fired = plain_alarms(distance, readings, baseline)
                rows.append(labels | {"way": distance.__name__} | rates(fired, recording))
    grid[-1, 0].set_xlabel("Round")
    run.save_rows(rows)
    run.save_plot(legend(figure))


if __name__ == "__main__":
    script(globals())
