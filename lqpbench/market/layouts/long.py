"""A row for each date and asset, as CRSP, Compustat, Stooq and databases give them."""

import itertools
import re

import numpy as np

from lqpbench.market.layouts.by_values import is_counter
from lqpbench.market.layouts.header import Header
from lqpbench.market.layouts.layout import Label, Layout
from lqpbench.market.words import OTHER_IDS, PERMANENT_IDS, TICKERS, field_of, has_values, simplify

_FRACTION = re.compile(r"-?\d*[.,]\d*[1-9]\d*")


def long_table(header: Header) -> Layout | None:
    """`date,ticker,price`, in any order and among any other columns."""
    names = header.names
    has_fields = any(map(has_values, names.values()))
    days = len(np.unique(header.days))
    dates_repeat = 4 * days <= 3 * len(header.days)
    if not (has_fields or dates_repeat) or len(names) < 2:
        return None
    by_word = {simplify(name): column for column, name in reversed(names.items())}

    def named(words: tuple[str, ...]) -> list[int]:
        return [c for word in words if (c := by_word.get(word)) is not None and _names(header, c)]

    permanent = next((ids for words in PERMANENT_IDS if len(ids := named(words)) == len(words)), [])
    tickers = named(TICKERS) or permanent
    if not tickers:
        texts = [c for c in names if header.holds_text(c) and _different_rows(header, c) > days]
        tickers = sorted(texts, key=lambda column: -len(header.sample(column).unique()))
    if not tickers:
        return None
    unnamed = (c for c in names if not field_of(names[c]) and _is_id(header, c, tickers[0]))
    other_ids = () if permanent else itertools.chain(named(OTHER_IDS), unnamed)
    other_id = next((column for column in other_ids if column != tickers[0]), None)
    fields = {c: name for c, name in names.items() if c not in (tickers[0], other_id, *permanent)}
    if not has_fields:
        numeric = [c for c in fields if not header.holds_text(c) and not is_counter(header, c)]
        fields = {column: fields[column] for column in numeric} or fields
    labels = {column: Label("", name) for column, name in fields.items()}
    return Layout(labels, tickers[0], tuple(permanent), other_id)


def _names(header: Header, column: int) -> bool:
    """ID and TIC are tickers too: a column of names holds no fractions, and numbers no rows."""
    if any(map(_FRACTION.fullmatch, header.glance(column))):
        return False
    sample = header.sample(column)
    few_days = 2 * len(np.unique(header.days)) < len(sample)
    is_id = few_days and simplify(header.names[column]) != "id"
    return is_id or len(sample.unique()) < len(sample) or header.holds_text(column)


def _is_id(header: Header, column: int, tickers: int) -> bool:
    """Whether a column has one value for each ticker, which no other has on the same day."""
    if any(map(_FRACTION.fullmatch, header.glance(column))):
        return False
    names, ids = (header.sample(c).to_pylist() for c in (tickers, column))
    steady = len(set(zip(names, ids, strict=True))) == len(set(names))
    return steady and _different_rows(header, column) == len(ids)


def _different_rows(header: Header, column: int) -> int:
    """How many rows the date and this column tell apart."""
    return len(set(zip(header.days.tolist(), header.sample(column).to_pylist(), strict=True)))
