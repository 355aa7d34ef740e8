"""Rows without a date: titles, totals and repeated headers pass; data with a bad date do not."""

import re
from collections.abc import Iterator

import numpy as np

from lqpbench.market.cells.grid import Block
from lqpbench.market.cells.numbers import is_missing, is_number
from lqpbench.market.layouts.header import Header, not_a_date
from lqpbench.market.words import simplify

_SUMMARY = re.compile(r"total|sum|mean|average|count|min|max", re.IGNORECASE)
_YEAR = re.compile(r"\d{4}")
_MOST_ROWS = 10_000


class Undated:
    """Collects the undated rows of some columns, the first of which holds the dates."""

    def __init__(self, header: Header, columns: list[int], is_wide: bool) -> None:
        self._header, self._columns, self._is_wide = header, columns, is_wide
        self._headings = [[simplify(row[column]) for column in columns] for row in header.rows]
        self._rows: list[tuple[int, str, list[str]]] = []

    def read(self, block: Block, rows: np.ndarray) -> None:
        if not rows.any():
            return
        texts = block.texts(self._columns, rows).to_numpy(zero_copy_only=False)
        cells = texts.reshape(len(self._columns), -1).T
        filled = (cells != "").any(axis=1)
        for line, row in zip(block.lines[rows][filled], cells[filled].tolist(), strict=True):
            if not all(map(is_missing, row)) and list(map(simplify, row)) not in self._headings:
                self._rows.append((line, row[0], row[1:]))
            if len(self._rows) > _MOST_ROWS:
                raise not_a_date(self._header.grid, *self._rows[0][:2])

    def next_title(self) -> tuple[int, str] | None:
        """The line and the words that begin another section. Later rows are forgotten."""
        for index, (line, label, cells) in enumerate(self._rows):
            if not any(map(is_number, cells)) or not label[:1].isdigit():
                del self._rows[index:]
                return line, label
        return None

    def skipped(self, last_dated_line: int) -> Iterator[int]:
        """The lines that are worth a note. Raises for data with a bad date."""
        grid = self._header.grid
        for line, label, cells in self._rows:
            in_footer, has_numbers = line > last_dated_line, any(map(is_number, cells))
            is_header = simplify(label) == self._headings[-1][0] and all(cells) and not has_numbers
            is_summary = any(map(_SUMMARY.fullmatch, (label, *cells)))
            if is_header and self._is_wide and not in_footer:
                cause = "a second header has other names than the first; give one table."
                raise grid.error(line, cause)
            if not has_numbers or _YEAR.fullmatch(label):
                # Text, or the annual section of a file from French's library.
                if not in_footer:
                    yield line
            elif is_summary or (in_footer and not label[:1].isdigit()):
                yield line
            else:
                raise not_a_date(grid, line, label)
