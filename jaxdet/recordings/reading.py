"""A user's recording, as blocks of words or of readings."""

import io
import itertools
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import IO, Any, cast

import numpy as np

from jaxdet.files.documents import guess_encoding, text_lines
from jaxdet.model.network import MISSING, Network
from jaxdet.recordings.binary import (
    MAX_VALUES,
    array_format,
    is_workbook,
    parquet_indices,
    read_array,
    sheet_lines,
)
from jaxdet.recordings.long import pivot
from jaxdet.recordings.table import (
    Block,
    Layout,
    Matrix,
    Numbers,
    backward_column,
    describe,
    dropped_columns,
    sensor_columns,
)
from jaxdet.recordings.text import read_text

_LONGEST_RUN_OF_READINGS = 4  # a first row of 1, 2, 3, 4, 5 is taken for a header


class Recording:
    """The sensors' columns of a table: words for a `network`, or readings without one.

    It is `live` if it comes from a pipe. A fault is raised after the rounds that come before it.
    """

    def __init__(self, table: Matrix, layout: Layout, network: Network | None, live: bool) -> None:
        self.table, self.live, gaps = table, live, Numbers(layout).gap_values
        with np.errstate(over="ignore"):  # a float32 file holds a rounded copy of a gap's mark
            self.gaps = np.append(gaps, gaps.astype(np.float32))
        self.top = 0 if network is None else network.n_words - 1
        expected = None if network is None else network.n_sensors
        self.columns = sensor_columns(table, layout, expected, self.top)
        self.blank: list[int] = []
        if network is not None:
            self._match(network.n_sensors)
        others = sorted(set(range(len(table.labels))) - set(self.columns))
        time = backward_column(table, others)
        self.backward = time is not None and time not in dropped_columns(table, layout)
        if time is not None:
            done = "read them from the last to the first; --drop-columns of it keeps their order"
            done = done if self.backward else "kept their order, since it is in --drop-columns"
            table.notes.append(f"The rows are newest first by {describe(table, time)}: {done}.")

    def _match(self, n_sensors: int) -> None:
        table, last = self.table, self.columns[-1]
        unnamed = not (table.header and table.header[last]) and not table.labels[last]
        if len(self.columns) == n_sensors + 1 and unnamed and np.isnan(table.sample[:, last]).all():
            self.blank = [self.columns.pop()]  # a delimiter ends each line
        if len(self.columns) == n_sensors:
            return
        rows = 0
        for block in table.blocks([]):
            rows += len(block.lines)
            if rows > n_sensors + 1:
                break
        if rows in (n_sensors, n_sensors + 1):
            cure = f"with {rows} rows it looks transposed: give --transpose, or leave that out"
        elif len(self.columns) > n_sensors:
            cure = "leave out the others with --drop-columns, or give --sensors"
        else:
            cure = "give --sensors, or check --delimiter"
        raise ValueError(
            f"each round has {len(self.columns)} columns, but n_sensors is {n_sensors}; {cure}"
        )

    @property
    def names(self) -> list[str]:
        """Each sensor's name, or else the number of its column."""
        header = self.table.header
        return [(header and header[column]) or f"column {column + 1}" for column in self.columns]

    def _blocks(self) -> Iterator[Block]:
        blocks, n = self.table.blocks(self.columns + self.blank), len(self.columns)
        for block in _reversed(blocks) if self.backward else blocks:
            stray = ~np.isnan(block.values) & (np.arange(block.values.shape[1]) >= n)
            for values in self._until(block, stray, "makes the row ragged; check --drop-columns"):
                gaps = np.isin(values[:, :n], self.gaps)
                yield Block(block.lines, np.where(gaps, np.nan, values[:, :n]))

    def _until(self, block: Block, bad: np.ndarray, fault: str) -> Iterator[np.ndarray]:
        """The block's rounds before its first bad value, and then the refusal of that."""
        row, index = np.argwhere(bad)[0] if bad.any() else (len(bad), None)
        if row:
            yield block.values[:row]
        if index is not None:
            column = describe(self.table, (self.columns + self.blank)[index])
            value = block.values[row, index]
            raise ValueError(f"{self.table.unit} {block.lines[row]}, {column}: {value:g} {fault}")

    def readings(self) -> Iterator[np.ndarray]:
        """`(rounds, sensors)` blocks, with NaN for a gap."""
        like_words = True
        for block in self._blocks():
            values = block.values
            like_words &= bool(np.isin(values[~np.isnan(values)], range(-1, 9)).all())
            fault = "is no reading; mark gaps with --missing"
            yield from self._until(block, np.isinf(values), fault)
        if like_words:
            self.table.notes.append("The values look like words; if so, give --scenario alone.")

    def words(self, first_word: int | None) -> Iterator[np.ndarray]:
        """`(rounds, sensors)` blocks of words from 0, with -1 for a gap."""
        first, zero_seen, top_seen = first_word or 0, False, False
        top = self.top + first
        for block in self._blocks():
            values = block.values
            gaps = np.isnan(values) | (values == MISSING)
            zero_seen |= bool((values == 0).any())
            top_seen |= bool((values == top).any())
            bad = ~gaps & ((values < first) | (values > top) | (values != np.floor(values)))
            if bad.any() and not zero_seen and not first and (values[bad] == top + 1).all():
                cure = "and with no 0 the words look numbered from 1: give --first-word 1"
            else:
                cure = (
                    "so give --baseline ROWS if these are raw readings, --missing if it marks a "
                    "gap, or --header if the line holds names"
                )
            for good in self._until(block, bad, f"is not a word from {first} to {top}, {cure}"):
                yield np.where(gaps[: len(good)], MISSING, good - first).astype(np.int32)
        if first_word is None and not zero_seen:
            self.table.notes.append("No word is 0; if they count from 1, give --first-word 1.")
        if not top_seen:
            self.table.notes.append(
                f"No word is {top}, the highest; check the thresholds or --bits."
            )


