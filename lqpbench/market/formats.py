"""Opening a market file by what it holds, not by its extension."""

import gzip
import io
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import IO, Any

import pandas as pd

from lqpbench.market.grid import Grid, Line, check_bytes, check_cells, make_grid
from lqpbench.market.messages import listing
from lqpbench.market.options import ReadOptions
from lqpbench.market.text import read_text
from lqpbench.qp.errors import InputError

_GZIP, _ZIP, _PARQUET, _OLD_EXCEL = b"\x1f\x8b", b"PK\x03\x04", b"PAR1", b"\xd0\xcf\x11\xe0"
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".parquet", ".gz")
_MOST_WRAPPINGS = 3
_CHUNK_BYTES = 1 << 24
_ROWS_A_BATCH = 10_000


def read_grid(path: str | Path, options: ReadOptions) -> Grid:
    """The cells of a text file, workbook or Parquet file, unpacked from zip or gzip."""
    path = Path(path).expanduser()
    try:
        check_bytes(path.name, path.stat().st_size)
        with path.open("rb") as file:
            content = _read_within_limit(path.name, file)
    except OSError as error:
        raise InputError(
            f"cannot read {path}: {error.strerror}; give the path of a file."
        ) from None
    try:
        return _open(path.name, content, options)
    except (zipfile.BadZipFile, zlib.error, gzip.BadGzipFile, EOFError, RuntimeError) as error:
        raise _damaged(path.name, error) from None


def _open(name: str, content: bytes, options: ReadOptions) -> Grid:
    for _ in range(_MOST_WRAPPINGS):
        if content.startswith(_GZIP):
            content = _read_within_limit(name, gzip.GzipFile(fileobj=io.BytesIO(content)))
        elif content.startswith(_ZIP):
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                check_bytes(name, sum(member.file_size for member in archive.infolist()))
                if "xl/workbook.xml" in archive.namelist():
                    return _read_workbook(name, content, options.sheet)
                content = archive.read(_choose_member(name, archive, options.sheet))
        elif content.startswith(_PARQUET):
            return _read_parquet(name, content)
        elif content.startswith(_OLD_EXCEL):
            raise InputError(f"{name} is an old or encrypted workbook; save it as plain xlsx.")
        else:
            return read_text(name, content, options.encoding)
    raise InputError(f"{name} holds archives within archives; unpack it first.")


def _read_within_limit(name: str, stream: IO[bytes] | gzip.GzipFile) -> bytes:
    content = io.BytesIO()
    while chunk := stream.read(_CHUNK_BYTES):
        check_bytes(name, content.tell() + len(chunk))
        content.write(chunk)
    return content.getvalue()


def _choose_member(name: str, archive: zipfile.ZipFile, wanted: str | None) -> str:
    files = [
        member.filename
        for member in archive.infolist()
        if not member.is_dir() and not PurePosixPath(member.filename).name.startswith(".")
    ]
    tables = [
        file
        for file in files
        if file.lower().endswith(_TABLE_SUFFIXES) and "readme" not in file.lower()
    ] or files
    chosen = [file for file in tables if wanted in (file, PurePosixPath(file).name)] or tables
    if len(chosen) != 1:
        raise InputError(
            f"{name} holds {len(chosen)} files ({listing(chosen)}); "
            "name the one to read with --sheet."
        )
    return chosen[0]


def _read_workbook(name: str, content: bytes, wanted: str | None) -> Grid:
    import openpyxl

    try:
        # openpyxl warns about styles and extensions, none of which hold values.
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            sheet = _choose_sheet(name, book.worksheets, wanted)
            grid = make_grid(name, _sheet_lines(sheet))
    except InputError:
        raise
    except Exception as error:  # A damaged workbook fails in openpyxl with almost any type.
        raise _damaged(name, error) from None
    if len(book.worksheets) == 1:
        return grid
    return replace(grid, notes=(f"{name}: read the sheet {sheet.title!r}; --sheet picks another.",))


def _choose_sheet(name: str, sheets: list[Any], wanted: str | None) -> Any:
    """The sheet that was asked for, else the only one with more than a few rows."""
    for sheet in sheets:
        sheet.reset_dimensions()
    named = [sheet for sheet in sheets if sheet.title.casefold() == (wanted or "").casefold()]
    if named or len(sheets) == 1:
        return (named or sheets)[0]
    long = [s for s in sheets if any(map(any, s.iter_rows(30, 60, values_only=True)))]
    if wanted is None and len(long) == 1:
        return long[0]
    titles = listing(repr(sheet.title) for sheet in sheets)
    raise InputError(f"{name} has the sheets {titles}; name the one to read with --sheet.")


def _sheet_lines(sheet: Any) -> Iterator[Line]:
    for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
        yield number, ["" if value is None else str(value) for value in row]


def _read_parquet(name: str, content: bytes) -> Grid:
    import pyarrow
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(content))
        layout = file.metadata
        check_cells(name, layout.num_rows * layout.num_columns)
        groups = map(layout.row_group, range(layout.num_row_groups))
        check_bytes(name, sum(group.total_byte_size for group in groups))
        frame = file.read().to_pandas()
    except (pyarrow.ArrowException, OSError, KeyError, SyntaxError) as error:
        raise _damaged(name, error) from None
    return make_grid(name, _frame_lines(frame))


def _frame_lines(frame: pd.DataFrame) -> Iterator[Line]:
    """A header row for each level of the columns, then the rows, with a stored index in front."""
    index = frame.index.to_frame(index=False)
    if isinstance(frame.index, pd.RangeIndex):
        index = index.iloc[:, :0]
    index_names = [str(name or "") for name in frame.index.names[: index.shape[1]]]
    for level in range(frame.columns.nlevels):
        yield 0, [*index_names, *map(str, frame.columns.get_level_values(level))]
    for start in range(0, len(frame), _ROWS_A_BATCH):
        rows = slice(start, start + _ROWS_A_BATCH)
        left, right = (_as_text(part.iloc[rows]) for part in (index, frame))
        for offset, (keys, values) in enumerate(zip(left, right, strict=True), 1):
            yield start + offset, keys + values


def _as_text(frame: pd.DataFrame) -> list[list[str]]:
    values = frame.astype(object).where(frame.notna(), "").to_numpy().tolist()
    return [[str(value) for value in row] for row in values]


def _damaged(name: str, error: Exception) -> InputError:
    return InputError(f"{name} is damaged or encrypted ({error}); save or download it again.")
