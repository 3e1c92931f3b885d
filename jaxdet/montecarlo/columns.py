"""Results as the rows and columns of a table."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxdet.montecarlo.display import GAP, Table, brief, shown_rows, with_interval

RATES = ("pf", "pd", "pe")


def rate_columns(result: Any, rates: Sequence[str] = RATES) -> dict[str, float]:
    """A one-round result's rates, and the ends of their intervals."""
    columns: dict[str, float] = {}
    for rate in rates:
        low, high = getattr(result, f"{rate}_interval").tolist()
        columns |= {rate: float(getattr(result, rate)), f"{rate}_low": low, f"{rate}_high": high}
    return columns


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
        if name in ends:
            return with_interval(columns[name][index], [columns[end][index] for end in ends[name]])
        return brief(columns[name][index])

    headings = [f"{name} (95%)" if name in ends else str(name) for name in names]
    rows = [[cell(name, index) for name in names] for index in shown_rows(n_rows)]
    return Table(f"Sweep of {n_rows:,} row{'s' * (n_rows != 1)}", headings, rows)
