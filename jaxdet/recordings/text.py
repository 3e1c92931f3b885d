"""Delimited text: finds the delimiter, the title and the header, then streams the rows."""

import csv
import itertools
import queue
import re
import threading
import time
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Generic, TypeVar

import numpy as np

from jaxdet.recordings.table import (
    INDEX_NAME,
    SAMPLE_ROWS,
    STAMP,
    Block,
    Layout,
    Matrix,
    Numbers,
    block_rows,
)

MAX_TRANSPOSED_CELLS = 2**24

_DELIMITERS = ("\t", ";", ",", "|", " ")
# A spreadsheet's errors, such as #N/A and #DIV/0!, start rounds and not comments.
_COMMENT = re.compile(r"""\s*["']?(#(?!N/A|[A-Z/0]+[!?])|%|//)""")
_SUMMARY = re.compile(r"(grand )?(total|sum|mean|average)s?:?", re.IGNORECASE)
_SAMPLE_CHARACTERS = 2**21
_FEWEST_LINES = 16  # enough to see that a column only rises
_SAMPLE_SECONDS, _BLOCK_SECONDS = 0.5, 0.05  # how long a pipe is given to fill each

Line = tuple[int, str]
Row = tuple[int, list[str]]
Item = TypeVar("Item")


class Feed(Generic[Item]):
    """Items in order. If `live`, a thread waits for them, so that a batch need not.

    A fault in making an item is raised only once the items before it have been taken.
    """

    def __init__(self, items: Iterator[Item], live: bool, capacity: int) -> None:
        self.items, self.live = items, live
        self.end: Exception | None = None
        self.arrived: queue.Queue[Item | Exception] = queue.Queue(capacity)
        if live:
            threading.Thread(target=self._fill, daemon=True).start()

    def _next(self) -> Item | Exception:
        try:
            return next(self.items)
        except Exception as error:  # the end too; `take` deals with it
            return error

    def _fill(self) -> None:
        while not isinstance(item := self._next(), Exception):
            self.arrived.put(item)
        self.arrived.put(item)

    def take(self, most: int, seconds: float, least: int = 1) -> list[Item]:
        """Up to `most` items, waiting `seconds` once there are `least`. Empty at the end."""
        batch: list[Item] = []
        deadline = time.monotonic() + seconds
        while len(batch) < most and self.end is None:
            wait = None if len(batch) < least else max(0, deadline - time.monotonic())
            try:
                item = self.arrived.get(timeout=wait) if self.live else self._next()
            except queue.Empty:
                break
            if isinstance(item, Exception):
                self.end = item
            else:
                batch.append(item)
                if len(batch) == least:
                    deadline = time.monotonic() + seconds
        if not batch and self.end is not None and not isinstance(self.end, StopIteration):
            raise self.end
        return batch

    def batches(self, seconds: float = 0) -> Iterator[list[Item]]:
        """The remaining items, in batches up to the capacity."""
        return iter(lambda: self.take(self.arrived.maxsize, seconds), [])


