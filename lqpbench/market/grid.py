"""A file's cells as text, whatever its format."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.dtypes import StringDType

from lqpbench.qp.errors import InputError

MAX_BYTES = 1 << 30
MAX_CELLS = 100_000_000
_ROWS_A_BLOCK = 500

# A row's number in its file, and its cells.
Line = tuple[int, Sequence[str]]


@dataclass(frozen=True, eq=False)
class Grid:
    """The rows of a file that are not blank.

    Attributes:
        cells: (rows, columns) stripped text; "" for an empty cell.
        lines: (rows,) each row's number in the file.
        delimiter: of a text file; "" for a workbook or Parquet.
    """

    name: str
    cells: np.ndarray
    lines: np.ndarray
    delimiter: str = ""
    notes: tuple[str, ...] = ()

    def place(self, row: int) -> str:
        return f"{'line' if self.delimiter else 'row'} {self.lines[row]}"

    def error(self, row: int, message: str) -> InputError:
        return InputError(f"{self.name}, {self.place(row)}: {message}")


def make_grid(name: str, lines: Iterable[Line], delimiter: str = "") -> Grid:
    """Pad the rows to one width, a block at a time so that a large file stays compact."""
    blocks, numbers, width = [], [], 0
    remaining = (line for line in lines if line[1])
    while block := list(itertools.islice(remaining, _ROWS_A_BLOCK)):
        numbers += [number for number, _ in block]
        width = max(width, *(len(row) for _, row in block))
        check_cells(name, width * len(numbers))
        padded = [[*row, *[""] * (width - len(row))] for _, row in block]
        blocks.append(np.strings.strip(np.array(padded, dtype=StringDType())))
    cells = np.full((len(numbers), width), "", dtype=StringDType())
    for start, rows in zip(itertools.count(0, _ROWS_A_BLOCK), blocks):
        cells[start : start + len(rows), : rows.shape[1]] = rows
    filled = (cells != "").any(axis=1)
    if not filled.any():
        raise InputError(f"{name} is empty; give a table with a column of dates.")
    return Grid(
        name, cells if filled.all() else cells[filled], np.array(numbers)[filled], delimiter
    )


def check_cells(name: str, count: int) -> None:
    if count > MAX_CELLS:
        raise InputError(
            f"{name} has more than {MAX_CELLS:,} cells, the limit for a market file; "
            "keep fewer assets or columns, or weekly rows only."
        )


def check_bytes(name: str, count: int) -> None:
    if count > MAX_BYTES:
        raise InputError(
            f"{name} holds more than {MAX_BYTES / 2**30:g} GiB, the limit for a market file "
            "once unpacked; keep fewer assets or columns, or weekly rows only."
        )
