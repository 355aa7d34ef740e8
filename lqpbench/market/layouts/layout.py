"""What a layout says about a table."""

from typing import NamedTuple


class Label(NamedTuple):
    """Whose values a column holds, and which. Either is "" where the header does not say."""

    asset: str
    field: str


class Layout(NamedTuple):
    """A label for each column that may hold values.

    Attributes:
        tickers: of a long table, the column that names each row's asset.
        permanent_id: the columns that tell assets apart even when tickers change or return.
        other_id: a column that links an old ticker to a new one.
        percent_returns: whether the vendor always gives returns, in percent.
        first_section: whether the table ends at the next title.
    """

    labels: dict[int, Label]
    tickers: int | None = None
    permanent_id: tuple[int, ...] = ()
    other_id: int | None = None
    percent_returns: bool = False
    first_section: bool = False
