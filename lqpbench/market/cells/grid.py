"""A table's cells, a block of rows at a time, whatever its format."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lqpbench.market.limits import check_values
from lqpbench.qp.errors import InputError

TOP_ROWS = 200


class NoTableError(InputError):
    """A file is empty or has no dates. Among several files, it is passed over."""


class Block(NamedTuple):
    """Some rows, and the number of each in its file."""

    lines: np.ndarray
    cells: pa.Table

    @classmethod
    def of(cls, name: str, lines: Sequence[int], rows: Sequence[Sequence[str]]) -> "Block":
        """From rows of any lengths."""
        check_values(name, len(rows) * max(map(len, rows), default=0))
        columns = [pa.array(c, pa.string()) for c in itertools.zip_longest(*rows, fillvalue="")]
        return cls(np.array(lines, np.int32), pa.table(columns, [""] * len(columns)))

    def texts(self, columns: Sequence[int], rows: np.ndarray | None = None) -> pa.Array:
        """Stripped text, one column after another, of the rows where the mask `rows` is true."""
        chunks = [chunk for column in columns for chunk in self._column(column).chunks]
        texts = pa.chunked_array(chunks, pa.string()).combine_chunks()
        if rows is not None and not rows.all():
            texts = texts.filter(np.tile(rows, len(columns)))
        return pc.utf8_trim_whitespace(texts.fill_null(""))

    def rows(self, chosen: np.ndarray) -> np.ndarray:
        """(rows, columns) Python strings of the rows with these indices."""
        width = self.cells.num_columns
        texts = Block(self.lines[chosen], self.cells.take(chosen)).texts(range(width))
        return texts.to_numpy(zero_copy_only=False).reshape(width, len(chosen)).T

    def _column(self, column: int) -> pa.ChunkedArray:
        if column < self.cells.num_columns:
            try:
                return self.cells.column(column).cast(pa.string())
            except (pa.ArrowNotImplementedError, pa.ArrowInvalid):
                pass  # Parquet's lists and bytes hold neither dates nor prices.
        return pa.chunked_array([pa.nulls(len(self.lines), pa.string())])


@dataclass(eq=False)
class Grid:
    """One table, which can be read through once.

    Attributes:
        title: the file's stem or the sheet's name, if the table is one of several; else "".
        notes: what was dropped or assumed. Every step of reading adds to it.
        delimiter: of a text file; "" for a workbook or Parquet.
    """

    name: str
    title: str
    rest: Iterator[Block]
    notes: list[str]
    delimiter: str = ""

    @cached_property
    def first(self) -> Block:
        """The header and enough rows to judge the columns by."""
        block = next(self.rest, None)
        if block is None or not block.cells.num_columns:
            raise NoTableError(f"{self.name} is empty; give a table with a column of dates.")
        return block

    @property
    def row_word(self) -> str:
        return "line" if self.delimiter else "row"

    def note(self, sentence: str) -> None:
        self.notes.append(f"{self.name}: {sentence}")

    def error(self, line: int, message: str) -> InputError:
        return InputError(f"{self.name}, {self.row_word} {line}: {message}")


def distinct(texts: pa.Array) -> tuple[np.ndarray, list[str]]:
    """The different texts, and for each cell the index of its own among them."""
    encoded = texts.dictionary_encode()
    return encoded.indices.to_numpy(), encoded.dictionary.to_pylist()
