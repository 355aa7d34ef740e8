"""Where the table lies among a file's cells: its header, its dates and its rows of data."""

import re
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd

from lqpbench.market.dates import readings
from lqpbench.market.grid import Grid
from lqpbench.market.messages import listing, quoted
from lqpbench.market.numbers import is_number
from lqpbench.qp.errors import InputError

_DATE_NAMES = (
    "date", "dates", "datum", "data", "fecha", "datetime", "timestamp", "time", "day", "week",
    "weekending", "month", "tradedate", "pricedate", "asofdate", "datadate", "dlycaldt", "caldt",
)  # fmt: skip
_SEARCHED_ROWS = 200
_SEARCHED_COLUMNS = 12
_HEADER_ROWS = 4
_SUMMARY_WORDS = re.compile(r"total|sum|mean|average|count|min|max", re.IGNORECASE)
_UNIT = re.compile(r"|\W+|[(\[].*[)\]]|USD|EUR|GBP|CHF|JPY|percent|pct", re.IGNORECASE)
_YEAR = re.compile(r"\d{4}")
_DECIMAL = re.compile(r"-?\d*[.,]\d+")


@dataclass(frozen=True, eq=False)
class Layout:
    """Indices into a grid. `header` holds up to four rows above the data, the nearest last."""

    date_column: int
    header: list[int]
    rows: np.ndarray
    notes: tuple[str, ...]


def simplify(name: str) -> str:
    """A column's name without case, spaces or punctuation."""
    return re.sub(r"[\W_]", "", name.casefold())


def find_layout(grid: Grid) -> Layout:
    """Find the table, passing over titles, repeated headers and footers."""
    column = _date_column(grid)
    codes, texts = pd.factorize(grid.cells[:, column].astype(object))
    dated = np.array([bool(readings(text)) for text in texts])[codes]
    first = _first_row(grid, dated, column)
    rows = first + np.flatnonzero(dated[first:])
    above = range(max(first - _HEADER_ROWS, 0), first)
    header = [row for row in above if (np.delete(grid.cells[row], column) != "").any()]
    if len(header) > 1 and all(map(_UNIT.fullmatch, np.delete(grid.cells[header[-1]], column))):
        header.pop()
    _check_header(grid, header, first, column)
    others = (first + np.flatnonzero(~dated[first:])).tolist()
    skipped = [row for row in others if _is_skipped(grid, row, header, column, row > rows[-1])]
    places = listing(grid.place(row) for row in skipped)
    notes = (f"{grid.name}: skipped rows without a date: {places}.",) if skipped else ()
    return Layout(column, header, rows, notes)


def _date_column(grid: Grid) -> int:
    """The column with most dates. Volumes can pass for dates, so a name or a spelling wins."""
    top = grid.cells[:_SEARCHED_ROWS]
    width = top.shape[1]
    is_date = cache(lambda text: bool(readings(text)))
    named = {c for c in range(width) if any(simplify(t) in _DATE_NAMES for t in top[:20, c])}
    searched = sorted({*range(min(width, _SEARCHED_COLUMNS)), width - 1, *named})
    found = {c: [text for text in top[:, c].tolist() if is_date(text)] for c in searched}
    most = max(map(len, found.values()))
    if not most:
        raise InputError(
            f"{grid.name} has no column of dates in its first {_SEARCHED_ROWS} rows; give a header "
            "and then one row for each date, with dates such as 2020-12-31."
        )
    return max(
        (c for c in searched if 2 * len(found[c]) > most),
        key=lambda c: (c in named, not is_number(found[c][-1]), -c),
    )


def _first_row(grid: Grid, dated: np.ndarray, column: int) -> int:
    """The first dated row that is not part of a title, such as "Exported, 2024-01-05"."""
    top = grid.cells[:_SEARCHED_ROWS]
    filled = (top != "").sum(axis=1)
    for row in np.flatnonzero(dated[: len(top)]).tolist():
        below = [r for r in range(row + 1, min(row + 20, len(top))) if not dated[r]]
        has_numbers = any(map(is_number, np.delete(top[row], column)))
        under_header = row > 0 and filled[:row].max() >= filled.max() - 1
        if has_numbers or not below or (under_header and dated[row + 1]):
            return row
    return int(np.argmax(dated))


def _check_header(grid: Grid, header: list[int], first: int, column: int) -> None:
    if not header:
        raise grid.error(first, "the data start with no header above them; add a row of names.")
    names = grid.cells[header[-1]].tolist()
    filled = [name for name in names if name]
    if 2 * sum(bool(_DECIMAL.fullmatch(name)) for name in filled) >= len(filled):
        raise _not_a_date(grid, header[-1], column)


def _is_skipped(grid: Grid, row: int, header: list[int], column: int, in_footer: bool) -> bool:
    """Whether an undated row had values worth a note. Raises if it is data with a bad date."""
    cells = grid.cells[row].tolist()
    label = cells.pop(column)
    if any((grid.cells[row] == grid.cells[above]).all() for above in header):
        return False
    if not any(map(is_number, cells)) or _YEAR.fullmatch(label):
        # Text, or the annual section of a file from French's library.
        return not in_footer
    summary = any(map(_SUMMARY_WORDS.fullmatch, grid.cells[row].tolist()))
    if summary or (in_footer and not label[:1].isdigit()):
        return True
    raise _not_a_date(grid, row, column)


def _not_a_date(grid: Grid, row: int, column: int) -> InputError:
    text = quoted(grid.cells[row, column])
    return grid.error(row, f"{text} is not a date; write it as 2020-12-31, or remove the row.")
