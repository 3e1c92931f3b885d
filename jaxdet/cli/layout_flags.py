"""The flags that say how a recording is laid out. Importing this does not load JAX."""

from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

if TYPE_CHECKING:
    from jaxdet.files.cells import Layout

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}


@dataclass(frozen=True, kw_only=True)
class LayoutFlags:
    """Each field is a flag of a command that reads a recording."""

    missing: Annotated[str | None, Option(help="A further value that marks a gap.")] = None
    drop_columns: Annotated[str | None, Option(help="Numbers from 1 or names: 1,5-8,time.")] = None
    index: Annotated[bool | None, Option(help="The first column is an index or a time.")] = None
    header: Annotated[bool | None, Option(help="The first row holds names.")] = None
    skip_rows: Annotated[int, Option(help="Skip this many lines first.")] = 0
    delimiter: Annotated[str | None, Option(help="One character, or tab or space.")] = None
    decimal: Annotated[str | None, Option(help="The decimal mark: . or ,")] = None
    encoding: Annotated[str | None, Option(help="Such as cp1251.")] = None
    transpose: Annotated[bool, Option("--transpose", help="A row is a sensor.")] = False
    array: Annotated[str | None, Option(help="The array of a .npz or .mat, or the sheet.")] = None
    long: Annotated[
        str | None,
        Option(metavar="TIME,SENSOR,VALUE", help="A row is one reading, in these columns."),
    ] = None
    wide: Annotated[bool, Option("--wide", help="A row is a round, though it looks --long.")] = (
        False
    )

    def layout(self) -> "Layout":
        """The flags, checked."""
        from jaxdet._core import checks
        from jaxdet.files.cells import Layout

        if self.long is not None and (self.wide or self.drop_columns):
            raise ValueError("--long names all the columns; leave out --wide and --drop-columns")
        checked: dict[str, Any] = {
            "delimiter": _delimiter(self.delimiter),
            "decimal": self.decimal and checks.choice("decimal", self.decimal, (".", ",")),
            "skip_rows": checks.integer("skip_rows", self.skip_rows, 0, 2**62),
        }
        return Layout(**{flag.name: getattr(self, flag.name) for flag in fields(Layout)} | checked)


def _delimiter(text: str | None) -> str | None:
    text = text and _DELIMITER_NAMES.get(text, text)
    if text is not None and (len(text) != 1 or text in '"\r\n'):
        raise ValueError(f"delimiter is {text!r}; give one character, or tab or space")
    return text
