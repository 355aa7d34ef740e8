"""Reading a file of prices, or of returns, into weekly returns."""

from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd

from lqpbench.market.gaps import drop_sparse, returns_across_gaps
from lqpbench.market.history import History
from lqpbench.market.messages import listing
from lqpbench.market.options import ReadOptions
from lqpbench.market.table import Table, read_table
from lqpbench.market.weeks import compound, find_weeks
from lqpbench.qp.errors import InputError

# No asset usually moves this much in a week, or this little in percent.
_LARGEST_USUAL_RETURN = 0.2
_SUSPECT_RATIO = 5
_IMPOSSIBLE_RATIO = 1e6


def read_prices(
    path: str | Path, options: ReadOptions | None = None, split: date | None = None
) -> History:
    """Weekly returns from a file that docs/market-files.md describes.

    Only weeks before `split` decide which assets are kept. Raises `InputError`.
    """
    options = options or ReadOptions()
    if options.percent and not options.returns:
        raise InputError("--percent describes returns; add --returns, or leave it out.")
    table = read_table(path, options)
    name = table.grid.name
    values = _checked_returns(table, options) if options.returns else _checked_prices(table)
    weeks = find_weeks(name, values.index, options.week_label, compounded=options.returns)
    if options.returns:
        returns = compound(values, weeks)
    else:
        returns = returns_across_gaps(values.groupby(weeks.ends).last())
    notes = [*table.notes, *weeks.dropped, *weeks.assumed, *_check_jumps(name, returns)]
    if options.percent and not table.has_percent_signs:
        notes += _doubt_percent(name, returns)
    return drop_sparse(History(returns, name, tuple(notes)), split)


def _checked_prices(table: Table) -> pd.DataFrame:
    if table.has_percent_signs:
        raise InputError(
            f"{table.grid.name} holds percentages; if they are returns, add --returns."
        )
    table.refuse_any(
        table.values <= 0,
        "but a price must be positive; correct it or leave it empty. "
        "If the file holds returns, pass --returns.",
    )
    return table.values


def _checked_returns(table: Table, options: ReadOptions) -> pd.DataFrame:
    returns = table.values
    if options.percent and not table.has_percent_signs:
        returns = returns / 100
    if (usual := _usual_size(returns)) > _LARGEST_USUAL_RETURN:
        remedy = "If they are percent, add --percent; if they are prices, leave --returns out."
        table.refuse_any(returns.abs() >= usual, f"like half of its returns or more. {remedy}")
    table.refuse_any(
        returns < -1,
        "a loss of more than everything; correct it or leave it empty. "
        "If the returns are percent, add --percent.",
    )
    return returns


def _usual_size(returns: pd.DataFrame) -> float:
    sizes = returns.abs().stack().dropna()
    return float(sizes[sizes > 0].median())


def _doubt_percent(name: str, weekly: pd.DataFrame) -> list[str]:
    """Only a note, since short bonds do move this little."""
    usual = _usual_size(weekly)
    note = (
        f"{name}: read as percent, the usual weekly return is only {usual:.3%}. "
        "If the file holds fractions, leave --percent out."
    )
    return [note] if 100 * usual < _LARGEST_USUAL_RETURN else []


def _check_jumps(name: str, returns: pd.DataFrame) -> list[str]:
    """A note on moves that look like unadjusted splits or slips of the decimal mark."""
    ratios = 1 + returns.to_numpy()

    def places(found: np.ndarray) -> str:
        cells = np.argwhere(found)
        return listing(f"{returns.columns[j]} on {returns.index[i]:%F}" for i, j in cells)

    if impossible := places(ratios > _IMPOSSIBLE_RATIO):
        raise InputError(f"{name}: a price grows a millionfold for {impossible}; correct it.")
    if suspect := places((ratios > _SUSPECT_RATIO) | (ratios < 1 / _SUSPECT_RATIO)):
        return [f"{name}: kept fivefold moves in one week, which may be errors: {suspect}."]
    return []
