"""A recording as a table, from any kind of file: its cells, and which columns are sensors."""

import difflib
import itertools
import math
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxdet._core import checks

SAMPLE_ROWS = 200
INDEX_NAME = re.compile(
    r"(unnamed: 0|index|idx|row|round|sample|step|t|time|timestamp|date|datetime)"
    r"([ _]?[(\[].*|_(s|ms|us|sec))?",
    re.IGNORECASE,
)
STAMP = re.compile(r"\s*\d+[-/:.]\d")  # how a date or a time starts
_GAPS = {"", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "null", "none"}
_CLOCK = re.compile(r"\d\d?[:.]\d\d([:.]\d\d([.,]\d+)?)?( ?[ap]m)?", re.IGNORECASE)
_NUMBER = re.compile(
    r"(?!\d+\.\d\d?\.\d)"  # that is a date or a time, since thousands come in threes
    r"[+-]?((\d+([.,]\d+)*\.?|[.,]\d+)(e[+-]?\d+)?|inf(inity)?)",
    re.IGNORECASE | re.ASCII,
)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_GROUPED = {
    ".": re.compile(r"[+-]?\d{1,3}(,\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?\d{1,3}(\.\d{3})+(,\d*)?"),
}
_TRENDING_ROWS = 12  # a sensor's noise rises this often in a row once in six billion tries
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}


class Block(NamedTuple):
    """Some rounds as float64 with NaN for a gap, and where in the file each one is."""

    lines: Sequence[int]
    values: np.ndarray


class Matrix(NamedTuple):
    """A matrix that can be read once, in blocks.

    Attributes:
        header: The columns' names, if it has any.
        sample: Its first rows, with NaN for whatever is no number.
        labels: For each column, whether it holds text there and no number.
        blocks: Streams the columns asked for.
        unit: What `Block.lines` counts.
        notes: What was skipped or assumed, to be told to the user. Reading may add to it.
        texts: The cells of `sample` as written, if the file is text.
        cells: Batches of all such rows with their lines, to be read in place of `blocks`.
        indices: The names of the columns that the file itself calls an index.
    """

    header: list[str] | None
    sample: np.ndarray
    labels: list[bool]
    blocks: Callable[[list[int]], Iterator[Block]]
    unit: str
    notes: list[str]
    texts: Sequence[list[str]] = ()
    cells: Iterator[list[tuple[int, list[str]]]] | None = None
    indices: Sequence[str] = ()


