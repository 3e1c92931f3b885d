"""NumPy, MATLAB, Excel and Parquet files. Nothing is ever unpickled."""

import csv
import importlib
import io
import math
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from jaxdet.recordings.table import SAMPLE_ROWS, Block, Layout, Matrix, block_rows

MAX_VALUES = 2**28

_MATLAB_NUMBERS = ("double", "single", "logical", "int", "uint")
_OTHER_FORMATS = {
    b"\x89HDF": "an HDF5 file; save the matrix as .npy, or in MATLAB with save(..., '-v7')",
    b"\x1f\x8b": "compressed; pipe it in: gunzip -c FILE | jaxdet detect -",
    b"\xd0\xcf\x11\xe0": "an old spreadsheet; save it as .xlsx or CSV",
}

Shape = tuple[int, ...]


def array_format(head: bytes, name: str) -> str | None:
    """The kind of array file that starts with these bytes; None for text."""
    for magic, fault in _OTHER_FORMATS.items():
        if head.startswith(magic):
            raise ValueError(f"it is {fault}")
    if head[124:128] in (b"\0\2IM", b"\2\0MI") or head.startswith(b"MATLAB 7.3"):
        return "hdf5 mat"
    if head.startswith(b"PAR1\x15"):
        return "parquet"
    # Version 4 MATLAB files have no signature.
    if head[124:128] in (b"\0\1IM", b"\1\0MI") or (name.lower().endswith(".mat") and b"\0" in head):
        return "mat"
    return "npy" if head.startswith(npy.MAGIC_PREFIX) else "npz" if head[:4] == b"PK\3\4" else None


def read_array(file: IO[bytes], kind: str, layout: Layout) -> Matrix:
    """The table in a file that can seek."""
    notes: list[str] = []
    if kind == "npy":
        with damage():
            shape = _npy_shape(file)
        _pick({"the array": shape}, None, notes)
        file.seek(0)
        with damage():
            array = npy.read_array(file, allow_pickle=False)
    elif kind == "npz":
        array = _read_npz(file, layout.array, notes)
    elif kind == "hdf5 mat":
        array = _read_hdf5_mat(file, layout.array, notes)
    else:
        from scipy.io import loadmat, whosmat  # slow to load

        with damage():
            found = {n: s if k.startswith(_MATLAB_NUMBERS) else None for n, s, k in whosmat(file)}
        name = _pick(found, layout.array, notes)
        file.seek(0)
        with damage():
            array = loadmat(file, variable_names=[name])[name]
    if not isinstance(array, np.ndarray) or array.dtype.kind not in "fiub":
        raise ValueError(f"it holds {array.dtype} values; save a full matrix of real numbers")
    matrix = np.atleast_2d(array)
    matrix = (matrix.T if layout.transpose else matrix)[layout.skip_rows :]
    if not matrix.size:
        raise ValueError(f"no rounds are left of shape {array.shape}; check --skip-rows")

    def blocks(columns: list[int]) -> Iterator[Block]:
        step = block_rows(matrix.shape[1])
        for start in range(0, len(matrix), step):
            values = matrix[start : start + step, columns].astype(np.float64)
            first = layout.skip_rows + start + 1
            yield Block(range(first, first + len(values)), values)

    sample, unit = matrix[:SAMPLE_ROWS].astype(np.float64), "column" if layout.transpose else "row"
    return Matrix(None, sample, [False] * matrix.shape[1], blocks, unit, notes)


def is_workbook(file: IO[bytes]) -> bool:
    """Whether a zip archive is an .xlsx file."""
    with damage():
        return "xl/workbook.xml" in zipfile.ZipFile(file).namelist()


def optional(module: str, kind: str) -> Any:
    """A reader from the `files` extra."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ValueError(
            f"{kind} files need {module}; pip install {module.split('.')[0]}"
        ) from None


def _read_hdf5_mat(file: IO[bytes], wanted: str | None, notes: list[str]) -> Any:
    h5py = optional("h5py", "MATLAB v7.3")
    found: dict[str, Shape | None] = {}
    with damage():
        store = h5py.File(file, "r")
    with store:
        with damage():
            for name in store:
                if isinstance(store.get(name, getlink=True), h5py.HardLink):
                    item = store[name]
                    kind = np.bytes_(item.attrs.get("MATLAB_class", "double")).decode()
                    plain = isinstance(item, h5py.Dataset) and not (
                        item.external or item.is_virtual
                    )
                    numeric = kind.startswith(_MATLAB_NUMBERS) and "MATLAB_empty" not in item.attrs
                    found[name] = item.shape[::-1] if plain and numeric else None
        name = _pick(found, wanted, notes)
        with damage():
            return store[name][()].T  # MATLAB writes columns first


@contextmanager
def damage() -> Iterator[None]:
    """Turn a parser's failure into a refusal."""
    try:
        yield
    except Exception as error:  # the parsers raise a dozen kinds on a broken file
        raise ValueError(f"it is damaged or cut short ({error!s:.80}); save it again") from None


