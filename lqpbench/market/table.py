"""A market file as numbers by date and name, each of which can be traced to its line."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from lqpbench.market.columns import Long, Wide, asset_name, find_columns
from lqpbench.market.dates import read_dates
from lqpbench.market.formats import read_grid
from lqpbench.market.grid import Grid, check_cells
from lqpbench.market.layout import find_layout
from lqpbench.market.numbers import has_percent_signs, read_numbers
from lqpbench.market.options import ReadOptions
from lqpbench.qp.errors import InputError

# How French's library marks a missing return, in its factors and its portfolios alike.
_MISSING_RETURNS = (-99.99, -999.0)


@dataclass(frozen=True, eq=False)
class Table:
    """Values with dates ascending and names sorted, so that a file's own order changes nothing.

    Attributes:
        origins: the row of `grid` that each value came from.
        has_percent_signs: whether cells ended in %, and so are fractions already.
    """

    values: pd.DataFrame
    origins: pd.DataFrame
    grid: Grid
    has_percent_signs: bool
    notes: tuple[str, ...]

    def refuse_any(self, bad: pd.DataFrame, cause: str) -> None:
        """Raise an `InputError` for the first true entry of `bad`, if there is one."""
        for row, column in np.argwhere(bad.to_numpy())[:1]:
            name, day = self.values.columns[column], self.values.index[row]
            raise self.grid.error(
                int(self.origins.iat[row, column]),
                f"{name} on {day:%F} is {self.values.iat[row, column]:g}, {cause}",
            )


def read_table(path: str | Path, options: ReadOptions) -> Table:
    """Read a wide or long table in any of the formats."""
    grid = read_grid(path, options)
    layout = find_layout(grid)
    columns, rows = find_columns(grid, layout, options), layout.rows
    dates = read_dates(grid, rows, layout.date_column, options.date_order)
    read = [columns.value_column] if isinstance(columns, Long) else list(columns.assets.values())
    if not read:
        raise InputError(f"{grid.name} has dates but no values; give a column for each asset.")
    numbers = read_numbers(grid, rows, read, options.decimal)
    if options.returns:
        numbers[np.isin(numbers, _MISSING_RETURNS)] = np.nan
    signs = has_percent_signs(grid, rows, read, numbers)
    notes = grid.notes + layout.notes
    if isinstance(columns, Long):
        values, origins = _from_long(grid, rows, dates, columns, numbers[:, 0])
    else:
        values, origins = _from_wide(grid, rows, dates, columns, numbers)
        notes += columns.notes
    values, origins = (frame.sort_index().sort_index(axis=1) for frame in (values, origins))
    return Table(values, origins, grid, signs, notes)


def _from_wide(
    grid: Grid, rows: np.ndarray, dates: pd.DatetimeIndex, columns: Wide, numbers: np.ndarray
) -> tuple[pd.DataFrame, pd.DataFrame]:
    _refuse_repeats(grid, rows, dates, dates.asi8)
    origins = np.broadcast_to(rows[:, None], numbers.shape)
    names = list(columns.assets)
    return pd.DataFrame(numbers, dates, names), pd.DataFrame(origins, dates, names)


def _from_long(
    grid: Grid, rows: np.ndarray, dates: pd.DatetimeIndex, columns: Long, numbers: np.ndarray
) -> tuple[pd.DataFrame, pd.DataFrame]:
    spellings, texts = pd.factorize(grid.cells[rows, columns.ticker_column].astype(object))
    codes, names = pd.factorize(pd.Index([asset_name(text) for text in texts]))
    assets = codes[spellings]
    if "" in names:
        row = rows[np.argmax(assets == names.get_loc(""))]
        raise grid.error(row, "the ticker is empty; fill it in, or remove the row.")
    days, index = pd.factorize(dates)
    check_cells(grid.name, len(index) * len(names))
    _refuse_repeats(grid, rows, dates, days * len(names) + assets, names[assets])
    values, origins = np.full((2, len(index), len(names)), np.nan)
    values[days, assets], origins[days, assets] = numbers, rows
    return pd.DataFrame(values, index, names), pd.DataFrame(origins, index, names)


def _refuse_repeats(
    grid: Grid,
    rows: np.ndarray,
    dates: pd.DatetimeIndex,
    keys: np.ndarray,
    assets: pd.Index | None = None,
) -> None:
    for again in np.flatnonzero(pd.Index(keys).duplicated())[:1]:
        first = rows[np.argmax(keys == keys[again])]
        whose = "" if assets is None else f" for {assets[again]}"
        raise grid.error(
            rows[again],
            f"the date {dates[again]:%F} is repeated{whose} (first on {grid.place(first)}); "
            "remove the duplicate, so that there is one value for each date and name.",
        )