def block_rows(width: int) -> int:
    """The number of rounds that are held at once."""
    return max(1, min(1024, 2**18 // width))


@dataclass(frozen=True)
class Layout:
    """What the user has said of a file. None leaves it to be worked out."""

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    skip_rows: int = 0
    transpose: bool = False
    array: str | None = None
    missing: Sequence[str] | None = None
    drop_columns: Sequence[str] | None = None
    index: bool | None = None
    long: str | None = None
    wide: bool = False

    def __post_init__(self) -> None:
        if self.long is not None and (self.wide or self.drop_columns):
            raise ValueError("--long names all the columns; leave out --wide and --drop-columns")
        text = self.delimiter and _DELIMITER_NAMES.get(self.delimiter, self.delimiter)
        if text is not None and (len(text) != 1 or text in '"\r\n'):
            raise ValueError(f"delimiter is {text!r}; give one character, or tab or space")
        object.__setattr__(self, "delimiter", text)
        for name in ("missing", "drop_columns"):
            if isinstance(one := getattr(self, name), str):
                object.__setattr__(self, name, [one])
        if self.decimal:
            checks.choice("decimal", self.decimal, (".", ","))
        checks.integer("skip_rows", self.skip_rows, 0, 2**62)


def trim(cell: str) -> str:
    """A cell without padding, and with a plain minus."""
    return cell.strip().replace("\N{MINUS SIGN}", "-")


class Numbers:
    """Reads cells, holding a whole file to one decimal mark."""

    def __init__(self, layout: Layout) -> None:
        self.mark, self.stated = layout.decimal, layout.decimal is not None
        self.long, marks = layout.long is not None, set(map(trim, layout.missing or ()))
        numeric = set(filter(_NUMBER.fullmatch, marks))
        self.gap_values = np.array([float(mark.replace(",", ".")) for mark in numeric])
        self.gaps = _GAPS | {mark.lower() for mark in marks - numeric}

    def is_number(self, cell: str) -> bool:
        """Whether the cell holds a number, with either decimal mark."""
        return _NUMBER.fullmatch(trim(cell)) is not None

    def is_text(self, cell: str) -> bool:
        """Whether the cell is neither a number nor a gap."""
        return not self.is_number(cell) and trim(cell).lower() not in self.gaps

    def check_commas(self, rows: list[tuple[int, list[str]]]) -> None:
        """Refuse rows in which every comma may as well separate thousands."""
        commas = [
            (line, trim(c)) for line, row in rows for c in row if "," in c and self.is_number(c)
        ]
        if commas and not self.stated and all(_THOUSANDS.fullmatch(cell) for _, cell in commas):
            raise ValueError(
                f"line {commas[0][0]}: the comma in {commas[0][1]!r} may mark decimals or "
                "thousands; give --decimal , or --decimal ."
            )

    def row(self, cells: list[str], line: int, columns: list[int]) -> np.ndarray:
        """The cells as numbers, with NaN for a gap. `columns` are their places in the file."""
        text = "".join(cells)
        if text.isascii() and "_" not in text and not (self.mark == "," and "." in text):
            try:
                values = np.array(cells, np.float64)
            except ValueError:
                pass
            else:
                self.mark = "." if "." in text else self.mark
                return values
        return np.array([self._cell(*pair, line) for pair in zip(cells, columns, strict=True)])

    def _cell(self, cell: str, column: int, line: int) -> float:
        cell = trim(cell)
        if cell.lower() in self.gaps:
            return math.nan
        place = f"line {line}, column {column + 1}: {cell!r:.40}"
        if not _NUMBER.fullmatch(cell):
            drop = "" if self.long else f", --drop-columns {column + 1} if the column is no sensor"
            raise ValueError(
                f"{place} is not a number; give --missing if it marks a gap{drop}, or delete the "
                "line if it is no round"
            )
        if self.stated and self.mark and _GROUPED[self.mark].fullmatch(cell):
            cell = cell.replace("," if self.mark == "." else ".", "")
        marks = [character for character in cell if character in ".,"]
        self.mark = self.mark or next(iter(marks), None)
        if marks not in ([], [self.mark]):
            raise ValueError(
                f"{place} does not fit the decimal mark {self.mark!r}; mend it, or give --decimal "
                "if the other mark separates thousands"
            )
        return float(cell.replace(",", "."))


def dropped_columns(table: Matrix, layout: Layout) -> set[int]:
    """The columns of `--drop-columns`."""
    return {c for text in layout.drop_columns or () for c in listed(table, text, "--drop-columns")}


def sensor_columns(table: Matrix, layout: Layout, n_sensors: int | None, top: int) -> list[int]:
    """The columns left after `--drop-columns`, text, and any index or time.

    Args:
        table: The matrix.
        layout: The user's flags.
        n_sensors: How many there should be, for words; None for readings.
        top: The highest word.
    """
    dropped = dropped_columns(table, layout) | _sweep_columns(table)
    columns = [column for column in range(len(table.labels)) if column not in dropped]
    offered = columns.copy()
    if layout.index:
        columns = [column for column in columns if column]
    elif layout.index is None:
        for _ in range(2):  # such as a date and a time
            spare = n_sensors is None or len(columns) > n_sensors
            if len(columns) > 1 and spare and _is_index(table, columns[0], n_sensors and top):
                name = describe(table, columns.pop(0))
                table.notes.append(f"Left out {name} as an index or a time; --no-index keeps it.")
    for column in columns.copy():
        if len(columns) <= (n_sensors or 1):
            break
        if table.labels[column]:
            reason = ", which holds text"
        elif layout.index is not False and _is_time(table, column):
            reason = " as an index or a time; --no-index keeps it"
        else:
            continue
        columns.remove(column)
        table.notes.append(f"Left out {describe(table, column)}{reason}.")
    if not columns:
        raise ValueError("no column is left; give fewer --drop-columns")
    if not layout.wide and n_sensors is None:
        _refuse_long(table, offered, [column for column in offered if column not in columns])
    return columns


def _is_time(table: Matrix, column: int) -> bool:
    values, name = table.sample[:, column], table.header[column] if table.header else "?"
    steps = np.diff(values)
    named = INDEX_NAME.fullmatch(name) and ((steps >= 0).all() or (steps <= 0).all())
    return name in table.indices or _trends(values) or bool(named)


def backward_column(table: Matrix, others: list[int]) -> int | None:
    """A column that shows the rows to be newest first, among these that are no sensors."""
    times = [c for c in others if table.labels[c] and STAMP.match(table.texts[-1][c])]
    if times:  # in any format, the first field to change is seldom one that wraps round
        stamps = (" ".join(row[c] for c in times) for row in table.texts)
        keys = [list(map(int, re.findall(r"\d{1,18}", stamp))) for stamp in stamps]
    else:
        times = [c for c in others if _is_time(table, c)]
        times = [c for c in times if not _is_row_label(table, c)] or times
        keys = table.sample[:, times].tolist()
    falls = [later < earlier for earlier, later in itertools.pairwise(keys) if later != earlier]
    return times[0] if len(falls) > 1 and np.mean(falls) > 0.8 else None


def _is_row_label(table: Matrix, column: int) -> bool:
    """Whether it is the nameless index that pandas or R writes, which may be in any order."""
    if not table.header or not any(table.header):
        return False
    name = table.header[column]
    return name.startswith("__index_level_") or (not column and name in ("", "Unnamed: 0"))


def _sweep_columns(table: Matrix) -> set[int]:
    """rtl_power's date, time, low and high frequency, step and samples, if this is its file."""
    if len(table.labels) < 7 or table.labels[:6] != [True] * 2 + [False] * 4:
        return set()
    low, high, step = table.sample[:, 2:5].T
    bins = len(table.labels) - 6
    if not ((step > 0) & (high > low) & (abs(high - low - bins * step) <= 2.5 * step)).all():
        return set()
    if (low != low[0]).any():
        raise ValueError(
            "it is an rtl_power sweep of several rows, each with other frequencies; keep the rows "
            f"of one band, such as those with {low[0]:.0f} in column 3"
        )
    table.notes.append("Left out columns 1-6, which describe an rtl_power sweep.")
    return set(range(6))


def _refuse_long(table: Matrix, columns: list[int], left_out: list[int]) -> None:
    """Refuse what looks like a log with a row per reading."""

    def cells(column: int) -> list:
        if table.labels[column]:
            return [row[column].strip() for row in table.texts]
        return table.sample[:, column].tolist()

    cure = "give --long TIME,SENSOR,VALUE if a row is one reading, or --wide if it is a round"
    whole = (table.sample == np.round(table.sample)).all(0)
    columns = [c for c in columns if table.labels[c] or not _is_row_label(table, c)]
    for column in columns:
        named = table.labels[column] and not _CLOCK.fullmatch(cells(column)[-1])
        if (named or whole[column]) and _cycles(cells(column)):
            raise ValueError(f"{describe(table, column)} cycles like a sensor's id; {cure}")
    left_out = [column for column in left_out if column in columns]
    times = [c for c in left_out if not table.labels[c] or STAMP.match(cells(c)[-1])]
    stamps = list(zip(*map(cells, times), strict=True))
    if len(stamps) >= _TRENDING_ROWS and len(set(stamps)) <= 0.6 * len(stamps):
        raise ValueError(f"the times in {describe(table, times[-1])} repeat; {cure}")


def _cycles(values: list) -> bool:
    """Whether most values are followed by the same other value each time, as noise is not."""
    kinds = len(set(values))
    if len(values) < max(3 * kinds, 24):
        return False
    steps = Counter(pair for pair in itertools.pairwise(values) if pair[0] != pair[1])
    usual = {before: count for (before, _), count in reversed(steps.most_common())}
    return sum(usual.values()) >= (0.95 if kinds < 4 else 0.8) * (len(values) - 1)


def describe(table: Matrix, column: int) -> str:
    """A column by its number, and its name if it has one."""
    name = table.header[column] if table.header else ""
    return f"column {column + 1}" + (f" ({name:.40})" if name else "")


def _trends(values: np.ndarray) -> bool:
    """Whether it only rises, or runs back as a count or a Unix time does and no battery."""
    values = values[np.isfinite(values)]
    steps = np.diff(values)
    if len(steps) and ((values > 1e9).all() or np.allclose(steps, steps[0], 1e-6, 0)):
        steps = steps * np.sign(steps.sum())
    return bool((steps >= 0).all() and (steps > 0).sum() >= _TRENDING_ROWS)


def _is_index(table: Matrix, column: int, top: int | None) -> bool:
    values = table.sample[:, column]
    name = table.header[column] if table.header else None
    if table.labels[column] or _trends(values) or INDEX_NAME.fullmatch(name or "?"):
        return True
    if _is_row_label(table, column):
        return True
    if not np.isfinite(values).all():
        return False
    steps = np.diff(values)
    counts = values[0] in (0, 1) and (steps == 1).all() and len(values) > 2
    # With a column to spare, one that rises and holds something other than words is enough.
    no_words = top is not None and not np.isin(values, range(-1, top + 2)).all()
    return bool(counts or (no_words and (steps > 0).all()))


def listed(table: Matrix, text: str, flag: str) -> set[int]:
    """The columns in a list such as `1,5-8,time`. Numbers count from 1."""
    width, names = len(table.labels), table.header or []
    chosen: set[int] = set()
    for item in [text] if text in names and text else filter(None, map(str.strip, text.split(","))):
        if span := re.fullmatch(r"(\d{1,9})(?:-(\d{1,9}))?", item):
            first, last = int(span[1]), int(span[2] or span[1])
            if not 1 <= first <= last <= width:
                raise ValueError(f"{flag} has {item}; give columns from 1 to {width}")
            chosen.update(range(first - 1, last))
        elif item in names:
            chosen.update(column for column, name in enumerate(names) if name == item)
        else:
            close = [name for name in names if name.casefold() == item.casefold()]
            close += difflib.get_close_matches(item, names, n=1)
            cure = f"did you mean {close[0]!r}?" if close else f"give a number from 1 to {width}"
            raise ValueError(f"{flag} has {item!r}, which names no column; {cure}")
    return chosen
