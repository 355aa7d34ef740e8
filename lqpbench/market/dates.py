"""Dates in their many spellings. One order of day, month and year must fit a whole column."""

import re
import unicodedata
from datetime import date, timedelta

import numpy as np
import pandas as pd

from lqpbench.market.grid import Grid
from lqpbench.market.messages import quoted

_ORDERS = ("dmy", "mdy", "ymd")
# How the months start in English, German, French, Spanish, Italian, Portuguese and Dutch.
_MONTHS = (
    "jan ene gen", "feb fev", "mar mrz mrt maa mae", "apr avr abr", "may mai mag mei",
    "jun juin giu", "jul juil lug", "aug aou ago", "sep set", "oct okt ott out", "nov",
    "dec dez dic",
)  # fmt: skip
_MONTH_STARTS = [(tuple(starts.split()), month) for month, starts in enumerate(_MONTHS, 1)]
_TIME = re.compile(r"(?:t|[\s,_]+)(?:\d{1,2}:\d\d.*|\d{6}z?)$|(?<=\d)(?:z|[+-]\d\d:\d\d)$")
_FILLER = re.compile(
    r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(?:st|nd|rd|th)\b|\b(?:of|de)\b"
)
_PART = re.compile(r"[0-9]+|[a-z]+")
_YEAR_AND_MONTH = re.compile(r"((?:18|19|20)\d\d)[-/m]?(\d\d)")
_WHOLE_NUMBER = re.compile(r"(\d+)(?:[.,]0+)?|(\d{5})[.,]\d+")
_EXCEL_EPOCH, _UNIX_EPOCH = date(1899, 12, 30), date(1970, 1, 1)
_EXCEL_SERIALS = range(10_000, 80_000)
_YEARS = range(1800, 2200)
_LONGEST = 60


def readings(text: str) -> dict[str, date]:
    """The date that `text` means under each order that it allows; empty if it is no date."""
    if len(text) > _LONGEST:
        return {}
    letters = unicodedata.normalize("NFKD", text.casefold())
    text = "".join(letter for letter in letters if not unicodedata.combining(letter))
    text = _FILLER.sub(" ", _TIME.sub("", text)).strip(" '=\"")
    if match := _YEAR_AND_MONTH.fullmatch(text):
        return _in_every_order(_make(match[1], match[2], "1"))
    if match := _WHOLE_NUMBER.fullmatch(text):
        return _from_number(match[1] or match[2])
    parts = _PART.findall(text)
    if len(parts) != 3:
        return {}
    first, second, third = parts
    if len(first) == 4 and first.isdigit():
        return _in_every_order(_make(first, second, third))
    if first.isalpha():
        return _in_every_order(_make(third, first, second))
    day_first = _make(third, second, first)
    return _valid(
        dmy=day_first,
        mdy=day_first if second.isalpha() else _make(third, first, second),
        ymd=_make(first, second, third),
    )


def read_dates(grid: Grid, rows: np.ndarray, column: int, order: str | None) -> pd.DatetimeIndex:
    """The dates in a column. `order` decides only where the column allows several."""
    codes, texts = pd.factorize(grid.cells[rows, column].astype(object))
    meanings = [readings(text) for text in texts]
    first_rows = rows[np.unique(codes, return_index=True)[1]]
    fitting = {o: [m[o] for m in meanings] for o in _ORDERS if all(o in m for m in meanings)}
    if not fitting:
        commonest = max(_ORDERS, key=lambda o: sum(o in meaning for meaning in meanings))
        odd = next(i for i, meaning in enumerate(meanings) if commonest not in meaning)
        raise grid.error(
            first_rows[odd],
            f"the date {quoted(texts[odd])} does not fit the order of the others ({commonest}); "
            "write all dates one way, best as 2020-12-31.",
        )
    candidates = {order: fitting[order]} if order in fitting else _plausible(fitting)
    for row, text, one, *others in zip(first_rows, texts, *candidates.values(), strict=True):
        if other := next((other for other in others if other != one), None):
            raise grid.error(
                row,
                f"the date {quoted(text)} is ambiguous: {one:%d %B %Y} or {other:%d %B %Y}. No "
                f"row settles the order; pass --date-order {' or '.join(candidates)}.",
            )
    days = next(iter(candidates.values()))
    return pd.DatetimeIndex(np.array(days, dtype="datetime64[s]")[codes])


def _plausible(fitting: dict[str, list[date]]) -> dict[str, list[date]]:
    """Days taken for two-digit years scatter over decades: leave such a reading out."""
    spans = {order: max(dates) - min(dates) for order, dates in fitting.items()}
    limit = min(spans.values()) + timedelta(days=365)
    return {order: dates for order, dates in fitting.items() if spans[order] <= limit}


def _from_number(digits: str) -> dict[str, date]:
    """20201231, 31122020, a spreadsheet's serial number, or Unix time in s, ms, us or ns."""
    if len(digits) == 8:
        year, first, second = digits[4:], digits[:2], digits[2:4]
        return _in_every_order(_make(digits[:4], digits[4:6], digits[6:])) or _valid(
            dmy=_make(year, second, first), mdy=_make(year, first, second)
        )
    if int(digits) in _EXCEL_SERIALS:
        return _in_every_order(_EXCEL_EPOCH + timedelta(days=int(digits)))
    if len(digits) in (9, 10, 12, 13, 15, 16, 18, 19):
        seconds = int(digits) // 1000 ** (len(digits) // 3 - 3)
        return _in_every_order(_UNIX_EPOCH + timedelta(seconds=seconds))
    return {}


def _make(year: str, month: str, day: str) -> date | None:
    if not (year.isdigit() and day.isdigit() and len(year) in (2, 4) and len(day) <= 2):
        return None
    number = int(year)
    if len(year) == 2:
        # A history lies in the past.
        number += 2000 if 2000 + number <= date.today().year + 1 else 1900
    named = (m for starts, m in _MONTH_STARTS if month.startswith(starts))
    try:
        made = date(number, int(month) if month.isdigit() else next(named, 0), int(day))
    except (ValueError, OverflowError):
        return None
    return made if made.year in _YEARS else None


def _in_every_order(day: date | None) -> dict[str, date]:
    return _valid(**dict.fromkeys(_ORDERS, day))


def _valid(**dates: date | None) -> dict[str, date]:
    return {order: day for order, day in dates.items() if day is not None}