def read_text(text: Iterable[str], layout: Layout, largest_word: int, live: bool) -> Matrix:
    """The table in a text. A first row that counts is a header, unless the others are as small."""
    numbers, notes, unended = Numbers(layout), list[str](), set[int]()

    def lines() -> Iterator[Line]:
        for number, line in itertools.islice(enumerate(text, 1), layout.skip_rows, None):
            if not line.endswith("\n"):
                unended.add(number)
            if line.strip() and not _COMMENT.match(line):
                yield number, line.rstrip("\n")

    feed = Feed(lines(), live, _FEWEST_LINES)
    first = feed.take(_FEWEST_LINES, 0, _FEWEST_LINES)
    longest = max((len(line) for _, line in first), default=1)
    if (more := min(SAMPLE_ROWS, _SAMPLE_CHARACTERS // longest) - len(first)) > 0:
        first += feed.take(more, _SAMPLE_SECONDS, 0)
    delimiter = layout.delimiter
    if first and (hint := re.fullmatch(r'"?sep=(.)"?\s*', first[0][1])):  # Excel's
        delimiter, first = delimiter or hint[1], first[1:]
    delimiter = delimiter or max(_DELIMITERS, key=lambda d: _fit(first[-8:], d, numbers))
    # A pipe's sample must not wait for more lines, if some of these give no row.
    sample = list(_filled(_split(first, delimiter), notes))
    rows = _filled(_split(itertools.chain.from_iterable(feed.batches()), delimiter), notes)
    if layout.transpose:
        sample, rows = _transposed(itertools.chain(sample, rows), numbers), iter(())
    width = _usual_width(sample, numbers)
    # Read as a stream, a row is refused in its turn. Until then it must not mislead.
    whole = (len(cells) == width and any(map(numbers.is_number, cells)) for _, cells in sample)
    full = max(itertools.compress(itertools.count(), whole))
    header, start = _split_header(sample[: full + 1], width, layout, numbers, largest_word, notes)
    # Only a header that the user had to point out can be mistaken for a round.
    tops = [cells for _, cells in sample[:start]]
    tops = [cells for cells in tops if not layout.header or any(map(numbers.is_text, cells))]
    judged = [row for row in sample[start:] if len(row[1]) >= width and row[1] not in tops]
    if delimiter != ";":
        numbers.check_commas(judged)

    def rounds() -> Iterator[Row]:
        told = False
        for line, cells in itertools.chain(sample[start:], rows):
            if cells in tops:
                if not told:
                    notes.append(f"Skipped the header wherever it comes again, as on line {line}.")
                told = True
            elif line in unended and len(cells) < width:
                notes.append(f"Skipped line {line}, the last, which is cut short.")
            else:
                _check_width(line, cells, width)
                if _SUMMARY.fullmatch(cells[0].strip()):
                    raise ValueError(f"line {line} is a {cells[0]!r} and no round; delete it")
                yield line, cells

    def batches(items: Iterator[Item]) -> Iterator[list[Item]]:
        yield from Feed(items, live, block_rows(width)).batches(_BLOCK_SECONDS)

    def blocks(columns: list[int]) -> Iterator[Block]:
        parsed = ((n, numbers.row([row[c] for c in columns], n, columns)) for n, row in rounds())
        for batch in batches(parsed):
            yield Block([line for line, _ in batch], np.array([values for _, values in batch]))

    texts = [cells for _, cells in judged[:SAMPLE_ROWS]]
    if not texts:
        raise ValueError("found no rows of numbers; check --delimiter, and --drop-columns of text")
    cells_by_column = list(zip(*(cells[:width] for cells in texts), strict=True))
    labels = [
        any(map(numbers.is_text, cells)) and not any(map(numbers.is_number, cells))
        for cells in cells_by_column
    ]
    rough = np.array([[_roughly(cell, numbers) for cell in cells] for cells in cells_by_column])
    unit = "column" if layout.transpose else "line"
    return Matrix(header, rough.T, labels, blocks, unit, notes, texts, batches(rounds()))


def _roughly(cell: str, numbers: Numbers) -> float:
    """A cell's value for judging its column, without holding it to a decimal mark."""
    try:
        return float(cell.replace(",", ".")) if numbers.is_number(cell) else np.nan
    except ValueError:
        return np.nan


def _split(lines: Iterable[Line], delimiter: str) -> Iterator[Row]:
    number = 0

    def texts() -> Iterator[str]:
        nonlocal number
        for number, line in lines:  # noqa: B007
            yield (" ".join(line.split()) if delimiter == " " else line) + "\n"

    try:
        for cells in csv.reader(texts(), delimiter=delimiter, skipinitialspace=True):
            yield number, cells
    except csv.Error as error:
        raise ValueError(f"line {number}: {error}; close the quote, or give --delimiter") from None


def _fit(lines: list[Line], delimiter: str, numbers: Numbers) -> tuple[bool, bool, float]:
    """Whether the delimiter splits off numbers, leaves no likelier one, and the share it reads."""
    rows = [next(_split([(n, line[:10_000])], delimiter))[1] for n, line in lines]
    rows = [row for row in rows if any(map(numbers.is_number, row))]
    cells = [cell for row in rows for cell in row]
    split = sum(len(row) > 1 for row in rows) > len(rows) / 2
    texts = "".join(filter(numbers.is_text, cells))
    clean = not any(other in texts for other in _DELIMITERS[: _DELIMITERS.index(delimiter)])
    return split, clean, sum(not numbers.is_text(cell) for cell in cells) / max(len(cells), 1)


def _filled(rows: Iterable[Row], notes: list[str]) -> Iterator[Row]:
    told = False
    for line, cells in rows:
        if any(map(str.strip, cells)):
            yield line, cells
        elif not told:
            told = True
            notes.append(
                f"Skipped rows of empty cells, the first on line {line}; "
                "write NA in them if they are rounds without a report."
            )


def _usual_width(rows: list[Row], numbers: Numbers) -> int:
    widths = [len(cells) for _, cells in rows if any(map(numbers.is_number, cells))]
    if not widths:
        raise ValueError("found no rows of numbers; check --delimiter, --skip-rows and --encoding")
    # Titles come first, so a tie goes to the later rows.
    return Counter(reversed(widths)).most_common(1)[0][0]


def _check_width(line: int, cells: list[str], width: int) -> None:
    if len(cells) < width or any(map(str.strip, cells[width:])):
        raise ValueError(
            f"line {line} is ragged: it has {len(cells)} cells where others have {width}; write NA "
            "for a missing value, or check --delimiter and --skip-rows"
        )


def _transposed(rows: Iterable[Row], numbers: Numbers) -> list[Row]:
    held, size = [], 0
    for row in rows:
        held.append(row)
        size += len(row[1])
        if size > MAX_TRANSPOSED_CELLS:
            raise ValueError(
                f"--transpose holds text in memory, up to {MAX_TRANSPOSED_CELLS:,} cells; "
                "save the file with a row per round, or as .npy"
            )
    width = _usual_width(held, numbers)
    held = list(
        itertools.dropwhile(lambda row: len(row[1]) < width and numbers.is_text(row[1][0]), held)
    )
    for line, cells in held:
        _check_width(line, cells, width)
    columns = zip(*(cells[:width] for _, cells in held), strict=True)
    return [(number, list(cells)) for number, cells in enumerate(columns, 1)]


def _split_header(
    rows: list[Row], width: int, layout: Layout, numbers: Numbers, largest: int, notes: list[str]
) -> tuple[list[str] | None, int]:
    """The names, and how many rows come before the data."""
    header = layout.header

    def is_data(cells: list[str]) -> bool:
        texts, values = sum(map(numbers.is_text, cells)), sum(map(numbers.is_number, cells))
        if INDEX_NAME.fullmatch(cells[0].strip()):
            return False  # a header, even if it names the sensors by numbers
        if values and list(map(numbers.is_text, cells)) == list(map(numbers.is_text, rows[-1][1])):
            return True  # its text is in columns of text
        stamped = (
            all(numbers.is_text(cell) and STAMP.match(cell) for cell in pair)
            for pair in zip(cells, rows[-1][1], strict=False)
        )
        if texts + values >= max(width - 1, 2) and any(stamped):
            return True  # it has a time where the last row has, and at most one gap
        # A line of the right width with a stray word is a faulty round, and no title.
        return not texts or (values >= texts and len(cells) >= width)

    def counts_columns(cells: list[str]) -> bool:
        unnamed_index = not cells[0].strip() or numbers.is_text(cells[0])
        names = [cell.strip() for cell in cells[unnamed_index:width]]
        runs = (range(first, first + len(names)) for first in (0, 1))
        if not names or not any(names == list(map(str, run)) for run in runs):
            return False
        if int(names[-1]) > largest or (not cells[0].strip() and is_index(rows[-1][1][0])):
            return True
        later = [_roughly(c, numbers) for _, row in rows[start + 1 :] for c in row[unnamed_index:]]
        alike = [value in range(-1, largest + 1) for value in later if not np.isnan(value)]
        return sum(alike) < len(alike) / 4

    def is_index(cell: str) -> bool:
        return numbers.is_text(cell) or _roughly(cell, numbers) > largest

    start = next((i for i, (_, cells) in enumerate(rows) if is_data(cells)), len(rows))
    named = start > 0 and _could_name(rows[start - 1][1], width)
    if (
        start < len(rows)
        and not named
        and (header or (header is None and counts_columns(rows[start][1])))
    ):
        notes.append(f"Took line {rows[start][0]} for a header; --no-header makes it a round.")
        start, named = start + 1, True
    if named and header is False:
        start, named = start - 1, False
    # Of several lines that could name the columns, the later ones give units.
    top = start - named
    while named and top > 0 and _could_name(rows[top - 1][1], width) and _is_units(rows[top][1]):
        top -= 1
    if top:
        notes.append(f"Skipped the title, up to line {rows[top - 1][0]}.")
    names = [cell.strip() for cell in rows[top][1][:width]] if named else None
    # R and others leave the index column out of the header.
    return names and [""] * (width - len(names)) + names, start


def _could_name(cells: list[str], width: int) -> bool:
    filled = sum(bool(cell.strip()) for cell in cells)
    return len(cells) >= width - 1 and width / 2 <= filled <= width


def _is_units(cells: list[str]) -> bool:
    return len(set(cells)) <= len(cells) / 2
