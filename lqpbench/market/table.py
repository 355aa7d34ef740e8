"""A market file, or several, as numbers by date and asset that can be traced to their lines."""

from contextlib import closing
from dataclasses import dataclass
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd

from lqpbench.market.assets.adjustments import corrected_prices, corrected_returns
from lqpbench.market.assets.quotes import Quotes, in_order, places
from lqpbench.market.assets.rows import read_quotes
from lqpbench.market.assets.tickers import name_assets
from lqpbench.market.cells.dates import as_datetimes
from lqpbench.market.cells.formats import Opener
from lqpbench.market.cells.grid import Grid, NoTableError
from lqpbench.market.layouts import find_layout
from lqpbench.market.layouts.fields import choose_fields, holds_returns
from lqpbench.market.layouts.header import find_header
from lqpbench.market.limits import check_values
from lqpbench.market.messages import listing
from lqpbench.market.options import ReadOptions
from lqpbench.market.words import asset_name
from lqpbench.qp.errors import InputError


@dataclass(frozen=True, eq=False)
class Table:
    """Values with dates ascending and names sorted, so that a file's own order changes nothing.

    Attributes:
        are_returns: whether the options or the file said so; else the values are prices.
        were_percent: whether the file marked them as percent. They are fractions now.
        fields: the names of the fields that were read.
    """

    name: str
    values: pd.DataFrame
    are_returns: bool
    were_percent: bool
    fields: list[str]
    notes: tuple[str, ...]
    origins: dict[str, list[Quotes]]

    def refuse_any(self, bad: pd.DataFrame, cause: str) -> None:
        """Raise an `InputError` for the first true entry of `bad`, if there is one."""
        if (rows := bad.any(axis=1)).any():
            day = rows.idxmax()
            name = bad.loc[day].idxmax()
            place = places(self.origins[name], day.toordinal())[0]
            raise InputError(
                f"{place}: {name} on {day:%F} is {self.values.at[day, name]:g}, {cause}"
            )


@dataclass(frozen=True, eq=False)
class _Part:
    """What one table holds. `is_wide` if it has several assets side by side."""

    name: str
    quotes: list[Quotes]
    are_returns: bool
    has_percent_signs: bool
    in_percent: bool
    is_wide: bool

    @property
    def unit(self) -> tuple[bool, ...]:
        return self.are_returns, self.has_percent_signs, self.in_percent


def read_table(path: str | Path, options: ReadOptions) -> Table:
    """Read a file, or a folder, zip or workbook of several tables."""
    path = Path(path).expanduser()
    if path.name in ("", ".."):
        path = path.resolve()
    name, notes = path.name, list[str]()
    parts = _read_parts(path, options, notes)
    assets = name_assets(name, [each for part in parts for each in part.quotes], notes)
    fields = [f for part in parts for each in part.quotes for f in each.fields if f]
    values = _side_by_side(name, assets, parts[0].are_returns, bool(options.price_column))
    if parts[0].in_percent:
        values /= 100
    return Table(
        name,
        values,
        parts[0].are_returns,
        parts[0].in_percent or parts[0].has_percent_signs,
        list(dict.fromkeys(fields)),
        tuple(dict.fromkeys(notes)),
        assets,
    )


def _read_parts(path: Path, options: ReadOptions, notes: list[str]) -> list[_Part]:
    parts: list[_Part] = []
    passed_over, count = [], 0
    with closing(Opener(options, notes).grids(path)) as grids:
        for grid in grids:
            try:
                parts.append(_read_part(grid, options))
            except NoTableError:
                if not grid.title:
                    raise
                passed_over.append(grid.name.partition("/")[2])
                continue
            first, last = parts[0], parts[-1]
            count += sum(len(each.days) * len(each.fields) for each in last.quotes)
            check_values(path.name, count)
            alike = first.unit == last.unit
            if first is not last and (first.is_wide or last.is_wide or not alike):
                raise InputError(
                    f"{path.name} holds several tables ({first.name}, {last.name}), and they are "
                    "not one of a kind for each asset; name the one to read with --sheet."
                )
    if not parts:
        raise InputError(f"{path.name} holds no table with dates; give a file for each asset.")
    if passed_over:
        notes.append(f"{path.name}: passed over files without dates: {listing(passed_over)}.")
    return parts


def _read_part(grid: Grid, options: ReadOptions) -> _Part:
    header = find_header(grid)
    layout = find_layout(header)
    fields = choose_fields(header, layout, options)
    are_returns = options.returns or layout.percent_returns or holds_returns(header, fields)
    quotes, signs = read_quotes(header, layout, fields, options)
    is_wide = layout.tickers is None and len(quotes) > 1
    if layout.tickers is None and not is_wide and grid.title:
        quotes[0].key = asset_name(grid.title)
    return _Part(
        grid.name, quotes, are_returns, signs, layout.percent_returns and not signs, is_wide
    )


def _side_by_side(
    name: str, assets: dict[str, list[Quotes]], are_returns: bool, splits_only: bool
) -> pd.DataFrame:
    present = np.zeros(date.max.toordinal(), bool)
    for pieces in assets.values():
        for each in pieces:
            present[each.days] = True
    all_days = np.flatnonzero(present)
    check_values(name, len(all_days) * len(assets))
    values = np.full((len(assets), len(all_days)), np.nan)
    for row, (asset, pieces) in zip(values, assets.items(), strict=True):
        days, fields = in_order(asset, pieces)
        corrected = (
            corrected_returns(fields) if are_returns else corrected_prices(fields, splits_only)
        )
        row[np.searchsorted(all_days, days)] = corrected
    return pd.DataFrame(values.T, as_datetimes(all_days), list(assets), copy=False)
