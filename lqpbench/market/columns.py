"""What each column of a table holds: one asset (wide), or one field of every asset (long)."""

import re
import unicodedata
from collections.abc import Collection, Iterable
from typing import NamedTuple

import numpy as np

from lqpbench.market.grid import Grid
from lqpbench.market.layout import Layout, simplify
from lqpbench.market.messages import listing, quoted
from lqpbench.market.numbers import is_missing, is_number
from lqpbench.market.options import ReadOptions
from lqpbench.qp.errors import InputError

# Each list is in order of preference.
_PRICES = (
    "adjclose", "adjustedclose", "closeadj", "adjusted", "adjprice", "adjustedprice", "close",
    "closeprice", "closingprice", "closelast", "price", "prices", "pxlast", "last", "prc", "value",
)  # fmt: skip
_RETURNS = ("return", "returns", "ret", "totalreturn", "value")
_TICKERS = (
    "ticker", "tickers", "symbol", "tic", "permno", "ric", "isin", "cusip", "asset", "stock",
    "security", "code", "id",
)  # fmt: skip
_OTHER_FIELDS = (
    "open", "high", "low", "volume", "vol", "dividends", "stocksplits", "capitalgains", "repaired",
)  # fmt: skip
_FIELDS = frozenset([*_PRICES, *_RETURNS, *_OTHER_FIELDS])
_ROW_NUMBER = re.compile(r"|index|unnamed\d+|level\d")
_JOINT = re.compile(r"[._ ,]+")
_LONGEST_JOINED = 80
_SAMPLED_ROWS = 200


class Long(NamedTuple):
    ticker_column: int
    value_column: int


class Wide(NamedTuple):
    """The column of each asset by name, and notes on those that were left out."""

    assets: dict[str, int]
    notes: tuple[str, ...]


def asset_name(text: str) -> str:
    """One spelling of a name, which is safe to print."""
    words = " ".join(unicodedata.normalize("NFKC", text).split())
    return "".join(filter(str.isprintable, words)).upper()


def find_columns(grid: Grid, layout: Layout, options: ReadOptions) -> Wide | Long:
    """Read the header. Columns with neither a name nor a value are left out."""
    used = (grid.cells[layout.rows] != "").any(axis=0) | (grid.cells[layout.header[-1]] != "")
    columns = [int(c) for c in np.flatnonzero(used) if c != layout.date_column]
    levels = [{c: grid.cells[row, c] for c in columns} for row in layout.header]
    names = {c: name for c, name in levels[-1].items() if not _counts_rows(grid, layout, c)}
    if (ticker_column := _ticker_column(grid, layout, names)) is not None:
        del names[ticker_column]
        numeric = {c: name for c, name in names.items() if not _holds_text(grid, layout, c)}
        return Long(ticker_column, _with_field(grid, layout, numeric or names, options)[0])
    if pair := _fields_and_tickers(levels, names):
        return _by_ticker(grid, layout, *pair, options)
    if names and _are_fields(names.values()):
        raise grid.error(
            layout.header[-1],
            f"the columns ({listing(names.values())}) are fields of one asset; give a column for "
            "each asset, or add a ticker column.",
        )
    if options.price_column:
        raise InputError(
            f"{grid.name} has one column for each asset, and no field "
            f"{quoted(options.price_column)} to choose; leave --price-column out."
        )
    return _by_name(grid, layout, names)


def _counts_rows(grid: Grid, layout: Layout, column: int) -> bool:
    """Whether this is the index that pandas and R write in front of a table."""
    name = simplify(grid.cells[layout.header[-1], column])
    sample = grid.cells[layout.rows[:_SAMPLED_ROWS], column].tolist()
    in_front = column == 0 and _ROW_NUMBER.fullmatch(name) is not None
    return in_front and all(map(str.isdigit, sample))


def _holds_text(grid: Grid, layout: Layout, column: int) -> bool:
    sample = grid.cells[layout.rows[:_SAMPLED_ROWS], column].tolist()
    return 2 * sum(not is_number(text) and not is_missing(text) for text in sample) > len(sample)


def _ticker_column(grid: Grid, layout: Layout, names: dict[int, str]) -> int | None:
    """The column that names assets, if the table is long. Then dates repeat."""
    dates = grid.cells[layout.rows, layout.date_column].tolist()
    has_fields = any(simplify(name) in _PRICES + _RETURNS for name in names.values())
    if not has_fields and 4 * len(set(dates)) > 3 * len(dates):
        return None
    named = [c for wanted in _TICKERS for c, name in names.items() if simplify(name) == wanted]
    if named and len(names) > 1:
        return named[0]
    texts = [column for column in names if _holds_text(grid, layout, column)]
    return max(texts, key=lambda c: len(set(grid.cells[layout.rows, c].tolist())), default=None)


