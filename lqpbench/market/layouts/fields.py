"""Which of a layout's columns to read, and which dates go with each."""

import bisect

import numpy as np

from lqpbench.market.layouts.header import Header
from lqpbench.market.layouts.layout import Layout
from lqpbench.market.messages import listing, quoted
from lqpbench.market.options import ReadOptions
from lqpbench.market.words import Field, asset_name, field_of, meaning, simplify
from lqpbench.qp.errors import InputError

# The column of each asset, by field. The first field has the values, and the others correct them.
Fields = dict[str, dict[str, int]]


def choose_fields(header: Header, layout: Layout, options: ReadOptions) -> Fields:
    grid, labels = header.grid, layout.labels
    if not labels:
        raise InputError(f"{grid.name} has dates but no values; give a column for each asset.")
    assets = {asset_name(label.asset) for label in labels.values()}
    columns: dict[str, list[int]] = {}
    for column, label in labels.items():
        columns.setdefault(label.field, []).append(column)
    if layout.tickers is None and len(assets) == 1 and any(columns) and not grid.title:
        raise header.error(
            f"the columns ({listing(header.names.values())}) are fields of one asset; give a "
            "column for each asset, add a ticker column, or give a folder with a file for each."
        )
    main = _main_field(header, columns, options)
    extras = _corrections(columns, main, options)
    fields = {name: _by_asset(header, layout, columns[name]) for name in (main, *extras)}
    if lacking := sorted(assets - {*fields[main], ""}):
        grid.note(f"dropped assets without {quoted(main)}: {listing(lacking)}.")
    unused = [name for column, name in header.names.items() if column not in labels and name]
    if unused and layout.tickers is None and any(columns):
        grid.note(f"dropped columns that are no asset's field: {listing(unused)}.")
    return fields


def holds_returns(header: Header, fields: Fields) -> bool:
    """By name and by sign, since a "total return" may be an index."""
    name, columns = next(iter(fields.items()))
    if field_of(name) is not Field.RETURN:
        return False
    return any((header.numbers(column) <= 0).any() for column in columns.values())


def date_columns(header: Header, layout: Layout, columns: list[int]) -> list[int]:
    """The dates of each column: the nearest on its left, unless the table puts them after."""
    if layout.tickers is not None:
        return [header.date_columns[0]] * len(columns)
    used = sorted(layout.labels)
    # Of dates with no values between them, the likeliest stand for all.
    by_place = {bisect.bisect(used, column): column for column in header.date_columns[::-1]}
    dates = sorted(by_place.values())
    after = used[0] < dates[0] and used[-1] < dates[-1]
    chosen = [dates[max(bisect.bisect(dates, column) - (not after), 0)] for column in columns]
    if (count := len(set(chosen))) > 1:
        header.grid.note(f"matched the rows of {count} columns of dates by their dates.")
    return chosen


def _main_field(header: Header, columns: dict[str, list[int]], options: ReadOptions) -> str:
    name = header.grid.name
    if options.price_column:
        if not any(columns):
            raise InputError(
                f"{name} has one column for each asset, and no field "
                f"{quoted(options.price_column)} to choose; leave --price-column out."
            )
        wanted = [field for field in columns if simplify(field) == simplify(options.price_column)]
    elif len(columns) == 1 and field_of(*columns) not in (Field.OTHER, Field.ADJUSTMENT):
        return next(iter(columns))
    elif options.returns:
        wanted = _of_kind(columns, Field.RETURN) + [f for f in columns if simplify(f) == "value"]
    else:
        wanted = _of_kind(columns, Field.ADJUSTED_PRICE, Field.PRICE, Field.RETURN)
    for field in wanted:
        # yfinance adds an empty "Adj Close" for a ticker that it could not download.
        if any(map(header.glance, columns[field])):
            return field
    raise InputError(
        f"{name} has the fields {listing(map(quoted, columns))}; "
        "name one that holds values with --price-column."
    )


def _corrections(columns: dict[str, list[int]], main: str, options: ReadOptions) -> list[str]:
    """The fields that say what raw prices leave out: splits, dividends and delistings."""
    if options.returns or field_of(main) is Field.RETURN:
        return [field for field in columns if simplify(field) == "dlret" != simplify(main)]
    if field_of(main) is not Field.PRICE:
        return []
    return _of_kind(columns, Field.ADJUSTMENT) + _of_kind(columns, Field.RETURN)[:1]


def _of_kind(columns: dict[str, list[int]], *kinds: Field) -> list[str]:
    """The fields of these kinds, the best first."""
    ranked = sorted(columns, key=lambda field: meaning(field)[1])
    return [field for kind in kinds for field in ranked if field_of(field) is kind]


def _by_asset(header: Header, layout: Layout, columns: list[int]) -> dict[str, int]:
    found: dict[str, int] = {}
    for column in columns:
        asset, field = layout.labels[column]
        name = asset_name(asset)
        if not name and layout.tickers is None and (len(columns) > 1 or not header.grid.title):
            filled = header.sample(column).to_numpy(zero_copy_only=False) != ""
            line = header.grid.first.lines[header.sampled][np.argmax(filled)]
            raise no_name(header, line, column)
        if found.setdefault(name, column) != column:
            raise header.error(
                f"{quoted(name or field)} names both column {found[name] + 1} and column "
                f"{column + 1}; keep one of them."
            )
    return found


def no_name(header: Header, line: int, column: int) -> InputError:
    return header.grid.error(
        line,
        f"column {column + 1} has a value but no name in the header; name the column, or quote "
        "numbers that hold the delimiter.",
    )
