"""Writing files so that a reader never sees half of one."""

import csv
import io
import os
import uuid
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any


def write_atomically(path: Path, content: str | bytes) -> None:
    """Replace `path` with `content` in one step, creating its folder if need be."""
    path = path.resolve()  # write through a link, not over it
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} is not a regular file; give the name of a file to write")
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def check_outputs(outputs: Iterable[Path | None], inputs: Iterable[Path | None] = ()) -> None:
    """Refuse, before any work is done, outputs that cannot be written or that are inputs."""
    paths = (Path("/dev/stdin") if str(path) == "-" else path for path in filter(None, inputs))
    sources, taken = [path for path in paths if path.exists()], set()
    for output in filter(None, outputs):
        if output.exists() and any(output.samefile(source) for source in sources):
            raise ValueError(f"{output} is an input and would be overwritten; name another output")
        if output.resolve() in taken:
            raise ValueError(f"{output} is named for two outputs; give each its own file")
        taken.add(output.resolve())
        folder = next(parent for parent in output.absolute().parents if parent.exists())
        if output.is_dir() or not folder.is_dir() or not os.access(folder, os.W_OK):
            raise ValueError(f"{output} cannot be written; name a file in a folder that you own")


def csv_text(rows: Sequence[Mapping[str, Any]]) -> str:
    """Rows with the same keys, as CSV with a header."""
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


def as_text_cell(name: str) -> str:
    """A name that a spreadsheet will not run as a formula."""
    return f"'{name}" if name.lstrip()[:1] in ("=", "+", "-", "@") else name