def _fields_and_tickers(
    levels: list[dict[int, str]], names: dict[int, str]
) -> tuple[dict[int, str], dict[int, str]] | None:
    """Split a header of two rows, as yfinance writes it, or of joined names, as AAPL.Close."""
    pairs = []
    if len(levels) > 1:
        upper = _fill_merged({column: levels[-2][column] for column in names})
        pairs += [(upper, names), (names, upper)]
    for field_first in (True, False):
        parts = {c: part for c, name in names.items() if (part := _split(name, field_first))}
        if len(parts) == len(names):
            pairs.append(({c: p[0] for c, p in parts.items()}, {c: p[1] for c, p in parts.items()}))
    for fields, tickers in pairs:
        if _are_fields(fields.values()) and not _are_fields(tickers.values()):
            return fields, tickers
    return None


def _split(name: str, field_first: bool) -> tuple[str, str] | None:
    """The field and the ticker in a joined name. "Adj Close" wins over "Close"."""
    text = re.sub(r"[()']", "", name[:_LONGEST_JOINED])
    halves = [(text[: joint.start()], text[joint.end() :]) for joint in _JOINT.finditer(text)]
    splits = halves if field_first else [(field, ticker) for ticker, field in halves]
    known = [split for split in splits if simplify(split[0]) in _FIELDS]
    return max(known, key=lambda split: len(split[0]), default=None)


def _fill_merged(level: dict[int, str]) -> dict[int, str]:
    """A merged cell holds its text only in its first column."""
    filled, last = {}, ""
    for column, text in level.items():
        filled[column] = last = text or last
    return filled


def _are_fields(names: Collection[str]) -> bool:
    """LOW and OPEN are tickers too, so it takes most of the names."""
    distinct = {simplify(name) for name in names}
    return 3 * len(distinct & _FIELDS) > 2 * len(distinct)


def _with_field(
    grid: Grid, layout: Layout, fields: dict[int, str], options: ReadOptions
) -> list[int]:
    """The columns of the field to read."""
    simple = {column: simplify(name) for column, name in fields.items()}
    distinct = set(simple.values())
    if options.price_column:
        wanted: Iterable[str] = [simplify(options.price_column)]
    elif len(distinct) == 1 and distinct.isdisjoint(_OTHER_FIELDS):
        wanted = distinct
    else:
        wanted = _RETURNS if options.returns else _PRICES
    for field in wanted:
        columns = [column for column, name in simple.items() if name == field]
        # yfinance adds an empty "Adj Close" for a ticker that it could not download.
        if not all(_is_empty(grid, layout, column) for column in columns):
            return columns
    raise InputError(
        f"{grid.name} has the fields {listing(map(quoted, dict.fromkeys(fields.values())))}; "
        "name one that holds values with --price-column."
    )


def _is_empty(grid: Grid, layout: Layout, column: int) -> bool:
    return all(map(is_missing, grid.cells[layout.rows, column]))


def _by_ticker(
    grid: Grid,
    layout: Layout,
    fields: dict[int, str],
    tickers: dict[int, str],
    options: ReadOptions,
) -> Wide:
    columns = _with_field(grid, layout, fields, options)
    assets, notes = _by_name(grid, layout, {column: tickers[column] for column in columns})
    if lacking := set(map(asset_name, tickers.values())) - {*assets, ""}:
        field = quoted(fields[columns[0]])
        notes += (f"{grid.name}: dropped assets without {field}: {listing(sorted(lacking))}.",)
    return Wide(assets, notes)


def _by_name(grid: Grid, layout: Layout, names: dict[int, str]) -> Wide:
    wide: dict[str, int] = {}
    ignored = []
    for column, text in names.items():
        cells = grid.cells[layout.rows, column]
        if not any(map(is_number, cells)) and not _is_empty(grid, layout, column):
            ignored.append(asset_name(text) or f"column {column + 1}")
            continue
        if not (name := asset_name(text)):
            raise grid.error(
                layout.rows[np.argmax(cells != "")],
                f"column {column + 1} has a value but no name in the header; name the column, or "
                "quote numbers that hold the delimiter.",
            )
        if wide.setdefault(name, column) != column:
            raise grid.error(
                layout.header[-1],
                f"{quoted(name)} names both column {wide[name] + 1} and column {column + 1}; "
                "keep one of them.",
            )
    note = f"{grid.name}: dropped columns without numbers: {listing(ignored)}."
    return Wide(wide, (note,) if ignored else ())
