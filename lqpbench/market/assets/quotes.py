"""One asset's dates and values, each of which can be traced to its line."""

from dataclasses import dataclass, field
from datetime import date

import numpy as np

from lqpbench.market.messages import listing, quoted
from lqpbench.qp.errors import InputError


@dataclass(eq=False)
class Quotes:
    """One asset's rows in one file.

    Attributes:
        key: what tells the asset from others.
        place: the file's name and its word for a row, to go before one of `lines`.
        days: ordinals.
        tickers: in a long table, the names that the asset bore, the latest last.
        may_repeat: whether the vendor writes a row again, as CRSP does for each payout of a day.
    """

    key: str
    place: str
    days: np.ndarray
    lines: np.ndarray
    fields: dict[str, np.ndarray]
    tickers: list[str] = field(default_factory=list)
    may_repeat: bool = False


def in_order(asset: str, pieces: list[Quotes]) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """One row for each day, oldest first. The pieces give up their values, to free the memory."""
    first = pieces[0]
    for other in pieces:
        if list(other.fields) != list(first.fields):
            one, two = (listing(map(quoted, each.fields)) for each in (first, other))
            raise InputError(
                f"{other.place} {other.lines[0]}: {asset} has {two} here and {one} in another "
                "file; give the same fields in both, or choose one with --price-column."
            )
    days = np.concatenate([each.days for each in pieces])
    order = np.argsort(days, kind="stable")
    days = days[order]
    fields = {f: np.concatenate([q.fields.pop(f) for q in pieces])[order] for f in [*first.fields]}
    again = differs = np.diff(days, prepend=0) == 0
    if first.may_repeat:
        values = next(iter(fields.values()))
        differs = again & ~np.isclose(values, np.roll(values, 1), 0, 0, equal_nan=True)
    for day in days[differs][:1]:
        earlier, later, *_ = places(pieces, day)
        whose = f" for {asset}" if first.tickers or len(pieces) > 1 else ""
        earlier = earlier.removeprefix(later.rpartition(", ")[0] + ", ")
        raise InputError(
            f"{later}: the date {date.fromordinal(day)} is repeated{whose} (first on {earlier}); "
            "remove the duplicate, so that there is one value for each date and name."
        )
    # Of a day's repeated rows, only one may hold the split.
    starts = np.flatnonzero(~again)
    return days[starts], {name: np.fmax.reduceat(values, starts) for name, values in fields.items()}


def places(pieces: list[Quotes], day: int) -> list[str]:
    return [f"{each.place} {line}" for each in pieces for line in each.lines[each.days == day]]
