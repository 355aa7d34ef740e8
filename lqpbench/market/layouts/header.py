"""Where a table lies among a file's cells, and what its first rows hold."""

import re
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pyarrow as pa

from lqpbench.market.cells.dates import day_numbers
from lqpbench.market.cells.grid import TOP_ROWS, Block, Grid, NoTableError, distinct
from lqpbench.market.cells.numbers import guess_numbers, is_missing, is_number
from lqpbench.market.messages import quoted
from lqpbench.market.words import CURRENCIES, DATES, TICKERS, field_of, simplify
from lqpbench.qp.errors import InputError

_HEADER_ROWS = 6
_GLANCE = 20
_UNIT = re.compile(rf"|\W+|[(\[].*[)\]]|{CURRENCIES}|percent|pct", re.IGNORECASE)
_DECIMAL = re.compile(r"-?\d*[.,]\d+")
# How pandas and R rename columns whose names are empty or repeated.
_UNNAMED = re.compile(r"Unnamed: \d+(_level_\d)?|\.\.\.\d+", re.IGNORECASE)
_RENAMED = re.compile(r"(\.|\.\.\.)\d+$")


@dataclass(eq=False)
class Header:
    """What a layout is recognised by.

    Attributes:
        rows: the rows of names above the data, the nearest last.
        line, start: the numbers in the file of that last row, and of the first row of data.
        preamble: all the text above the data.
        date_columns: the likeliest first.
        columns: those that are in use and hold no dates.
    """

    grid: Grid
    rows: list[list[str]]
    line: int
    start: int
    preamble: str
    date_columns: list[int]
    columns: list[int] = field(default_factory=list)
    _glances: dict[int, list[str]] = field(default_factory=dict)

    @property
    def names(self) -> dict[int, str]:
        return {column: self.rows[-1][column] for column in self.columns}

    def row_labelled(self, label: str) -> list[str] | None:
        """The row with this word above the dates."""
        rows = {simplify(row[self.date_columns[0]]): row for row in self.rows}
        return rows.get(label)

    def dated(self, block: Block) -> np.ndarray:
        """Which of a block's rows are data."""
        return _has_date(block, self.date_columns) & (block.lines >= self.start)

    @cached_property
    def sampled(self) -> np.ndarray:
        return self.dated(self.grid.first)

    def sample(self, column: int) -> pa.Array:
        return self.grid.first.texts([column], self.sampled)

    def numbers(self, column: int) -> np.ndarray:
        return guess_numbers(self.sample(column))

    def glance(self, column: int) -> list[str]:
        """A few different cells of a column, other than missing ones."""
        if column not in self._glances:
            texts = self.sample(column).unique()[:_GLANCE].to_pylist()
            self._glances[column] = [text for text in texts if not is_missing(text)]
        return self._glances[column]

    def holds_text(self, column: int) -> bool:
        texts = self.glance(column)
        return bool(texts) and not any(map(is_number, texts))

    @cached_property
    def days(self) -> np.ndarray:
        """The sampled rows' day numbers, in the order that most fit; 0 for a row without one."""
        cells, texts = distinct(self.sample(self.date_columns[0]))
        days = np.array([day_numbers(text) or (0, 0, 0) for text in texts]).T
        return max(days, key=np.count_nonzero)[cells]

    def error(self, message: str) -> InputError:
        return self.grid.error(self.line, message)


def find_header(grid: Grid) -> Header:
    """Find the table's start, passing over titles and a row of units."""
    block = grid.first
    top = block.rows(np.arange(min(len(block.lines), TOP_ROWS)))
    filled = (top != "").any(axis=1)
    if not filled.any():
        raise NoTableError(f"{grid.name} is empty; give a table with a column of dates.")
    top, lines = top[filled], block.lines[: len(top)][filled]
    date_columns = _date_columns(grid, top)
    main = date_columns[0]
    first = _first_row(top, _has_date(block, date_columns)[: len(filled)][filled], date_columns)
    above = [r for r in range(first) if any(np.delete(top[r], main))][-_HEADER_ROWS:]
    if len(above) > 1 and _is_units(top[above[-1]], main):
        above.pop()
    if not above:
        raise grid.error(
            lines[first], "the data start with no header above them; add a row of names."
        )
    names = [name for name in top[above[-1]] if name]
    if 2 * sum(bool(_DECIMAL.fullmatch(name)) for name in names) >= len(names):
        raise not_a_date(grid, lines[above[-1]], top[above[-1], main])
    in_blocks = len(date_columns) > 1 or len(above) > 1
    rows = [[_original(name, in_blocks) for name in top[row].tolist()] for row in above]
    if grid.delimiter == " " and main == 0 and len(names) == np.count_nonzero(top[first]) - 1:
        rows[-1] = ["", *rows[-1][:-1]]  # Spaces cannot mark the dates' empty name.
    preamble = "\n".join(" ".join(filter(None, row)) for row in top[:first])
    header = Header(grid, rows, lines[above[-1]], lines[first], preamble, date_columns)
    header.columns = [
        column
        for column, name in enumerate(rows[-1])
        if column not in date_columns
        and (name not in ("", rows[-1][main]) or header.glance(column))
    ]
    return header


