"""One colour and one marker for each layer, the same on every page of every run."""

import zlib
from typing import Any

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
}
_OTHER_COLOURS = (
    *("#7b2fbe", "#c2003c", "#7a4a21", "#1b2a86", "#e619b8", "#3d6b00"),
    *("#8a8a8a", "#00666b", "#6b0f4a", "#ff6f7d", "#8f7dff"),
)
_OTHER_MARKERS = "*<>hd"


def layer_colour(name: str) -> str:
    return _look(name)[0]


def layer_style(name: str) -> dict[str, Any]:
    """Keywords for `Axes.plot`: the layer's colour, marker and label."""
    colour, marker = _look(name)
    return {"color": colour, "marker": marker, "label": name}


def _look(name: str) -> tuple[str, str]:
    if name in _BUILTIN:
        return _BUILTIN[name]
    code = zlib.crc32(name.encode(errors="replace"))
    return _OTHER_COLOURS[code % len(_OTHER_COLOURS)], _OTHER_MARKERS[code % len(_OTHER_MARKERS)]
