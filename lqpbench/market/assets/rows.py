"""Reading a table's rows, once and a block at a time, into each asset's dates and values."""

import itertools
from collections import defaultdict

import numpy as np

from lqpbench.market.assets.quotes import Quotes
from lqpbench.market.assets.tickers import Tickers
from lqpbench.market.assets.undated import Undated
from lqpbench.market.cells.dates import Dates
from lqpbench.market.cells.grid import Block, distinct
from lqpbench.market.cells.numbers import Numbers, is_number
from lqpbench.market.layouts.fields import Fields, date_columns, no_name
from lqpbench.market.layouts.header import Header
from lqpbench.market.layouts.layout import Layout
from lqpbench.market.limits import check_values
from lqpbench.market.messages import listing, quoted
from lqpbench.market.options import ReadOptions
from lqpbench.market.words import CRSP_RETURNS, simplify


def read_quotes(
    header: Header, layout: Layout, fields: Fields, options: ReadOptions
) -> tuple[list[Quotes], bool]:
    """Every asset's quotes, and whether the values bore % signs."""
    grid, dates, main = header.grid, Dates(), next(iter(fields))
    numbers = Numbers(grid, options.decimal, letter_codes=simplify(main) in CRSP_RETURNS)
    dated_by = date_columns(header, layout, list(fields[main].values()))
    groups: dict[int, Fields] = defaultdict(lambda: defaultdict(dict))
    for asset, date_column in zip(fields[main], dated_by, strict=True):
        for name, columns in fields.items():
            if asset in columns:
                groups[date_column][name][asset] = columns[asset]
    calendars = [_Calendar(header, layout, *group) for group in groups.items()]
    count = 0
    for block in itertools.chain([grid.first], grid.rest):
        _refuse_shifted(header, layout, block)
        count += sum(calendar.read(block, dates, numbers) for calendar in calendars)
        check_values(grid.name, count)
        if all(calendar.ended for calendar in calendars):
            break
    if skipped := sorted({n for each in calendars for n in each.undated.skipped(each.last_line)}):
        places = listing(f"{grid.row_word} {line}" for line in skipped)
        grid.note(f"skipped rows without a date: {places}.")
    days = dates.settle(grid, options.date_order)
    quotes = [each for calendar in calendars for each in calendar.quotes(days)]
    return quotes, bool(numbers.has_percent_signs)


class _Calendar:
    """Collects the columns that share one column of dates."""

    def __init__(self, header: Header, layout: Layout, date_column: int, fields: Fields) -> None:
        self._header, self._layout, self._date_column = header, layout, date_column
        self._fields = fields
        self._tickers = None if layout.tickers is None else Tickers(header.grid, layout)
        columns = [date_column, *next(iter(fields.values())).values()]
        columns += [] if layout.tickers is None else [layout.tickers]
        self.undated = Undated(header, columns, is_wide=layout.tickers is None)
        # A bytearray grows in place, where a list of arrays would be copied to be joined.
        self._dates, self._lines = bytearray(), bytearray()
        self._values = {name: bytearray() for name in fields}
        self.last_line, self.ended = 0, False

    def read(self, block: Block, dates: Dates, numbers: Numbers) -> int:
        """Keep a block's dated rows, and say how many values that was."""
        rows = block.lines >= self._header.start
        codes = np.full(len(rows), -1, np.int32)
        codes[rows] = dates.encode(block.texts([self._date_column], rows), block.lines[rows])
        self.undated.read(block, rows & (codes < 0))
        rows &= codes >= 0
        if self._layout.first_section and (title := self.undated.next_title()):
            rows &= block.lines < title[0]
            self.ended = True
            self._header.grid.note(f"read the first section only, up to {quoted(title[1])}.")
        if not rows.any():
            return 0
        self.last_line = block.lines[rows][-1]
        self._dates += codes[rows].tobytes()
        self._lines += block.lines[rows].tobytes()
        if self._tickers:
            self._tickers.read(block, rows)
        (main, columns), *others = self._fields.items()
        self._values[main] += numbers.read(block, [*columns.values()], rows).tobytes()
        for name, columns in others:
            values = numbers.read_aside(name, block, [*columns.values()], rows)
            self._values[name] += values.tobytes()
        return int(rows.sum()) * sum(map(len, self._fields.values()))

    def quotes(self, day_numbers: np.ndarray) -> list[Quotes]:
        grid = self._header.grid
        days, lines = np.frombuffer(self._dates, np.int32), np.frombuffer(self._lines, np.int32)
        days[:] = day_numbers[days]
        place, quotes = f"{grid.name}, {grid.row_word}", dict[str, Quotes]()
        for name, columns in self._fields.items():
            values = np.frombuffer(self._values.pop(name)).reshape(-1, len(columns))
            for asset, column in zip(columns, values.T, strict=True):
                each = quotes.setdefault(asset, Quotes(asset, place, days, lines, {}))
                each.fields[name] = column
        return self._tickers.split(quotes[""]) if self._tickers else list(quotes.values())


def _refuse_shifted(header: Header, layout: Layout, block: Block) -> None:
    """A number past the header's end, in a dated row, shows that the row's cells have shifted."""
    named = [column for row in header.rows[-2:] for column, name in enumerate(row) if name]
    labelled = [column for column, label in layout.labels.items() if any(label)]
    for column in range(1 + max(*named, *labelled, *header.date_columns), block.cells.num_columns):
        cells, texts = distinct(block.texts([column]))
        if (numeric := np.array(list(map(is_number, texts)), bool)).any():
            for line in block.lines[numeric[cells] & header.dated(block)][:1]:
                raise no_name(header, line, column)
