"""Opening a market file by what it holds, not by its extension."""

import gzip
import io
import re
import warnings
import zipfile
import zlib
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet

from lqpbench.market.cells.grid import TOP_ROWS, Block, Grid, NoTableError
from lqpbench.market.cells.text import read_text
from lqpbench.market.limits import check_bytes, check_values
from lqpbench.market.messages import listing
from lqpbench.market.options import ReadOptions
from lqpbench.qp.errors import InputError

_GZIP, _ZIP, _PARQUET, _OLD_EXCEL = b"\x1f\x8b", b"PK\x03\x04", b"PAR1", b"\xd0\xcf\x11\xe0"
_TABLE_SUFFIX = re.compile(r"(\.(csv|tsv|txt|xlsx|xlsm|xls|parquet|gz|zip))+$", re.IGNORECASE)
_NOT_DATA = re.compile(r"(^|/)(\.|~\$|__MACOSX/)|readme", re.IGNORECASE)
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, pa.ArrowException)
_MOST_WRAPPINGS = 3
_CHUNK_BYTES = 1 << 24
_CELLS_A_BLOCK = 500_000


@dataclass(frozen=True)
class Opener:
    """Finds the tables in a file, folder, archive or workbook."""

    options: ReadOptions
    notes: list[str]

    def grids(self, path: Path) -> Generator[Grid, None, None]:
        """Each grid must be read before the next is asked for."""
        try:
            if path.is_dir():
                files = {f.relative_to(path).as_posix(): f for f in path.rglob("*") if f.is_file()}
                sizes = {member: file.stat().st_size for member, file in files.items()}
                yield from self._members(path.name, "", sizes, lambda m: files[m].open("rb"), 0)
            else:
                check_bytes(path.name, path.stat().st_size)
                yield from self._unpack(path.name, "", path.open("rb"), 0)
        except OSError as error:
            raise InputError(
                f"cannot read {error.filename or path}: {error.strerror}; "
                "give the path of a file or folder that can be read."
            ) from None

    def _members(
        self, name: str, title: str, sizes: dict[str, int], open_: Callable[[str], Any], depth: int
    ) -> Iterator[Grid]:
        files = sorted(file for file in sizes if not _NOT_DATA.search(file))
        tables = [file for file in files if _TABLE_SUFFIX.search(file)] or files
        wanted = [file for file in tables if self.options.sheet in (file, PurePosixPath(file).name)]
        chosen = wanted or tables
        check_bytes(name, sum(sizes[file] for file in chosen))
        if len(chosen) == 1:
            yield from self._unpack(name, title, open_(chosen[0]), depth)
            return
        if self.options.sheet and not wanted and not any(".xls" in f.lower() for f in tables):
            raise InputError(f"{name} holds {listing(tables)}; name one of them with --sheet.")
        for file in chosen:
            stem = _TABLE_SUFFIX.sub("", PurePosixPath(file).name)
            try:
                yield from self._unpack(f"{name}/{file}", stem, open_(file), depth)
            except NoTableError:
                self.notes.append(f"{name}: passed over {file}, which is not a table.")

    def _unpack(self, name: str, title: str, file: Any, depth: int) -> Iterator[Grid]:
        if depth > _MOST_WRAPPINGS:
            file.close()
            raise InputError(f"{name} holds archives within archives; unpack it first.")
        with file, _naming_damage(name), io.BufferedReader(file) as stream:
            start = stream.peek(len(_ZIP))
            if start.startswith(_GZIP):
                yield from self._unpack(name, title, gzip.GzipFile(fileobj=stream), depth + 1)
            elif start.startswith(_OLD_EXCEL):
                raise InputError(f"{name} is an old or encrypted workbook; save it as plain xlsx.")
            elif start.startswith((_ZIP, _PARQUET)):
                seekable = stream if depth == 0 and stream.seekable() else _held(name, stream)
                if start.startswith(_ZIP):
                    yield from self._zip(name, title, seekable, depth + 1)
                else:
                    yield self._grid(name, title, _parquet_blocks(name, seekable))
            else:
                yield self._grid(
                    name, title, *read_text(name, stream, self.options.encoding, self.notes)
                )

    def _zip(self, name: str, title: str, stream: Any, depth: int) -> Iterator[Grid]:
        with zipfile.ZipFile(stream) as archive:
            sizes = {m.filename: m.file_size for m in archive.infolist() if not m.is_dir()}
            if "xl/workbook.xml" not in sizes:
                yield from self._members(name, title, sizes, archive.open, depth)
                return
        check_bytes(name, sum(sizes.values()), held=True)
        with _inside_openpyxl(name):
            import openpyxl

            book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
            sheets = _choose_sheets(name, book.worksheets, self.options.sheet)
        if len(sheets) > 1:
            for sheet in sheets:
                yield self._grid(f"{name}/{sheet.title}", sheet.title, _sheet_blocks(name, sheet))
            return
        if len(book.worksheets) > 1 and not title:
            self.notes.append(f"{name}: read the sheet {sheets[0].title!r}; --sheet picks another.")
        yield self._grid(name, title, _sheet_blocks(name, sheets[0]))

    def _grid(self, name: str, title: str, blocks: Iterator[Block], delimiter: str = "") -> Grid:
        def guarded() -> Iterator[Block]:
            with _naming_damage(name):
                yield from blocks

        return Grid(name, title, guarded(), self.notes, delimiter)


