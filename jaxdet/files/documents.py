"""What scenario files, saved results and checkpoints share: reading, and a format version."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from jaxdet.files.decoding import decode

FORMAT_VERSION = 1
MAX_BYTES = 2**28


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
    return decode(data)


def check_version(version: Any) -> None:
    """Refuse a format that this release does not know."""
    if type(version) is not int or version != FORMAT_VERSION:
        raise ValueError(
            f"format_version is {version!r}, and this jaxdet reads {FORMAT_VERSION}; "
            "upgrade jaxdet if the file is newer"
        )
