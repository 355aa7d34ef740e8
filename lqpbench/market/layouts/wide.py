"""Tables with a row for each date."""

import itertools
import re
from collections import Counter

from lqpbench.market.layouts.by_values import are_one_asset, is_volume
from lqpbench.market.layouts.header import Header
from lqpbench.market.layouts.layout import Label, Layout
from lqpbench.market.messages import listing
from lqpbench.market.words import DATES, Field, are_fields, field_of, has_values, simplify

_JOINT = re.compile(r"[-._ ,:/|]+")
_LONGEST_JOINED = 80


def stacked_names(header: Header) -> Layout | None:
    """A row of fields and a row of tickers, in either order, as yfinance and Bloomberg write."""
    *upper, last = header.rows
    rows = [{c: row[c] for c in header.columns} for row in [last, *map(_merged, upper[::-1])]]
    pairs = [pair for pair in itertools.permutations(rows, 2) if are_fields(pair[0].values())]
    # Fields in unknown words show by coming round again for each ticker.
    if 2 * len(set(rows[0].values())) <= len(rows[0]):
        pairs += [(rows[0], tickers) for tickers in rows[1:]]
    for fields, tickers in pairs:
        labels = {column: Label(tickers[column], fields[column]) for column in header.columns}
        assets = set(tickers.values())
        is_title = len(assets) == 1 and not are_fields(fields.values())
        are_tickers = any(assets) and not are_fields(assets) and not is_title
        if are_tickers and len(set(labels.values())) == len(labels):
            return Layout(labels)
    return None


def named_above_dates(header: Header) -> Layout | None:
    """A column of dates for each asset, with its ticker there and no name, or a field's, beside."""
    if len(starts := sorted(header.date_columns)) < 2:
        return None
    # A ticker that the vendor did not know has two empty columns.
    names = {column: name for column, name in header.names.items() if header.glance(column)}
    repeated = len(set(names.values())) < len(names)
    if not repeated or not all(not n or field_of(n) for n in names.values()):
        return None
    labels = {}
    for column, name in names.items():
        start = max((start for start in starts if start < column), default=starts[0])
        ticker = header.rows[-1][start]
        if simplify(ticker) in ("", *DATES):
            ticker = f"column {start + 1}"
        labels[column] = Label(ticker, name or "Price")
    return Layout(labels)


def joined_names(header: Header) -> Layout | None:
    """`AAPL.Close`, `Close_AAPL` or `('Close', 'AAPL')`, perhaps beside indicators."""
    names = header.names
    if are_fields(names.values()):
        return None
    for field_first in (True, False):
        labels = {c: label for c, name in names.items() if (label := _split(name, field_first))}
        assets = {label.asset for label in labels.values()}
        kinds = {field_of(label.field) for label in labels.values()}
        # "Size Factor" is a name.
        if kinds <= {Field.ADJUSTMENT} or are_fields(assets):
            continue
        if len(labels) == len(names):
            return Layout(labels)
        # Names of funds end in "Value" or "Vol" too, so it takes a price and a second field.
        labels = {
            column: label
            for column, label in labels.items()
            if simplify(label.field) != "value" and not field_of(names[column])
        }
        assets = {label.asset for label in labels.values()}
        labels |= {column: Label(name, "Price") for column, name in names.items() if name in assets}
        counts = Counter(label.asset for label in labels.values())
        if any(counts[asset] > 1 and has_values(field) for asset, field in labels.values()):
            others = [column for column in names if column not in labels]
            if all(counts[asset] > 1 for asset in counts) or len(others) < len(labels):
                return Layout(labels)
    return None


def one_asset(header: Header) -> Layout | None:
    """Open, high, low, close and volume, known by their names or else by their values."""
    names = header.names
    # A style of investing may be called "Value".
    known = [name for name in names.values() if field_of(name) and simplify(name) != "value"]
    enough = header.grid.title or len(known) > max(1, len(names) // 4)
    by_names = are_fields(names.values()) or (enough and any(map(has_values, known)))
    only_column = len(names) == 1 and header.grid.title
    if by_names or only_column or are_one_asset(header):
        return Layout({column: Label("", name) for column, name in names.items()})
    return None


def column_per_asset(header: Header) -> Layout:
    """`Date,AAPL,MSFT`."""
    labels = {column: Label(name, "") for column, name in header.names.items()}
    for what, test in (("without numbers", Header.holds_text), ("of volumes", is_volume)):
        if dropped := [column for column in labels if test(header, column)]:
            names = (labels.pop(column).asset or f"column {column + 1}" for column in dropped)
            header.grid.note(f"dropped columns {what}: {listing(names)}.")
    return Layout(labels)


def _merged(row: list[str]) -> list[str]:
    """A merged cell holds its text only in its first column."""
    last = ""
    return [last := text or last for text in row]


def _split(name: str, field_first: bool) -> Label | None:
    """The ticker and the field in a joined name. "Adj Close" wins over "Close"."""
    text = re.sub(r"[()']", "", name[:_LONGEST_JOINED])
    halves = [(text[: joint.start()], text[joint.end() :]) for joint in _JOINT.finditer(text)]
    labels = [Label(*(pair[::-1] if field_first else pair)) for pair in halves]
    known = [label for label in labels if label.asset and field_of(label.field)]
    return max(known, key=lambda label: len(label.field), default=None)