def _held(name: str, stream: io.BufferedReader) -> io.BytesIO:
    content = io.BytesIO()
    while chunk := stream.read(_CHUNK_BYTES):
        check_bytes(name, content.tell() + len(chunk), held=True)
        content.write(chunk)
    return content


def _choose_sheets(name: str, sheets: list[Any], wanted: str | None) -> list[Any]:
    """The sheet that was asked for, else those with more than a few rows."""
    for sheet in sheets:
        sheet.reset_dimensions()
    named = [sheet for sheet in sheets if sheet.title.casefold() == (wanted or "").casefold()]
    if named or len(sheets) == 1:
        return named or sheets
    long = [s for s in sheets if any(map(any, s.iter_rows(30, 60, values_only=True)))]
    # Datastream keeps its queries, with their start dates, on a sheet of this name.
    if wanted is None and (data := [sheet for sheet in long if sheet.title != "REQUEST_TABLE"]):
        return data
    titles = listing(repr(sheet.title) for sheet in sheets)
    raise InputError(f"{name} has the sheets {titles}; name the one to read with --sheet.")


def _sheet_blocks(name: str, sheet: Any) -> Iterator[Block]:
    remaining = enumerate(sheet.iter_rows(values_only=True), 1)
    while True:
        rows: dict[int, list[str]] = {}
        with _inside_openpyxl(name):
            for number, row in remaining:
                rows[number] = ["" if value is None else str(value) for value in row]
                if len(rows) > TOP_ROWS and len(rows) * len(row) > _CELLS_A_BLOCK:
                    break
        if not rows:
            return
        yield Block.of(name, list(rows), list(rows.values()))


def _parquet_blocks(name: str, stream: Any) -> Iterator[Block]:
    """The names of the columns stand above the first rows, as in a text file."""
    file = pyarrow.parquet.ParquetFile(stream)
    check_values(name, file.metadata.num_rows)
    names = file.schema_arrow.names
    header = Block.of(name, [0], [[re.sub(r"__index_level_\d+__", "", n) for n in names]])
    size = max(TOP_ROWS, _CELLS_A_BLOCK // max(len(names), 1))
    start = 1
    for batch in file.iter_batches(size, use_threads=False):
        block = Block(np.arange(start, start + len(batch), dtype=np.int32), pa.table(batch))
        if start == 1:
            texts = [[header.texts([c]), block.texts([c])] for c in range(len(names))]
            cells = pa.table(list(map(pa.chunked_array, texts)), names)
            block = Block(np.arange(len(cells), dtype=np.int32), cells)
        start += len(batch)
        yield block


@contextmanager
def _naming_damage(name: str, kinds: tuple[type[Exception], ...] = _DAMAGE) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except kinds as error:
        raise InputError(
            f"{name} is damaged or encrypted ({error}); save or download it again."
        ) from None


@contextmanager
def _inside_openpyxl(name: str) -> Iterator[None]:
    """It warns about styles, which hold no values, and fails on damage with almost any type."""
    with warnings.catch_warnings(action="ignore"), _naming_damage(name, (Exception,)):
        yield