def _reversed(blocks: Iterator[Block]) -> Iterator[Block]:
    held, size = [], 0
    for lines, values in blocks:
        held.append(Block(lines[::-1], values[::-1]))
        if (size := size + values.size) > MAX_VALUES:
            raise ValueError(
                f"its rows are newest first, with over {MAX_VALUES:,} values; sort them by time"
            )
    return reversed(held)


@contextmanager
def open_recording(path: Path, layout: Layout, network: Network | None) -> Iterator[Recording]:
    """Open a file of any supported kind, known by its content. `-` is standard input."""
    with ExitStack() as stack:
        file: IO[bytes] = (
            sys.stdin.buffer if str(path) == "-" else stack.enter_context(path.open("rb"))
        )
        live = not file.seekable()
        if live:  # a buffer would wait to be filled
            file = io.FileIO(file.fileno(), closefd=False)
        head = _head(file)
        kind = array_format(head, path.name)
        largest = _LONGEST_RUN_OF_READINGS if network is None else network.n_words
        if kind is not None:
            file = _seekable(head, file)
            if kind == "parquet" or (kind == "npz" and is_workbook(file)):
                indices = parquet_indices(file) if kind == "parquet" else []
                cells = replace(layout, delimiter="\t", header=kind == "parquet" or layout.header)
                table = read_text(sheet_lines(file, kind, layout.array), cells, largest, False)
                table = table._replace(indices=indices)
            else:
                table = read_array(file, kind, layout)
        elif layout.array is not None:
            raise ValueError(f"--array is {layout.array!r}, but the file is text; leave it out")
        else:
            stream: Any = _Rewound(head, file)
            lines = text_lines(stream, layout.encoding or guess_encoding(head))
            table = read_text(lines, layout, largest, live)
        if layout.long is not None:
            table, layout = (
                pivot(table, layout, live),
                replace(layout, index=False, wide=True, long=None),
            )
        yield Recording(table, layout, network, live)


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


def _head(file: IO[bytes]) -> bytes:
    """The first bytes: enough for any signature, or else some lines of text."""
    head = b""
    while len(head) < 128 and head.count(b"\n") < 4 and (more := file.read(4096)):
        head += more
    return head


def _seekable(head: bytes, file: IO[bytes]) -> IO[bytes]:
    if file.seekable():
        file.seek(0)
        return file
    # Whatever lies past the largest array that is accepted could not be used.
    return io.BytesIO(head + io.BufferedReader(cast(Any, file)).read(8 * MAX_VALUES))


class _Rewound(io.RawIOBase):
    """A stream that cannot seek, with the bytes already read from it put back."""

    def __init__(self, head: bytes, rest: IO[bytes]) -> None:
        self.head, self.rest = io.BytesIO(head), rest

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        data = self.head.read(len(buffer)) or self.rest.read(len(buffer))
        buffer[: len(data)] = data
        return len(data)