def _npy_shape(file: IO[bytes]) -> Shape | None:
    """The shape in a header, or None if the values are not real numbers."""
    old = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
    return shape if dtype.kind in "fiub" else None


def _read_npz(file: IO[bytes], wanted: str | None, notes: list[str]) -> Any:
    found = {}
    with damage():
        archive = zipfile.ZipFile(file)
        for entry in archive.namelist():
            if entry.endswith(".npy"):
                with archive.open(entry) as member:
                    found[entry.removesuffix(".npy")] = _npy_shape(member)
    if not found:
        raise ValueError("it is a spreadsheet or an archive without arrays; save it as CSV")
    name = _pick(found, wanted, notes)
    with damage(), archive.open(f"{name}.npy") as member:
        return npy.read_array(member, allow_pickle=False)


def _pick(found: Mapping[str, Shape | None], wanted: str | None, notes: list[str]) -> str:
    """The name of the array to read, judged by shapes alone."""
    shapes = {name: shape for name, shape in found.items() if shape is not None}
    listing = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
    candidates = [name for name, shape in shapes.items() if math.prod(shape) > 1]
    if not candidates:
        raise ValueError("it holds no plain matrix of real numbers; save the recording as one")
    if wanted is not None and wanted not in shapes:
        raise ValueError(f"--array is {wanted!r}; give one of {listing}")
    if wanted is None and len(candidates) > 1:
        raise ValueError(f"it holds several arrays: {listing}; choose one with --array")
    name = candidates[0] if wanted is None else wanted
    if len(shapes[name]) > 2 or math.prod(shapes[name]) > MAX_VALUES:
        raise ValueError(
            f"{name} has shape {shapes[name]}; give (rounds, sensors), of at most "
            f"{MAX_VALUES:,} values. Text files may be longer"
        )
    if len(found) > 1:
        notes.append(f"Read the array {name}.")
    return name


def sheet_lines(file: IO[bytes], kind: str, sheet: str | None) -> Iterator[str]:
    """A line of tab-separated cells for each row, so that the rules of text judge every table."""
    for row in _parquet(file) if kind == "parquet" else _workbook(file, sheet):
        line = io.StringIO()
        csv.writer(line, delimiter="\t").writerow(int(c) if type(c) is bool else c for c in row)
        yield " ".join(line.getvalue().splitlines()) + "\n"


def parquet_indices(file: IO[bytes]) -> list[str]:
    """The columns in which pandas stored its index."""
    parquet = optional("pyarrow.parquet", "Parquet")
    with damage():
        about = parquet.ParquetFile(file).schema_arrow.pandas_metadata or {}
        return [name for name in about.get("index_columns", []) if isinstance(name, str)]


def _parquet(file: IO[bytes]) -> Iterator[Iterable[Any]]:
    parquet = optional("pyarrow.parquet", "Parquet")
    with damage():
        table = parquet.ParquetFile(file)
        yield table.schema_arrow.names
        for batch in table.iter_batches(1024):
            # Arrow's own text keeps nanoseconds, and NaN is a gap where None would be a blank row.
            columns = (
                column.cast("string") if str(column.type).startswith("time") else column
                for column in batch.columns
            )
            for row in zip(*(column.to_pylist() for column in columns), strict=True):
                yield ["NaN" if cell is None else cell for cell in row]


def _workbook(file: IO[bytes], wanted: str | None) -> Iterator[Iterable[Any]]:
    openpyxl = optional("openpyxl", ".xlsx")
    with damage():
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        widths = {sheet.title: sheet.max_column or 0 for sheet in book.worksheets}
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs state a size that leaves rows out
        names = [sheet.title for sheet in book.worksheets if any(map(any, sheet.values))]
    if wanted not in names and (wanted is not None or len(names) > 1):
        raise ValueError(f"it has the sheets {', '.join(names)}; choose one with --array")
    with damage():
        for name in [wanted] if wanted else names:
            for row in book[name].values:  # each ends at its last filled cell
                widths[name] = max(widths[name], len(row))
                yield [*row, *[None] * (widths[name] - len(row))]
