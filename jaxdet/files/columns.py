"""Which of a table's columns are sensors."""

import difflib
import re

import numpy as np

from jaxdet.files.cells import INDEX_NAME, Layout
from jaxdet.files.table import Table

_TRENDING_ROWS = 12  # a sensor's noise rises this often in a row once in six billion tries


def sensor_columns(table: Table, layout: Layout, n_sensors: int | None, top: int) -> list[int]:
    """The columns left after `--drop-columns` and a leading index or time.

    Args:
        table: The matrix.
        layout: The user's flags.
        n_sensors: How many there should be, for words; None for readings.
        top: The highest word.
    """
    dropped = _listed(table, layout.drop_columns or "")
    columns = [column for column in range(len(table.labels)) if column not in dropped]
    if layout.index:
        columns = [column for column in columns if column]
    elif layout.index is None:
        for _ in range(2):  # such as a date and a time
            spare = n_sensors is None or len(columns) > n_sensors
            if len(columns) > 1 and spare and _is_index(table, columns[0], n_sensors and top):
                name = describe(table, columns.pop(0))
                table.notes.append(f"Left out {name} as an index or a time; --no-index keeps it.")
    if not columns:
        raise ValueError("no column is left; give fewer --drop-columns")
    if n_sensors is None and layout.index is not False:
        for column in columns:
            if _trends(table.sample[:, column]):
                raise ValueError(
                    f"{describe(table, column)} only rises, as a time does; leave it out with "
                    f"--drop-columns {column + 1}, or keep it with --no-index"
                )
    return columns


def describe(table: Table, column: int) -> str:
    """A column by its number, and its name if it has one."""
    name = table.header[column] if table.header else ""
    return f"column {column + 1}" + (f" ({name:.40})" if name else "")


def _trends(values: np.ndarray) -> bool:
    steps = np.diff(values[np.isfinite(values)])
    return bool((steps >= 0).all() and (steps > 0).sum() >= _TRENDING_ROWS)


def _is_index(table: Table, column: int, top: int | None) -> bool:
    values = table.sample[:, column]
    name = table.header[column] if table.header else None
    if table.labels[column] or _trends(values) or INDEX_NAME.fullmatch(name or "?"):
        return True
    if not np.isfinite(values).all():
        return False
    steps = np.diff(values)
    counts = values[0] in (0, 1) and (steps == 1).all() and (len(values) > 2 or name == "")
    # With a column to spare, one that rises and holds something other than words is enough.
    no_words = top is not None and not np.isin(values, range(-1, top + 2)).all()
    return bool(counts or (no_words and (steps > 0).all()))


def _listed(table: Table, text: str) -> set[int]:
    """The columns in a list such as `1,5-8,time`. Numbers count from 1."""
    width, names = len(table.labels), table.header or []
    chosen: set[int] = set()
    for item in [text] if text in names and text else filter(None, map(str.strip, text.split(","))):
        if span := re.fullmatch(r"(\d{1,9})(?:-(\d{1,9}))?", item):
            first, last = int(span[1]), int(span[2] or span[1])
            if not 1 <= first <= last <= width:
                raise ValueError(f"--drop-columns has {item}; give columns from 1 to {width}")
            chosen.update(range(first - 1, last))
        elif item in names:
            chosen.update(column for column, name in enumerate(names) if name == item)
        else:
            close = difflib.get_close_matches(item, names, n=1)
            cure = f"did you mean {close[0]!r}?" if close else f"give a number from 1 to {width}"
            raise ValueError(f"--drop-columns has {item!r}, which names no column; {cure}")
    return chosen
