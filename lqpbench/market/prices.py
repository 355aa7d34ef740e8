"""Reading a file of prices, or of returns, into weekly returns."""

from dataclasses import replace
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd

from lqpbench.market.gaps import drop_sparse, returns_across_gaps
from lqpbench.market.history import History
from lqpbench.market.limits import too_large
from lqpbench.market.messages import listing
from lqpbench.market.options import ReadOptions
from lqpbench.market.table import Table, read_table
from lqpbench.market.weeks import compound, find_weeks
from lqpbench.qp.errors import InputError, TooLargeError

# No asset usually moves this much in a week, or this little in percent.
_LARGEST_USUAL_RETURN = 0.2
# A split of two for one, give or take the week's own move.
_SUSPECT_RATIO = 1.8
_IMPOSSIBLE_RATIO = 1e6
_STILL_WEEKS = 8


def read_prices(
    path: str | Path, options: ReadOptions | None = None, split: date | None = None
) -> History:
    """Weekly returns from a file that docs/market-files.md describes.

    Only weeks before `split` decide which assets are kept. Raises `InputError`.
    """
    try:
        return _read(path, options or ReadOptions(), split)
    except TooLargeError:
        raise
    except MemoryError:
        pass  # Raising out here lets go of the arrays first.
    raise too_large(Path(path).name, "does not fit in memory")


def _read(path: str | Path, options: ReadOptions, split: date | None) -> History:
    table = read_table(path, options)
    name = table.name
    if options.percent and not table.are_returns:
        raise InputError("--percent describes returns; add --returns, or leave it out.")
    values = _checked_returns(table, options) if table.are_returns else _checked_prices(table)
    weeks = find_weeks(name, values.index, options.week_label, compounded=table.are_returns)
    if table.are_returns:
        returns = compound(values, weeks)
    else:
        returns = returns_across_gaps(values.groupby(weeks.ends).last())
    notes = [*table.notes, *weeks.dropped, *weeks.assumed]
    notes += _check_jumps(name, returns) + _doubt_still_prices(name, returns)
    if options.percent and not table.were_percent:
        notes += _doubt_percent(name, returns)
    history = drop_sparse(History(returns, name, tuple(notes)), split)
    return replace(history, notes=(_what_was_read(table, history), *history.notes))


def _what_was_read(table: Table, history: History) -> str:
    """Every asset is named, since a column that is none shows best in this list."""
    what = "returns" if table.are_returns else "prices"
    unit = " in percent" if table.were_percent else ""
    fields = f" ({listing(table.fields)})" if table.fields else ""
    assets = history.returns.columns
    return f"{table.name}: read {what}{unit}{fields} of {len(assets)} assets: {', '.join(assets)}."


def _checked_prices(table: Table) -> pd.DataFrame:
    if table.were_percent:
        raise InputError(f"{table.name} holds percentages; if they are returns, add --returns.")
    table.refuse_any(
        table.values <= 0,
        "but a price must be positive; correct it or leave it empty. "
        "If the file holds returns, pass --returns.",
    )
    return table.values


def _checked_returns(table: Table, options: ReadOptions) -> pd.DataFrame:
    returns = table.values
    if options.percent and not table.were_percent:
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
    values = returns.to_numpy()
    sizes = np.abs(values[(values > 0) | (values < 0)])
    return float(np.median(sizes, overwrite_input=True)) if len(sizes) else np.nan


def _doubt_percent(name: str, weekly: pd.DataFrame) -> list[str]:
    """Only a note, since short bonds do move this little."""
    usual = _usual_size(weekly)
    note = (
        f"{name}: read as percent, the usual weekly return is only {usual:.3%}. "
        "If the file holds fractions, leave --percent out."
    )
    return [note] if 100 * usual < _LARGEST_USUAL_RETURN else []


def _doubt_still_prices(name: str, returns: pd.DataFrame) -> list[str]:
    """Datastream, for one, repeats the last price of a stock that no longer trades."""
    still = (returns[-_STILL_WEEKS:] == 0).all() & (returns.abs().max() > 0)
    names = listing(still.index[still])
    note = f"{name}: kept prices that end standing still, as if delisted: {names}."
    return [note] if names else []


def _check_jumps(name: str, returns: pd.DataFrame) -> list[str]:
    """A note on moves that look like unadjusted splits or slips of the decimal mark."""
    ratios = 1 + returns.to_numpy()

    def places(found: np.ndarray) -> str:
        cells = np.argwhere(found)
        return listing(f"{returns.columns[j]} on {returns.index[i]:%F}" for i, j in cells)

    if impossible := places(ratios > _IMPOSSIBLE_RATIO):
        raise InputError(f"{name}: a price grows a millionfold for {impossible}; correct it.")
    if suspect := places((ratios > _SUSPECT_RATIO) | (ratios < 1 / _SUSPECT_RATIO)):
        return [f"{name}: kept moves that may be unadjusted splits or errors: {suspect}."]
    return []
