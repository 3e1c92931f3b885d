"""Results as tables: rows and columns, for a prompt and for a notebook. Nothing here runs JAX."""

import dataclasses
import math
import textwrap
from collections.abc import Callable, Mapping, Sequence
from html import escape
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdet._core import checks

GAP = "..."
_WIDTH = 100
_MOST_ROWS, _END_ROWS = 20, 5
_MOST_NUMBERS, _END_NUMBERS = 16, 2


class Table(NamedTuple):
    """Cells of text under a title. `headings` may be empty."""

    title: str
    headings: Sequence[str]
    rows: Sequence[Sequence[str]]
    note: str = ""

    def text(self) -> str:
        """In aligned columns, of which the last is wrapped if it holds prose."""
        rows = [self.headings, *self.rows] if self.headings else self.rows
        widths = [max(map(len, column)) + 2 for column in zip(*rows, strict=True)]
        indent = sum(widths[:-1])
        lines = [self.title]
        for *cells, last in rows:
            wrapped = textwrap.wrap(last, max(_WIDTH - indent, _WIDTH // 2))
            start = "".join(map(str.ljust, cells, widths))
            lines.append((start + ("\n" + " " * indent).join(wrapped)).rstrip())
        return "\n".join([*lines, self.note]).rstrip()

    def html(self) -> str:
        """In the notebook's own style for tables."""

        def row(tag: str, cells: Sequence[str]) -> str:
            inner = (f'<{tag} style="text-align: left">{escape(cell)}</{tag}>' for cell in cells)
            return f"<tr>{''.join(inner)}</tr>"

        head = f"<thead>{row('th', self.headings)}</thead>" if self.headings else ""
        body = "".join(row("td", cells) for cells in self.rows)
        note = f"<p>{escape(self.note)}</p>" if self.note else ""
        return f"<p><b>{escape(self.title)}</b></p><table>{head}<tbody>{body}</tbody></table>{note}"


def shown_rows(n_rows: int) -> list[int | None]:
    """The indices of the rows to show, with None for those left out."""
    if n_rows <= _MOST_ROWS:
        return [*range(n_rows)]
    return [*range(_END_ROWS), None, *range(n_rows - _END_ROWS, n_rows)]


def with_interval(
    value: Any, interval: Any, digits: Callable[[float], str] | None = None, between: str = ", "
) -> str:
    """A rate and its interval: each number by `digits`, or to two digits of the width."""
    if interval is None:
        return brief(value)
    if checks.is_traced([value, interval]) or np.ndim(value) or np.shape(interval) != (2,):
        return f"{brief(value)} ({brief(interval)})"
    low, high = np.asarray(interval, float)
    decimals = 1 - math.floor(math.log10(high - low)) if 0 < high - low < math.inf else 4
    style = ".2e" if 0 < high < 1e-4 else f".{min(max(decimals, 2), 7)}f"
    digits = digits or f"{{:{style}}}".format
    return f"{digits(float(value))} ({digits(low)}{between}{digits(high)})"


def brief(thing: Any) -> str:
    """Any value on one line: four digits, long arrays abridged, and fields at default left out."""
    if isinstance(thing, jax.core.Tracer):
        return f"traced{list(thing.shape)}" if thing.ndim else "traced"
    if isinstance(thing, jax.Array | np.ndarray | np.generic | float | list | tuple):
        if isinstance(thing, list | tuple) or np.ndim(thing):
            return _listed(thing if isinstance(thing, list | tuple) else np.asarray(thing))
        thing = np.asarray(thing).item()
        return f"{thing:.4g}" if isinstance(thing, float) else str(thing)
    if dataclasses.is_dataclass(thing) and not isinstance(thing, type):
        shown = (field for field in dataclasses.fields(thing) if field.repr and field.init)
        pairs = ((field, brief(getattr(thing, field.name))) for field in shown)
        parts = (f"{field.name}={text}" for field, text in pairs if text != brief(field.default))
        return f"{type(thing).__name__}({', '.join(parts)})"
    return thing if isinstance(thing, str) else textwrap.shorten(repr(thing), 80, placeholder=GAP)


def _listed(values: Any, abridge: bool = False) -> str:
    if isinstance(values, np.ndarray) and values.ndim > 1 and values.dtype.kind == "f":
        # Beside a row's larger entries, what a search has driven nearly to 0 reads as 0.
        largest = np.abs(values).max(-1, keepdims=True, initial=0, where=np.isfinite(values))
        values = np.where(np.abs(values) < 1e-7 * largest, 0, values)
    abridge |= (values.size if isinstance(values, np.ndarray) else len(values)) > _MOST_NUMBERS
    if abridge and len(values) > 2 * _END_NUMBERS:
        values = [*values[:_END_NUMBERS], GAP, *values[-_END_NUMBERS:]]
    texts = (
        _listed(part, abridge) if isinstance(part, np.ndarray) and part.ndim else brief(part)
        for part in values
    )
    return f"[{', '.join(texts)}]"


RATES = ("pf", "pd", "pe")


def rate_columns(result: Any, rates: Sequence[str] = RATES) -> dict[str, float]:
    """A one-round result's rates, and the ends of their intervals."""
    columns: dict[str, float] = {}
    for rate in rates:
        low, high = getattr(result, f"{rate}_interval").tolist()
        columns |= {rate: float(getattr(result, rate)), f"{rate}_low": low, f"{rate}_high": high}
    return columns


def rate_cell(row: Mapping[str, Any], rate: str, *style: Any) -> str:
    """`with_interval` for one rate of a row that has `rate_columns`."""
    return with_interval(row[rate], [row[f"{rate}_low"], row[f"{rate}_high"]], *style)


class Columns(dict[str, np.ndarray]):
    """What `sweep` returns: a `dict` of NumPy columns that shows itself as a table."""

    @classmethod
    def of(cls, rows: Sequence[Mapping[str, Any]]) -> "Columns":
        """The columns of rows that all have the same names."""
        return cls({name: _column([row[name] for row in rows]) for name in rows[0]})

    def __repr__(self) -> str:
        table = _table(self)
        return super().__repr__() if table is None else table.text()

    def _repr_html_(self) -> str | None:
        table = _table(self)
        return None if table is None else table.html()


def _column(values: list[Any]) -> np.ndarray:
    if all(isinstance(value, int | float | str | np.generic) for value in values):
        return np.array(values)
    return np.fromiter(values, object, len(values))


def _table(columns: Columns) -> Table | None:
    """None once a user's changes have left something other than equally long columns."""
    shapes = {
        value.shape[:1] if isinstance(value, np.ndarray) else () for value in columns.values()
    }
    if len(shapes) != 1 or () in shapes:
        return None
    ((n_rows,),) = shapes
    ends = {rate: (f"{rate}_low", f"{rate}_high") for rate in RATES}
    ends = {rate: pair for rate, pair in ends.items() if {rate, *pair} <= columns.keys()}
    names = [name for name in columns if not any(name in pair for pair in ends.values())]

    def cell(name: str, index: int | None) -> str:
        if index is None:
            return GAP
        row = {key: column[index] for key, column in columns.items()}
        return rate_cell(row, name) if name in ends else brief(row[name])

    headings = [f"{name} (95%)" if name in ends else str(name) for name in names]
    rows = [[cell(name, index) for name in names] for index in shown_rows(n_rows)]
    return Table(f"Sweep of {n_rows:,} row{'s' * (n_rows != 1)}", headings, rows)
