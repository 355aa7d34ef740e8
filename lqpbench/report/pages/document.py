"""A page as data, which `html` and `markdown` both render. Every string in it is plain text."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import takewhile
from typing import TYPE_CHECKING, Any, Literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Tone = Literal["", "good", "bad", "warn", "muted"]


@dataclass(frozen=True)
class Heading:
    text: str
    level: Literal[2, 3] = 2


@dataclass(frozen=True)
class Paragraph:
    """With a tone other than "muted", it stands out in a box."""

    text: str
    tone: Tone = ""


@dataclass(frozen=True)
class Bullets:
    items: Sequence[str]


@dataclass(frozen=True)
class Code:
    text: str


@dataclass(frozen=True)
class Link:
    """A link to the report in `folder`, which is relative to this page."""

    text: str
    folder: str


@dataclass(frozen=True)
class Cell:
    """A table's cell. With `layer`, it carries that layer's colour."""

    text: str
    tone: Tone = ""
    layer: str | None = None


@dataclass(frozen=True)
class Table:
    header: Sequence[str | Cell]
    rows: Sequence[Sequence[str | Cell]]
    caption: str = ""

    def cells(self) -> list[list[Cell]]:
        """The header, then the rows."""
        lines = (self.header, *self.rows)
        return [[Cell(cell) if isinstance(cell, str) else cell for cell in line] for line in lines]


@dataclass(frozen=True)
class Plot:
    """One panel. Neighbouring plots stand side by side where the screen allows.

    Attributes:
        caption: what it shows; also its text for screen readers.
        draw: draws on the axes. Whatever it gives a `label` goes into the legend.
        height: in inches, of a panel 6.4 wide.
    """

    caption: str
    draw: "Callable[[Axes], None]"
    height: float = 4.2


Block = Heading | Paragraph | Bullets | Code | Link | Table | Plot


@dataclass(frozen=True)
class Page:
    """A whole report.

    Attributes:
        subtitle: one sentence on the data.
        records: the rows of the CSV; None means the stored rows.
        others: links to the reports that were built with it.
    """

    title: str
    subtitle: str
    blocks: Sequence[Block]
    records: Sequence[Mapping[str, Any]] | None = None
    others: Sequence[Link] = ()

    def opening(self) -> list[Block]:
        """The paragraphs that it starts with, which are its answer."""
        return list(takewhile(lambda block: isinstance(block, Paragraph), self.blocks))

    def plots(self) -> list[Plot]:
        return [block for block in self.blocks if isinstance(block, Plot)]


def layer_cell(name: str) -> Cell:
    return Cell(name, layer=name)
