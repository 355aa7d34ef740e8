"""Dates in their many spellings. One order of day, month and year must fit a whole column."""

import re
import unicodedata
from datetime import date, timedelta
from functools import lru_cache

import numpy as np
import pyarrow as pa

from lqpbench.market.cells.grid import Grid, distinct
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


class Dates:
    """Numbers a table's dates as they come, and settles their order when all have been seen."""

    def __init__(self) -> None:
        self._codes: dict[tuple[int, ...], int] = {}
        self._first_seen: list[tuple[str, int]] = []

    def encode(self, texts: pa.Array, lines: np.ndarray) -> np.ndarray:
        """A code for each cell; -1 for one that is no date."""
        cells, different = distinct(texts)
        first_lines = np.empty(len(different), lines.dtype)
        first_lines[cells[::-1]] = lines[::-1]
        codes = []
        for text, line in zip(different, first_lines.tolist(), strict=True):
            if (meaning := day_numbers(text)) and meaning not in self._codes:
                self._codes[meaning] = len(self._codes)
                self._first_seen.append((text, line))
            codes.append(self._codes.get(meaning, -1))
        return np.array(codes, np.int32)[cells]

    def settle(self, grid: Grid, wanted: str | None) -> np.ndarray:
        """The day number of each code. `wanted` decides only where the dates allow several."""
        days = dict(zip(_ORDERS, np.array(list(self._codes), np.int32).T, strict=True))
        fitting = {order: numbers for order, numbers in days.items() if numbers.all()}
        if not fitting:
            commonest = max(days, key=lambda order: np.count_nonzero(days[order]))
            text, line = self._first_seen[np.argmin(days[commonest])]
            raise grid.error(
                line,
                f"the date {quoted(text)} does not fit the order of the others ({commonest}); "
                "write all dates one way, best as 2020-12-31.",
            )
        if wanted in fitting:
            return fitting[wanted]
        # Days taken for two-digit years scatter over decades: leave such a reading out.
        longest = min(map(np.ptp, fitting.values())) + 365
        orders = [order for order, numbers in fitting.items() if np.ptp(numbers) <= longest]
        chosen = days[orders[0]]
        for other in map(days.__getitem__, orders):
            for code in np.flatnonzero(chosen != other)[:1]:
                text, line = self._first_seen[code]
                one, two = (f"{date.fromordinal(d[code]):%d %B %Y}" for d in (chosen, other))
                raise grid.error(
                    line,
                    f"the date {quoted(text)} is ambiguous: {one} or {two}. No row settles the "
                    f"order; pass --date-order {' or '.join(orders)}.",
                )
        return chosen


@lru_cache(maxsize=1 << 16)
def day_numbers(text: str) -> tuple[int, ...]:
    """The date's ordinal under each order, 0 where it allows none; empty if `text` is no date."""
    days = _readings(text)
    return tuple(days[order].toordinal() if order in days else 0 for order in _ORDERS if days)


def as_datetimes(ordinals: np.ndarray) -> np.ndarray:
    return (ordinals - _UNIX_EPOCH.toordinal()).astype("datetime64[D]").astype("datetime64[s]")


def _readings(text: str) -> dict[str, date]:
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
