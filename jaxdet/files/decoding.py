"""Bytes to lines of text, however the file was saved."""

import codecs
import io
from collections.abc import Iterator
from typing import IO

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
    """Lines with any ending. One that is not in the encoding is read as Windows-1252."""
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
            yield line.lstrip("\ufeff").rstrip("\n\x1a")
    except UnicodeError:
        raise ValueError(f"the text is not {encoding}, or is cut short; save it as UTF-8") from None
    finally:
        if not stream.closed:
            text.detach()  # the caller owns the stream


def decode(data: bytes) -> str:
    """A whole small file as text."""
    return "\n".join(text_lines(io.BytesIO(data), guess_encoding(data[:4096])))


class Rewound(io.RawIOBase):
    """A stream that cannot seek, with the bytes already read from it put back."""

    def __init__(self, head: bytes, rest: IO[bytes]) -> None:
        self.head, self.rest = io.BytesIO(head), rest

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        data = self.head.read(len(buffer)) or self.rest.read(len(buffer))
        buffer[: len(data)] = data
        return len(data)
