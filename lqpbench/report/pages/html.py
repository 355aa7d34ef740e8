"""A `Page` as one HTML file that needs no network and runs no script."""

import base64
from collections.abc import Sequence
from itertools import count, groupby, zip_longest

from jinja2 import Environment, PackageLoader, StrictUndefined

from lqpbench.report.pages.colours import layer_colour
from lqpbench.report.pages.document import Cell, Heading, Page, Table

# A table in less room than it needs shows each row as a card. These are the widths, in rem.
_TABLE_WIDTHS = (*range(20, 81, 2), 1000)
_CHARACTER_REM, _PADDING_REM = 0.53, 1.0
# A longer cell may wrap at its spaces, and a much longer one anywhere.
_SHORT, _LONG, _WRAPPED = 12, 36, 20


def render_html(page: Page, pictures: Sequence[bytes]) -> str:
    """`pictures` holds the PNG of each of the page's plots, in order."""
    environment = Environment(
        loader=PackageLoader("lqpbench.report.pages"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    encoded = (base64.b64encode(picture).decode() for picture in pictures)
    runs = groupby(page.blocks, key=lambda block: type(block).__name__)
    return environment.get_template("page.html").render(
        page=page,
        runs=[(kind, list(blocks)) for kind, blocks in runs],
        next_picture=lambda: next(encoded),
        layer_colour=layer_colour,
        sections=[each for each in page.blocks if isinstance(each, Heading) and each.level == 2],
        next_section=count(1).__next__,
        widths=_TABLE_WIDTHS,
        needed_width=_needed_width,
        wrapping=_wrapping,
    )


def _wrapping(cell: Cell) -> str:
    if len(cell.text) > _LONG:
        return "long"
    return "short" if len(cell.text) <= _SHORT else ""


def _needed_width(table: Table) -> int:
    def characters(cell: Cell, is_header: bool) -> int:
        if (kind := _wrapping(cell)) == "long":
            return _WRAPPED
        parts = [cell.text] if kind and not is_header else cell.text.split()
        return max(map(len, parts), default=0) + 2 * (cell.layer is not None)

    lines = [[characters(c, not row) for c in line] for row, line in enumerate(table.cells())]
    columns = [max(column) for column in zip_longest(*lines, fillvalue=0)]
    needed = _CHARACTER_REM * sum(columns) + _PADDING_REM * len(columns)
    return next((width for width in _TABLE_WIDTHS if width >= needed), _TABLE_WIDTHS[-1])