def not_a_date(grid: Grid, line: int, text: str) -> InputError:
    cause = f"{quoted(text)} is not a date; write it as 2020-12-31, or remove the row."
    return grid.error(line, cause)


def _has_date(block: Block, columns: list[int]) -> np.ndarray:
    cells, texts = distinct(block.texts(columns))
    dated = np.array([bool(day_numbers(text)) for text in texts], bool)
    return dated[cells].reshape(len(columns), -1).any(axis=0)


def _date_columns(grid: Grid, top: np.ndarray) -> list[int]:
    """The column with most dates, then any others that could date rows of their own.

    Volumes and prices can pass for dates, so a name or a spelling wins.
    """
    found = {}
    for column, cells in enumerate(top.T):
        texts = cells[cells != ""].tolist()
        if any(map(day_numbers, texts[:: -1 - len(texts) // _GLANCE])):
            found[column] = list(filter(day_numbers, texts))
    if not found:
        raise NoTableError(
            f"{grid.name} has no column of dates in its first {TOP_ROWS} rows; give a header "
            "and then one row for each date, with dates such as 2020-12-31."
        )
    ranks = {column: _date_name_rank(top[:_GLANCE, column]) for column in found}
    most = max(map(len, found.values()))
    main = min(
        (c for c, dates in found.items() if 2 * len(dates) > most or ranks[c] == 0),
        key=lambda c: (ranks[c], is_number(found[c][-1]), len(set(found[c])) == 1, c),
    )

    def dates_rows(column: int) -> bool:
        dates, cells = found[column], top[:, column]
        if ranks[column] == ranks[main] < len(DATES):
            return True
        before = np.argmax(cells == dates[0])
        if 5 * len(set(dates)) < 4 * sum(not is_missing(text) for text in cells[before:]):
            return False
        if not is_number(dates[-1]):
            return len(dates) > 1
        # Ids and row numbers of five digits rise as a spreadsheet's days do.
        steps = np.diff([max(day_numbers(text)) for text in dates])
        if len(steps) < 2 or simplify(cells[before - 1]) in TICKERS or all(abs(steps) == 1):
            return False
        return (all(steps > 0) or all(steps < 0)) and bool(np.median(abs(steps)) < 8)

    return [main, *(column for column in found if column != main and dates_rows(column))]


def _date_name_rank(cells: np.ndarray) -> int:
    names = {simplify(_RENAMED.sub("", text)) for text in cells}
    return next((rank for rank, word in enumerate(DATES) if word in names), len(DATES))


def _first_row(top: np.ndarray, dated: np.ndarray, date_columns: list[int]) -> int:
    """The first dated row that is not part of a title, such as "Exported, 2024-01-05"."""
    filled = (top != "").sum(axis=1)
    for row in np.flatnonzero(dated).tolist():
        has_numbers = any(map(is_number, np.delete(top[row], date_columns)))
        under_header = row > 0 and filled[:row].max() >= filled.max() - 1
        if has_numbers or dated[row : row + _GLANCE].all() or (under_header and dated[row + 1]):
            return row
    return int(np.argmax(dated))


def _is_units(row: np.ndarray, date_column: int) -> bool:
    labelled = simplify(row[date_column]) in ("currency", "unit", "units")
    return labelled or all(map(_UNIT.fullmatch, np.delete(row, date_column)))


def _original(name: str, in_blocks: bool) -> str:
    """Undo the renaming of empty names, and of the dates and fields that each block repeats."""
    stem = "" if _UNNAMED.fullmatch(name) else _RENAMED.sub("", name)
    is_repeated = in_blocks and (simplify(stem) in DATES or field_of(stem))
    return stem if not stem or is_repeated else name
