"""Which rows of a long table belong to one asset, and what to call it when its ticker changes."""

import itertools
from collections import Counter, defaultdict

import numpy as np
import pyarrow.compute as pc

from lqpbench.market.assets.quotes import Quotes
from lqpbench.market.cells.grid import Block, Grid, distinct
from lqpbench.market.cells.numbers import is_missing
from lqpbench.market.layouts.layout import Layout
from lqpbench.market.messages import listing
from lqpbench.market.words import asset_name

_LONGEST_PAUSE = 7


class Tickers:
    """Collects the ticker and the id of each row, as one small number."""

    def __init__(self, grid: Grid, layout: Layout) -> None:
        self._grid, self._permanent = grid, bool(layout.permanent_id)
        columns = (layout.tickers, *(layout.permanent_id or [layout.other_id]))
        self._columns = [column for column in columns if column is not None]
        self._codes: dict[tuple[str, str], int] = {}
        self._rows = bytearray()

    def read(self, block: Block, rows: np.ndarray) -> None:
        parts = [block.texts([column], rows) for column in self._columns]
        cells, texts = distinct(pc.binary_join_element_wise(*parts, "\0"))
        codes = []
        for code, (ticker, *ids) in enumerate(map(asset_name, text.split("\0")) for text in texts):
            id_ = "-".join(filter(None, ids))
            if not (id_ if self._permanent else ticker):
                line = block.lines[rows][np.argmax(cells == code)]
                what = "id" if self._permanent else "ticker"
                raise self._grid.error(line, f"the {what} is empty; fill it in, or remove the row.")
            codes.append(self._codes.setdefault((ticker, id_), len(self._codes)))
        self._rows += np.array(codes, np.int32)[cells].tobytes()

    def split(self, table: Quotes) -> list[Quotes]:
        """The assets of the whole table, whose arrays are sorted in place to save memory."""
        tickers, ids = zip(*self._codes, strict=True)
        keys, owners = np.unique(ids if self._permanent else tickers, return_inverse=True)
        codes = np.frombuffer(self._rows, np.int32)
        owners = owners.astype(np.min_scalar_type(len(keys)))[codes]
        edges = np.append(0, np.bincount(owners).cumsum())
        order = np.argsort(owners, kind="stable")
        for array in (codes, table.days, table.lines, *table.fields.values()):
            array[:] = array[order]
        # Where each asset has a file, the file is its id.
        own_file = self._grid.title if len(table.days) <= np.ptp(table.days) + 1 else ""
        assets, end_ids = [], []
        spans = itertools.starmap(slice, itertools.pairwise(edges))
        for key, rows in zip(keys.tolist(), spans, strict=True):
            borne = codes[rows][np.argsort(table.days[rows], kind="stable")]
            names = [tickers[code] for code in borne[np.diff(borne, prepend=-1) != 0]]
            fields = {name: values[rows] for name, values in table.fields.items()}
            each = Quotes(key, table.place, table.days[rows], table.lines[rows], fields)
            each.tickers, each.may_repeat = [*filter(None, names)] or [key], self._permanent
            assets.append(each)
            end_ids.append({ids[code] or own_file for code in borne[[0, -1]]})
        if not self._permanent:
            _link(assets, end_ids)
        return assets


def _link(assets: list[Quotes], ids: list[set[str]]) -> None:
    """Give a ticker its successor's key, where tickers take turns under one id."""
    sharing = defaultdict(list)
    for each, own in zip(assets, ids, strict=True):
        for id_ in own:
            sharing[id_].append(each)
    for id_, group in sharing.items():
        group.sort(key=lambda each: each.days.min())
        pauses = [new.days.min() - old.days.max() for old, new in itertools.pairwise(group)]
        if pauses and not is_missing(id_) and all(0 < days <= _LONGEST_PAUSE for days in pauses):
            keys, latest = {each.key for each in group}, group[-1].key
            for each in assets:
                each.key = latest if each.key in keys else each.key


def name_assets(name: str, quotes: list[Quotes], notes: list[str]) -> dict[str, list[Quotes]]:
    """Each asset's quotes under its latest ticker, and its key too where others end with that."""
    by_key = defaultdict(list)
    for each in sorted(quotes, key=lambda each: each.days.max(initial=0)):
        by_key[each.key].append(each)
    borne = {key: [t for q in pieces for t in q.tickers] or [key] for key, pieces in by_key.items()}
    counts = Counter(tickers[-1] for tickers in borne.values())
    names = {k: t[-1] if counts[t[-1]] == 1 else f"{t[-1]} ({k})" for k, t in borne.items()}
    changed = [" = ".join(dict.fromkeys(t)) for t in borne.values() if len(set(t)) > 1]
    if changed:
        notes.append(f"{name}: followed changes of ticker: {listing(sorted(changed))}.")
    return {names[key]: by_key[key] for key in sorted(by_key, key=names.__getitem__)}
