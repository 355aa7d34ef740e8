"""Telling by its values, in any language, that a column is not an asset."""

import re

import numpy as np
import pandas as pd

from lqpbench.market.cells.dates import as_datetimes
from lqpbench.market.layouts.header import Header
from lqpbench.market.messages import listing
from lqpbench.market.words import COUNTERS, VOLUMES, simplify

_WHOLE = re.compile(r"\d+([.,]0+)?|\d{1,3}([., ]\d{3})+")
_LEAST_ROWS = 20
_LARGEST_STEP = 32
_LEAST_VOLUME = 1000
# A volume jumps by this much from row to row, and then tends to jump back, which prices do not.
_VOLUME_JUMP, _VOLUME_REVERSAL = 0.1, -0.25
# A day's range is a few of its usual moves.
_WIDEST_RANGE, _WIDEST_GAP = 8, 0.3
# In usual moves, the spread of a range that is all but constant.
_STEADY = 0.3
_LEAST_CORRELATION = 0.5
_MOSTLY = 0.97
_COLUMNS_JUDGED = 40


def drop_counters(header: Header) -> None:
    """Leave out row numbers and parts of the date, such as a year or a month."""
    counters = [column for column in header.columns if is_counter(header, column)]
    if names := [header.rows[-1][column] for column in counters if header.rows[-1][column]]:
        header.grid.note(f"dropped columns that count rows or days: {listing(names)}.")
    header.columns = [column for column in header.columns if column not in counters]


def is_counter(header: Header, column: int) -> bool:
    if (values := _whole_numbers(header, column)) is None:
        return _is_fractional_year(header, column)
    name = simplify(header.rows[-1][column])
    if name in COUNTERS or (column == 0 and name in ("", "index", "level0")):
        return True
    known = ~np.isnan(values) & (header.days > 0)
    values, days = values[known], header.days[known]
    if len(values) < _LEAST_ROWS:
        return False
    if (np.diff(np.sort(values)) == 1).all() or set(values) == {0, 1}:
        return True
    steps = np.diff(values[np.argsort(days)])
    counts = np.median(np.abs(steps)) < _LARGEST_STEP
    if (steps > 0).all() or (steps < 0).all():
        # The level of a cash account rises too, by large amounts that change it little.
        return bool(counts or 2 * values.min() < values.max())
    if not counts:
        return False
    varies = np.ptp(values) > 0
    offsets = (values - part for part in _calendar(days))
    return any(np.ptp(offset) == 0 and (varies or offset[0] == 0) for offset in offsets)


def _is_fractional_year(header: Header, column: int) -> bool:
    if not all(text.startswith(("19", "20")) for text in header.glance(column) or [""]):
        return False
    return bool((np.abs(header.numbers(column) - 1 - header.days / 365.2425) < 0.1).all())


def is_volume(header: Header, column: int) -> bool:
    if (values := _whole_numbers(header, column)) is None:
        return False
    if simplify(header.rows[-1][column]) in VOLUMES:
        return True
    values = values[values > 0]
    if len(values) < _LEAST_ROWS or np.median(values) < _LEAST_VOLUME:
        return False
    moves = np.diff(np.log(values))
    jumps = np.median(np.abs(moves)) > _VOLUME_JUMP
    return bool(jumps and _correlation(moves[1:], moves[:-1]) < _VOLUME_REVERSAL)


def are_one_asset(header: Header) -> bool:
    """Whether all columns are one price and a volume, or four in a row are a day's range."""
    columns = header.columns[:_COLUMNS_JUDGED]
    volumes = [column for column in columns if is_volume(header, column)]
    numbers = (header.numbers(column) for column in columns if column not in volumes)
    logs = [np.log(np.where(v > 0, v, np.nan)) for v in numbers if (v > 0).sum() >= _LEAST_ROWS]
    if volumes and logs and all(_move_as_one(logs[0], other) for other in logs[1:]):
        return True
    # Beside a volume, a high, a low and a close are enough.
    sizes = (3, 4) if volumes else (4,)
    groups = (logs[i : i + size] for size in sizes for i in range(len(logs) - size + 1))
    return any(_is_range(group, may_drift=bool(volumes)) for group in groups)


def _is_range(logs: list[np.ndarray], may_drift: bool) -> bool:
    """Whether these are a high and a low, with the others between them."""
    low, *inside, high = sorted(logs, key=lambda x: np.nansum(x - logs[0]))
    if not all(_is_above(high, x) and _is_above(x, low) for x in inside):
        return False
    return _move_as_one(high, low) and (may_drift or not _drift_apart(high, low))


def _drift_apart(one: np.ndarray, other: np.ndarray) -> bool:
    """The gap between two assets wanders off by small steps. A range is new each day."""
    both = ~np.isnan(one - other)
    gaps = (one - other)[both]
    spread = np.abs(gaps - np.median(gaps)).mean()
    return bool(spread > max(_STEADY * _usual_move(one[both]), 2 * _usual_move(gaps)))


def _usual_move(values: np.ndarray) -> float:
    return float(np.abs(np.diff(values)).mean())


def _whole_numbers(header: Header, column: int) -> np.ndarray | None:
    texts = header.glance(column)
    if not texts or not all(map(_WHOLE.fullmatch, texts)):
        return None
    values = header.numbers(column)
    return None if (values % 1 > 0).any() else values


def _calendar(days: np.ndarray) -> list[np.ndarray]:
    dates = pd.DatetimeIndex(as_datetimes(days))
    iso, sunday_first = dates.isocalendar(), (dates.day_of_week + 1) % 7
    weeks = [(dates.day_of_year + 6 - day) // 7 for day in (dates.day_of_week, sunday_first, 0)]
    parts = [
        *(dates.year, dates.quarter, dates.month, dates.day, dates.day_of_year, iso.year, iso.week),
        *(dates.day_of_week, sunday_first, *weeks, days // 7, 100 * iso.year + iso.week),
        *(n * dates.year + dates.month for n in (12, 100)),
        *(n * dates.year + dates.quarter for n in (4, 10)),
    ]
    return [np.asarray(part, float) for part in parts]


def _is_above(upper: np.ndarray, lower: np.ndarray) -> bool:
    gaps = (upper - lower)[~np.isnan(upper - lower)]
    return len(gaps) >= _LEAST_ROWS and (gaps >= 0).mean() >= _MOSTLY and gaps.any()


def _move_as_one(one: np.ndarray, other: np.ndarray) -> bool:
    """Whether two series of log prices keep as close as two prices of one day do."""
    both = ~np.isnan(one - other)
    if both.sum() < _LEAST_ROWS:
        return False
    one, other = one[both], other[both]
    close = np.abs(one - other).mean() <= min(_WIDEST_RANGE * _usual_move(one), _WIDEST_GAP)
    # Over a few rows, since an open moves a row after the close.
    return bool(
        close and _correlation(one[3:] - one[:-3], other[3:] - other[:-3]) > _LEAST_CORRELATION
    )


def _correlation(x: np.ndarray, y: np.ndarray) -> float:
    return float(np.corrcoef(x, y)[0, 1]) if x.std() and y.std() else 0.0
