"""JAX's persistent compilation cache, in the user's cache folder, for the length of a command."""

import os
import re
import stat
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import platformdirs

MAX_BYTES = 2**28
_BLOCK = 4096  # what even the smallest file takes on a disk
_FAULT = r"Error (reading|writing) persistent compilation cache entry for '([\w.-]*)"


@contextmanager
def compilation_cache(wanted: bool) -> Iterator[None]:
    """Keep compiled code, unless the user has told JAX where, or not, to keep it."""
    import jax
    from jax.experimental.compilation_cache.compilation_cache import reset_cache

    before = dict(jax.config.values)
    users = before["jax_compilation_cache_dir"] is not None
    wanted = wanted and not users and before["jax_enable_compilation_cache"]
    folder = private_folder() if wanted else None
    if folder is None:
        yield
        return

    def apply(settings: dict[str, Any]) -> None:
        for name, value in settings.items():
            jax.config.update(name, value)
        reset_cache()  # JAX looks at its settings only once

    ours: dict[str, Any] = {"jax_compilation_cache_dir": str(folder)}
    least_time = "jax_persistent_cache_min_compile_time_secs"
    if least_time.upper() not in os.environ:
        ours[least_time] = 0.0  # the many small compiles add up to more than the few large ones
    apply(ours)
    try:
        with _mending(folder):
            yield
    finally:
        apply({name: before[name] for name in ours})
        prune(folder, MAX_BYTES)


def private_folder() -> Path | None:
    """The cache's folder, or None unless it is this user's alone: JAX runs what it finds there."""
    try:
        home = platformdirs.user_cache_path("jaxdet", appauthor=False)
        for folder in (home, home / "compiled"):
            folder.mkdir(0o700, parents=True, exist_ok=True)
            if os.name == "posix":
                status = folder.stat()
                if status.st_uid != os.getuid() or status.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
                    return None
                if status.st_mode & (stat.S_IRWXG | stat.S_IRWXO):
                    folder.chmod(status.st_mode & stat.S_IRWXU)
    except (OSError, RuntimeError):  # the second, for a user with no home
        return None
    return folder


def prune(folder: Path, most: int) -> None:
    """Delete the files that were used longest ago, down to `most` bytes.

    JAX's own bound takes a lock and reads the whole folder for each entry that it writes.
    """
    files = []
    for parent, _, names in os.walk(folder):
        for path in (Path(parent, name) for name in names):
            with suppress(OSError):  # another command may be trimming too
                status = path.lstat()
                used = max(status.st_atime, status.st_mtime)
                files.append((used, max(status.st_size, _BLOCK), path))
    for _, size, path in sorted(files, reverse=True):
        most -= size
        if most < 0:
            with suppress(OSError):
                path.unlink()


@contextmanager
def _mending(folder: Path) -> Iterator[None]:
    """Hush JAX's warnings of entries that it cannot read or write, and delete those entries.

    JAX compiles afresh after such a fault, but would never replace the damaged file.
    """
    show = warnings.showwarning

    def mend(message: Warning | str, *details: Any, **more: Any) -> None:
        fault = re.match(_FAULT, str(message))
        if fault is None:
            show(message, *details, **more)
            return
        with suppress(OSError):
            for entry in folder.glob(f"{fault[2]}-*"):  # the warning names only the function
                entry.unlink(missing_ok=True)

    with warnings.catch_warnings():
        warnings.filterwarnings("always", _FAULT)
        warnings.showwarning = mend
        yield
