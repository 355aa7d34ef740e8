"""Reading factor returns, and lining them up with the weeks of the assets."""

from dataclasses import replace
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd

from lqpbench.market.gaps import LEAST_COVERAGE
from lqpbench.market.history import History
from lqpbench.market.messages import listing
from lqpbench.market.options import ReadOptions
from lqpbench.market.table import Table, read_table
from lqpbench.market.weeks import compound, find_weeks
from lqpbench.market.words import simplify
from lqpbench.qp.errors import InputError

_RISK_FREE = ("rf", "riskfree", "riskfreerate")
# A market factor usually moves 0.5% a day and 1.3% a week, so this parts the two units widely.
_LARGEST_USUAL_FRACTION = 0.08
_LARGEST_USUAL_PERCENT = 20
_ROWS_FOR_UNITS = 52


def read_factors(
    path: str | Path, options: ReadOptions | None = None, last_day: int = 4
) -> History:
    """Weekly factor returns as fractions, without the risk-free rate.

    Daily rows are compounded into weeks that end on the weekday `last_day` (Monday is 0).
    """
    options = replace(options or ReadOptions(), returns=True, price_column=None)
    table = read_table(path, options)
    name = table.name
    values, units = _as_fractions(table)
    weeks = find_weeks(name, values.index, options.week_label, compounded=True, last_day=last_day)
    weekly = compound(values, weeks)
    # Before every factor has begun, the weeks are dropped and nothing is filled.
    begun = weeks.ends >= weekly.dropna().index.min()
    missing = values.index[values.isna().any(axis=1) & begun]
    days = listing(missing.strftime("%F"))
    gaps = [f"{name}: missing values count as zero, on {days}."] if days else []
    # Partial weeks at the ends matter only if the prices reach them, and `align` reports that.
    return History(weekly, name, (*table.notes, *weeks.assumed, *units, *gaps))


def align(assets: History, factors: History, split: date) -> tuple[History, History]:
    """Cut both to the assets' weeks within the factors' span, and fill the factors' gaps."""
    known, weeks = factors.returns.dropna().index, assets.returns.index
    inside = weeks[(weeks >= known.min()) & (weeks <= known.max())]
    if inside.empty:
        raise InputError(
            f"{assets.source} ({_span(weeks)}) and {factors.source} ({_span(known)}) do not "
            "overlap; give files for the same years."
        )
    if known[0].weekday() != weeks[0].weekday():
        raise InputError(
            f"the weeks of {assets.source} end on {weeks[0]:%A} and those of {factors.source} on "
            f"{known[0]:%A}, so they cannot be aligned; give daily factors."
        )
    absent = inside.difference(known)
    training = pd.Timestamp(split)
    if (absent < training).sum() > (1 - LEAST_COVERAGE) * (inside < training).sum():
        raise InputError(
            f"{factors.source} lacks {len(absent)} of the {len(inside)} weeks of {assets.source}, "
            f"from {absent[0]:%F} on, so they cannot be aligned; give complete daily factors."
        )
    notes = []
    if outside := len(weeks) - len(inside):
        notes.append(
            f"{assets.source}: dropped {outside} week(s) outside the factors' span, {_span(known)}."
        )
    if days := listing(absent.strftime("%F")):
        notes.append(f"{factors.source}: missing weekly values count as zero, on {days}.")
    return (
        replace(assets, returns=assets.returns.loc[inside], notes=(*assets.notes, *notes)),
        replace(factors, returns=factors.returns.reindex(inside).fillna(0.0)),
    )


def _as_fractions(table: Table) -> tuple[pd.DataFrame, list[str]]:
    name, values = table.name, table.values
    factors = [column for column in values if simplify(column) not in _RISK_FREE]
    if not factors or values[factors].isna().all().any():
        empty = listing(column for column in factors if values[column].isna().all())
        raise InputError(f"{name} has no values for {empty or 'any factor'}; give factor returns.")
    # The oldest rows decide the unit, so that later ones cannot change earlier decisions.
    usual = max(np.median(values[f].dropna().abs().iloc[:_ROWS_FOR_UNITS]) for f in factors)
    if usual > _LARGEST_USUAL_PERCENT:
        raise InputError(f"{name} holds values around {usual:g}; give factor returns, not levels.")
    percent = usual > _LARGEST_USUAL_FRACTION and not table.were_percent
    values = values / 100 if percent else values
    table.refuse_any(values < -1, "a loss of more than everything; correct it or leave it empty.")
    unit = "percent" if percent or table.were_percent else "fractions"
    return values[factors], [f"{name}: read the factors {listing(factors)} as {unit}."]


def _span(weeks: pd.DatetimeIndex) -> str:
    return f"{weeks[0]:%F} to {weeks[-1]:%F}" if len(weeks) else "no whole week"
