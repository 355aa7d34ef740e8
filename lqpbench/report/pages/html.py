"""A `Page` as one HTML file that needs no network and runs no script."""

import base64
from collections.abc import Sequence
from itertools import groupby

from jinja2 import Environment, PackageLoader, StrictUndefined

from lqpbench.report.pages.colours import layer_colour
from lqpbench.report.pages.document import Page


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
    )
