"""Files on disk: text however it was saved, format versions, and writing in one step."""

import codecs
import csv
import io
import os
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

FORMAT_VERSION = 1
MAX_BYTES = 2**28
MAX_LINE = 2**26

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def guess_encoding(head: bytes) -> str:
    """The encoding that a file's first bytes point to."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    for encoding, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high_bytes.count(0) > len(high_bytes) / 2:
            return encoding
    return "utf-8-sig"


def text_lines(stream: IO[bytes], encoding: str) -> Iterator[str]:
    """Lines, with any ending as a newline. One not in the encoding is read as Windows-1252."""
    try:
        text = io.TextIOWrapper(stream, encoding, errors="surrogateescape")
    except LookupError:
        raise ValueError(f"--encoding is {encoding!r}; give a name such as cp1251") from None
    try:
        for number, line in enumerate(iter(lambda: text.readline(MAX_LINE), ""), 1):
            if len(line) == MAX_LINE:
                raise ValueError(f"line {number} is past the limit of {MAX_LINE:,} characters")
            if "\0" in line:
                raise ValueError(f"line {number} holds binary data; give a text file")
            if not line.isascii() and any("\udc80" <= c <= "\udcff" for c in line):
                line = line.encode(errors="surrogateescape").decode("cp1252", errors="replace")
            yield line.lstrip("\ufeff").replace("\x1a\n", "\n").rstrip("\x1a")
    except UnicodeError:
        raise ValueError(f"the text is not {encoding}, or is cut short; save it as UTF-8") from None
    finally:
        if not stream.closed:
            text.detach()  # the caller owns the stream


@contextmanager
def naming(path: Any) -> Iterator[None]:
    """Put the file's name before any complaint about its content."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    except RecursionError:
        raise ValueError(f"{path}: it is nested too deeply; give flat tables and arrays") from None


def read_document(path: str | os.PathLike) -> str:
    """The text of a file that is read whole."""
    with open(path, "rb") as file:
        too_large = os.fstat(file.fileno()).st_size > MAX_BYTES
        data = b"" if too_large else file.read(MAX_BYTES + 1)
    if too_large or len(data) > MAX_BYTES:
        raise ValueError(
            f"it is past the limit of {MAX_BYTES:,} bytes; check that it is the right file"
        )
    return "".join(text_lines(io.BytesIO(data), guess_encoding(data[:4096])))


def check_version(version: Any) -> None:
    """Refuse a format that this release does not know."""
    if type(version) is not int or version != FORMAT_VERSION:
        raise ValueError(
            f"format_version is {version!r}, and this jaxdet reads {FORMAT_VERSION}; "
            "upgrade jaxdet if the file is newer"
        )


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
