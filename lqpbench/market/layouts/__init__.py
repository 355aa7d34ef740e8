"""How tables are laid out.

A layout is a function from a `Header` to a `Layout`, or to None for a table of another kind. To add
one, write it and list it here. A new name for a field needs only a word in `words.py`.
"""

from lqpbench.market.layouts.by_values import drop_counters
from lqpbench.market.layouts.header import Header
from lqpbench.market.layouts.layout import Layout
from lqpbench.market.layouts.long import long_table
from lqpbench.market.layouts.vendors import datastream, french
from lqpbench.market.layouts.wide import (
    column_per_asset,
    joined_names,
    named_above_dates,
    one_asset,
    stacked_names,
)

# The first that fits is taken.
_WIDE_LAYOUTS = (french, datastream, stacked_names, named_above_dates, joined_names, one_asset)


def find_layout(header: Header) -> Layout:
    if layout := long_table(header):
        return layout
    drop_counters(header)
    fitting = filter(None, (recognise(header) for recognise in _WIDE_LAYOUTS))
    return next(fitting, None) or column_per_asset(header)
