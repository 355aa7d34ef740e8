"""From daily or weekly rows to weeks, each dated at its last trading day."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from lqpbench.qp.errors import InputError

_MONDAY, _FRIDAY = 0, 4
_LONGEST_DAILY_STEP, _LONGEST_WEEKLY_STEP, _LONGEST_MONTHLY_STEP = 4, 10, 45


@dataclass(frozen=True, eq=False)
class Weeks:
    """The week of each row of a table.

    Attributes:
        ends: the last day of each row's week; NaT for a row of a partial week.
        dropped, assumed: notes on partial weeks, and on how weekly rows are dated.
    """

    ends: pd.DatetimeIndex
    dropped: tuple[str, ...] = ()
    assumed: tuple[str, ...] = ()


def find_weeks(
    name: str,
    dates: pd.DatetimeIndex,
    week_label: str | None,
    *,
    compounded: bool,
    last_day: int = _FRIDAY,
) -> Weeks:
    """Daily rows fall into weeks that end on `last_day`; weekly rows keep their own weekday.

    Returns that are to be `compounded` need every day of their week, prices only the last.
    """
    step = _usual_step(name, dates)
    if step <= _LONGEST_DAILY_STEP:
        return _from_days(name, dates, last_day, compounded)
    weekday = int(np.bincount(dates.day_of_week).argmax())
    starts = (week_label or ("start" if weekday == _MONDAY else "end")) == "start"
    ends = _next(dates, (weekday - 1) % 7 if starts else weekday)
    ends -= pd.to_timedelta(np.maximum(ends.day_of_week - _FRIDAY, 0), unit="D")
    if not starts or week_label:
        return Weeks(ends)
    note = (
        f"{name}: weekly rows dated Monday are taken to run to that week's Friday close, as "
        "Yahoo's do. If they end at Monday's close, pass --week-label end."
    )
    return Weeks(ends, assumed=(note,))


def compound(returns: pd.DataFrame, weeks: Weeks) -> pd.DataFrame:
    """The return over each week; NaN for a week without any."""
    return (1 + returns).groupby(weeks.ends).prod(min_count=1) - 1


def _usual_step(name: str, dates: pd.DatetimeIndex) -> float:
    if len(dates) < 2:
        raise InputError(f"{name}: the history is too short, with one date; give a year or more.")
    step = float(np.median((dates[1:] - dates[:-1]).days))
    if step > _LONGEST_WEEKLY_STEP:
        frequency = "monthly" if 25 < step < _LONGEST_MONTHLY_STEP else f"{step:.0f} days apart"
        raise InputError(
            f"{name}: its rows are {frequency} ({dates[0]:%F}, {dates[1]:%F}, ...), a frequency "
            "that cannot be aligned with weekly returns; give the daily or weekly file."
        )
    return step


def _from_days(name: str, dates: pd.DatetimeIndex, last_day: int, compounded: bool) -> Weeks:
    ends = _next(dates, last_day)
    partial = [ends[-1]] if dates[-1] < ends[-1] else []
    if compounded and dates[0] > ends[0] - pd.offsets.BDay(4):
        partial.insert(0, ends[0])
    notes = tuple(f"{name}: dropped the partial week that ends on {end:%F}." for end in partial)
    return Weeks(ends.where(~ends.isin(partial)), dropped=notes)


def _next(dates: pd.DatetimeIndex, weekday: int) -> pd.DatetimeIndex:
    """The first such weekday on or after each date."""
    return dates + pd.to_timedelta((weekday - dates.day_of_week) % 7, unit="D")
