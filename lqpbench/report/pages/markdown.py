"""A `Page` as Markdown, as git hosts render it."""

import re
from collections.abc import Iterator, Sequence
from urllib.parse import quote

from lqpbench.report.pages.document import (
    Block,
    Bullets,
    Cell,
    Code,
    Heading,
    Link,
    Page,
    Paragraph,
    Plot,
    Table,
)

FILE_NAME = "report.md"

# An underscore between two letters or digits is not markup, and is common in names.
_MARKUP = re.compile(r"[\\`*\[\]|$~]|(?<![^\W_])_|_(?![^\W_])")
_ENTITIES = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;"})
_BLOCK_START = re.compile(r"^(\d+(?=[.)] )|(?=[#+=-]))")


def render_markdown(page: Page, picture_names: Sequence[str] = ()) -> str:
    """`picture_names` holds the file name of each of the page's plots, in order."""
    names = iter(picture_names)
    parts = [f"# {_escape(page.title)}", _line(page.subtitle)]
    parts += [_block(block, names) for block in page.blocks]
    if links := [_block(link, names) for link in page.others]:
        parts += ["## Other reports", " · ".join(links)]
    return "\n\n".join(filter(None, parts)) + "\n"


def _block(block: Block, picture_names: Iterator[str]) -> str:
    match block:
        case Heading(text, level):
            return f"{'#' * level} {_escape(text)}"
        case Paragraph(text, tone):
            return _line(text) if tone in ("", "muted") else f"> **{_escape(text)}**"
        case Bullets(items):
            return "\n".join(f"- {_line(item)}" for item in items)
        case Code(text):
            fence = "`" * max([3, *(len(run) + 1 for run in re.findall("`+", text))])
            return f"{fence}\n{text.rstrip()}\n{fence}"
        case Link(text, folder):
            return f"[{_escape(text)}](./{quote(folder, errors='replace')}/{FILE_NAME})"
        case Table():
            return _table(block)
        case Plot(caption):
            return f"![{_escape(caption)}]({next(picture_names)})\n\n{_line(caption)}"


def _table(table: Table) -> str:
    header, *rows = [[_cell(cell) for cell in line] for line in table.cells()]
    lines = [f"| {' | '.join(line)} |" for line in (header, ["---"] * len(header), *rows)]
    return "\n".join([*lines, "", _line(table.caption)]).rstrip()


def _cell(cell: Cell) -> str:
    mark = {"good": "**", "bad": "*"}.get(cell.tone, "")
    text = _escape(cell.text)
    return text and f"{mark}{text}{mark}"


def _line(text: str) -> str:
    return _BLOCK_START.sub(r"\1\\", _escape(text))


def _escape(text: str) -> str:
    return _MARKUP.sub(r"\\\g<0>", " ".join(text.split())).translate(_ENTITIES)
