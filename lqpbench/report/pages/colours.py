"""How a layer is shown: its colour and marker are the same on every page of every run."""

import zlib
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's palette, which survives colour blindness, with its yellow darkened.
_BUILTIN = {
    "lqp": ("#0072b2", "o"),
    "admm-fp": ("#009e73", "s"),
    "admm-kkt": ("#56b4e9", "D"),
    "admm-unroll": ("#a39b00", "P"),
    "qpth": ("#d55e00", "^"),
    "cvxpylayers": ("#cc79a7", "v"),
    "proxsuite": ("#e69f00", "X"),
    "moreau": ("#333333", "p"),
    "cvxpylayers-moreau": ("#882255", "v"),
    "osqp": ("#44aa99", "d"),
    "dqp": ("#332288", "h"),
    "elastiqp": ("#999933", "<"),
    "qpax": ("#aa4499", ">"),
}
_OTHER_COLOURS = (
    *("#7b2fbe", "#c2003c", "#7a4a21", "#1b2a86", "#e619b8", "#3d6b00"),
    *("#8a8a8a", "#00666b", "#6b0f4a", "#ff6f7d", "#8f7dff"),
)
_OTHER_MARKERS = "*<>hd"
_NAME_CHARACTERS = 22


def layer_colour(name: str) -> str:
    return _look(name)[0]


def layer_style(name: str) -> dict[str, Any]:
    """Keywords for `Axes.plot`: the layer's colour, marker and label."""
    colour, marker = _look(name)
    return {"color": colour, "marker": marker, "label": name}


def name_lines(axes: "Axes", names: Sequence[str]) -> None:
    """Label y = 0, 1, ... with these layers, from the top."""
    short = [f"…{x[-_NAME_CHARACTERS:]}" if len(x) > _NAME_CHARACTERS else x for x in names]
    axes.set_yticks(range(len(names)), short)
    axes.set_ylim(len(names) - 0.5, -0.5)


def _look(name: str) -> tuple[str, str]:
    if name in _BUILTIN:
        return _BUILTIN[name]
    code = zlib.crc32(name.encode(errors="replace"))
    return _OTHER_COLOURS[code % len(_OTHER_COLOURS)], _OTHER_MARKERS[code % len(_OTHER_MARKERS)]
