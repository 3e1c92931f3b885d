"""A log with a row per reading, pivoted as a stream to a row per round."""

import itertools
import math
import re
import unicodedata
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from jaxdet.recordings.table import SAMPLE_ROWS, Block, Layout, Matrix, Numbers, block_rows, listed
from jaxdet.recordings.text import Feed

_OPENING_ROUNDS = 5
_MAX_HELD_ROWS = 2**22


class Reading(NamedTuple):
    """A row of the log."""

    line: int
    time: float
    sensor: str
    value: float


def pivot(table: Matrix, layout: Layout, live: bool) -> Matrix:
    """The table with a column for each sensor of the log's opening, sorted by name."""
    batches = _readings(table, layout)
    opening: list[Reading] = []
    seen: set[str] = set()
    for batch in batches:
        opening += batch
        seen.update(reading.sensor for reading in batch)
        if len(opening) >= _OPENING_ROUNDS * len(seen):
            break
        if len(opening) > _MAX_HELD_ROWS:
            raise ValueError("the sensors hardly repeat; check the order in --long")
    if not live and (len(seen) == 1 or _goes_back(opening)):  # it may be sorted by sensor
        opening = _in_order(opening, batches, table.notes)
        seen.update(reading.sensor for reading in opening)
    names = sorted(seen, key=lambda name: (re.sub(r"\d+", lambda m: m[0].zfill(20), name), name))
    spellings: dict[str, str] = {}
    for name in names:
        if (other := spellings.setdefault(name.casefold().rstrip("."), name)) != name:
            table.notes.append(f"Took {other:.40} and {name:.40} for two sensors; mend it if not.")
    span = _span(opening, len(names))
    table.notes.append(f"Pivoted {len(names):,} sensors, in rounds of at most {span:g} in time.")
    rounds = _rounds(itertools.chain([opening], batches), names, span, table)
    first = next(rounds)

    def blocks(columns: list[int]) -> Iterator[Block]:
        for lines, values in itertools.chain([first], rounds):
            yield Block(lines, values[:, columns])

    sample, unit = first.values[:SAMPLE_ROWS], f"the round from {table.unit}"
    return Matrix(names, sample, [False] * len(names), blocks, unit, table.notes)


def _goes_back(readings: list[Reading]) -> bool:
    times = np.array([reading.time for reading in readings])
    span = _span(readings, len({reading.sensor for reading in readings}))
    return bool((times < np.maximum.accumulate(times) - span).any())


def _in_order(
    held: list[Reading], batches: Iterator[list[Reading]], notes: list[str]
) -> list[Reading]:
    """As much of the log as may be held, which must be all of it if it needs sorting."""
    while len(held) <= _MAX_HELD_ROWS and (batch := next(batches, None)):
        held += batch
    if not _goes_back(held):
        return held
    if len(held) > _MAX_HELD_ROWS:
        raise ValueError(f"it goes back in time, in over {_MAX_HELD_ROWS:,} rows; sort it by time")
    notes.append("Sorted the log by time.")
    return sorted(held, key=lambda reading: reading.time)


def _readings(table: Matrix, layout: Layout) -> Iterator[list[Reading]]:
    chosen = [listed(table, item, "--long") for item in (layout.long or "").split(",")]
    if [len(one) for one in chosen] != [1, 1, 1] or len(set.union(*chosen)) != 3:
        raise ValueError(f"--long is {layout.long!r}; give three columns: TIME,SENSOR,VALUE")
    time, sensor, value = (one.pop() for one in chosen)
    if len(table.labels) > 3:
        table.notes.append("Left out the columns that --long does not name.")
    numbers, clock = Numbers(layout), Numbers(Layout())
    batches = table.cells or (
        [(line, [f"{x:.17g}" for x in row]) for line, row in zip(*block, strict=True)]
        for block in table.blocks(list(range(len(table.labels))))
    )

    def reading(line: int, cells: list[str]) -> Reading:
        when = _seconds(cells[time].strip(), clock)
        name = unicodedata.normalize("NFKC", cells[sensor]).strip()  # an accent has two spellings
        if not math.isfinite(when) or not name:
            raise ValueError(
                f"{table.unit} {line} has the time {cells[time]!r:.40} and the sensor "
                f"{name!r:.40}; give a sensor, and a number or a time as 2024-01-31 10:00:00"
            )
        return Reading(line, when, name, numbers.row([cells[value]], line, [value])[0])

    for rows in batches:
        yield from Feed(itertools.starmap(reading, rows), False, len(rows)).batches()


def _seconds(cell: str, numbers: Numbers) -> float:
    try:
        if numbers.is_number(cell):
            return float(cell.replace(",", "."))
        cell = re.sub(r"^(\d{4})[/.](\d\d)[/.]", r"\1-\2-", cell)
        cell = re.sub(r"(?<=^.{11})(\d\d)[-.](\d\d)[-.](?=\d\d)", r"\1:\2:", cell)
        moment = datetime.fromisoformat(f"1970-01-01 {cell}" if cell[2:3] == ":" else cell)
    except ValueError:
        return math.nan
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def _span(opening: list[Reading], n_sensors: int) -> float:
    """How long a round may last: half the period, or nearly all if the sensors take turns."""
    last: dict[str, float] = {}
    periods = []
    for _, time, sensor, _ in opening:
        periods.append(time - last.get(sensor, time))
        last[sensor] = time
    if max(periods) <= 0:
        return 0.0
    period = float(np.median([step for step in periods if step > 0]))
    pauses = (np.diff([reading.time for reading in opening]) > period / 2).sum()
    in_bursts = 2 * pauses >= len(opening) / n_sensors - 1
    return period / 2 if in_bursts else period * (1 - 0.5 / n_sensors)


def _rounds(
    batches: Iterator[list[Reading]], names: list[str], span: float, table: Matrix
) -> Iterator[Block]:
    """A round ends when its time is up or a sensor reports again, and goes out once it is full."""
    places = {name: place for place, name in enumerate(names)}
    start, late, repeats = -math.inf, 0, 0
    heard: set[str] = set()
    lines: list[int] = []
    rows: list[np.ndarray] = []
    for batch in batches:
        for line, time, sensor, value in batch:
            if time < start - span:
                if done := len(rows) - (len(heard) < len(names)):
                    yield Block(lines[:done], np.array(rows[:done]))
                raise ValueError(f"{table.unit} {line} goes back in time; sort the log by time")
            if sensor not in places:
                if not late:
                    table.notes.append(f"Sensor {sensor:.40} first appears on {table.unit} {line}.")
                late += 1
                continue
            if time > start + span or sensor in heard:
                repeats += time <= start + span
                if len(rows) >= block_rows(len(names)):
                    yield Block(lines, np.array(rows))
                    lines, rows = [], []
                start, heard = time, set()
                lines.append(line)
                rows.append(np.full(len(names), np.nan))
            heard.add(sensor)
            rows[-1][places[sensor]] = value
        if done := len(rows) - (len(heard) < len(names)):
            yield Block(lines[:done], np.array(rows[:done]))
            lines, rows = lines[done:], rows[done:]
    if rows:
        yield Block(lines, np.array(rows))
    if late:
        table.notes.append(
            f"Left out {late:,} readings of sensors that appear late; to use them, give each a "
            "row with the value NA in the first round."
        )
    if repeats:
        table.notes.append(
            f"A sensor reported again early, and so began a round: {repeats:,} times."
        )
