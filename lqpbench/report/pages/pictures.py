"""A `Plot` as a small PNG. It uses no pyplot, and leaves matplotlib's settings as they were."""

import io
import re
import textwrap
import warnings
from typing import Any

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogFormatter, LogLocator, NullFormatter
from PIL import Image

from lqpbench.report.pages.document import Plot

_WIDTH_INCHES = 6.4
_LEGEND_CHARACTERS = 66
# An axis within this range has ticks such as 0.001 and 1,000, and any other such as 1e-12.
_PLAIN_TICKS = (1e-5, 1e7)
_UNLABELLED = re.compile(r"_(child\d+|container\d+|nolegend_)|")
_STYLE = {
    "text.parse_math": False,  # a user's `$` stays a dollar sign
    "font.size": 12,
    "axes.titlesize": 13,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e6e6e6",
    "legend.frameon": False,
    "legend.fontsize": 11,
    "lines.linewidth": 1.8,
}


def render_png(plot: Plot) -> bytes:
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|constrained_layout not applied")
        figure = Figure(figsize=(_WIDTH_INCHES, plot.height), dpi=130, layout="constrained")
        canvas = FigureCanvasAgg(figure)
        axes = figure.add_subplot()
        plot.draw(axes)
        _plain_log_ticks(axes)
        _add_legend(figure, axes)
        canvas.draw()
    picture = Image.frombuffer("RGBA", canvas.get_width_height(), bytes(canvas.buffer_rgba()))
    file = io.BytesIO()
    picture.convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE).save(file, "png")
    return file.getvalue()


def _plain_log_ticks(axes: Axes) -> None:
    """Matplotlib writes logarithmic ticks in mathtext, which is switched off."""
    for axis in (axes.xaxis, axes.yaxis):
        if isinstance(axis.get_minor_formatter(), LogFormatter):
            axis.set_minor_formatter(NullFormatter())
        if isinstance(axis.get_major_formatter(), LogFormatter):
            low, high = sorted(axis.get_view_interval())
            is_plain = _PLAIN_TICKS[0] < low and high < _PLAIN_TICKS[1]
            axis.set_major_formatter(FuncFormatter(_plain_tick if is_plain else _exponent_tick))
            if axis.get_scale() == "log" and high < 100 * low:
                axis.set_major_locator(LogLocator(subs=(1, 2, 5)))


def _plain_tick(value: float, _: object) -> str:
    return f"{value:,.6f}".rstrip("0").rstrip(".")


def _exponent_tick(value: float, _: object) -> str:
    digit, _, exponent = f"{value:.0e}".partition("e")
    return f"{digit}e{int(exponent)}" if int(exponent) else digit


def _add_legend(figure: Figure, axes: Axes) -> None:
    artists: list[Any] = [*axes.lines, *axes.collections, *axes.patches, *axes.containers]
    labelled = {str(artist.get_label() or ""): artist for artist in artists}
    handles = {label: each for label, each in labelled.items() if not _UNLABELLED.fullmatch(label)}
    if not handles:
        return
    labels = [textwrap.fill(label, _LEGEND_CHARACTERS - 16, max_lines=2) for label in handles]
    columns = max(1, min(4, _LEGEND_CHARACTERS // (max(map(len, labels)) + 4)))
    # The labels are set afterwards because matplotlib drops those that start with an underscore.
    legend = figure.legend(
        list(handles.values()),
        ["label"] * len(labels),
        loc="outside lower center",
        ncols=columns,
        columnspacing=1.0,
        handletextpad=0.4,
    )
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(label)
