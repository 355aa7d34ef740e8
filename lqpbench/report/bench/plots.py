"""The plots of the `bench` page."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import TYPE_CHECKING

from lqpbench.bench.stored.rows import BenchRow, required_accuracy
from lqpbench.report.bench.standings import Standing
from lqpbench.report.bench.tables import SMALLER_BATCH
from lqpbench.report.pages.colours import layer_colour, layer_style, name_lines
from lqpbench.report.pages.document import Plot
from lqpbench.report.pages.units import format_seconds

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Logarithmic axes cannot show zero.
_SMALLEST_ERROR = 1e-16
_PAGE_BYTES = 4096
_MOST_SIZE_TICKS = 8
_SCALED = "A hollow marker is a time scaled from a smaller batch."

_Figure = Callable[[BenchRow], float]


def against_size(tol: float, rows: Sequence[BenchRow]) -> list[Plot]:
    """Time, and memory where the system could measure it. The rows are ok, and share `tol`."""
    measured = [row for row in rows if row.forward_peak_bytes is not None]
    panels = [
        (rows, _milliseconds, "Time", "forward + backward, ms"),
        (measured, _mebibytes, "Memory", "peak MiB for each problem"),
    ]
    captions = [
        "Median time for the whole batch, with its 95% interval, whether or not the layer met the "
        f"accuracy.{_if_any_smaller(rows, _SCALED)}",
        "The rise in resident memory during the hungrier pass, at least 4 KiB, divided by the "
        "number of problems."
        + _if_any_smaller(
            measured, "A hollow marker ran a smaller batch, where fixed costs weigh more."
        ),
    ]
    draw = _draw_against_size if len({row.case for row in rows}) > 1 else _draw_one_case
    return [
        Plot(caption, partial(draw, some, figure, f"{title} at tolerance {tol:g}", label))
        for (some, figure, title, label), caption in zip(panels, captions, strict=True)
        if some
    ]


def against_error(rows: Sequence[BenchRow]) -> list[Plot]:
    """A plot for each size, or one for all problem files. The rows are ok."""
    groups = defaultdict(list)
    for row in sorted(rows, key=lambda row: (row.n, -(row.tol or 0))):
        groups["All problems" if row.problem else f"n = {row.n}"].append(row)
    plots = []
    for title, group in groups.items():
        if shown := [row for row in group if row.gradient_error not in (None, math.inf)]:
            caption = f"{title}: {_error_caption(group, shown)}"
            plots.append(Plot(caption, partial(_draw_against_error, shown, title)))
    return plots


def split(standing: Standing, title: str) -> Plot:
    return Plot(
        f"{title}: the share of the forward pass (solid) and of the backward pass (pale)."
        + _if_any_smaller(standing.timed, f"{SMALLER_BATCH} Scaled from a smaller batch."),
        partial(_draw_split, standing.timed, title),
        height=1.4 + 0.35 * len(standing.timed),
    )


def _error_caption(rows: Sequence[BenchRow], shown: Sequence[BenchRow]) -> str:
    caption = "time against the worst gradient's relative error; lower left is better."
    if len({row.tol for row in shown}) > 1 and not shown[0].problem:
        caption += " A line joins a layer's tolerances."
    if wrong := dict.fromkeys(row.layer for row in rows if row.gradient_error == math.inf):
        caption += f" Not drawn: gradients of {', '.join(wrong)} that were not finite."
    if any(row.gradient_error is None for row in rows):
        caption += " Problems with no unique gradient are left out."
    return caption + _if_any_smaller(shown, _SCALED)


def _if_any_smaller(rows: Sequence[BenchRow], sentence: str) -> str:
    return f" {sentence}" if any(row.scale > 1 for row in rows) else ""


def _milliseconds(row: BenchRow) -> float:
    return 1000 * row.time().median


def _mebibytes(row: BenchRow) -> float:
    peak = max(row.forward_peak_bytes or 0, row.backward_peak_bytes or 0, _PAGE_BYTES)
    return peak / (row.batch_used or row.batch) / 2**20


def _draw_against_size(
    rows: Sequence[BenchRow], figure: _Figure, title: str, label: str, axes: "Axes"
) -> None:
    _draw_layers(axes, rows, lambda row: row.n, figure)
    if figure is _milliseconds:
        axes.vlines([row.n for row in rows], *_intervals(rows), colors=_colours(rows), linewidth=1)
    axes.set(xscale="log", yscale="log", title=title, xlabel="variables, n", ylabel=label)
    if len(sizes := sorted({row.n for row in rows})) <= _MOST_SIZE_TICKS and not rows[0].problem:
        axes.set_xticks(sizes, [str(n) for n in sizes])


def _draw_one_case(
    rows: Sequence[BenchRow], figure: _Figure, title: str, label: str, axes: "Axes"
) -> None:
    for place, row in enumerate(rows):
        style = layer_style(row.layer)
        style.update(label=None, markersize=9, markerfacecolor=_face(row))
        axes.plot(figure(row), place, **style)
    if figure is _milliseconds:
        axes.hlines(range(len(rows)), *_intervals(rows), colors=_colours(rows))
    axes.set(xscale="log", title=f"{title}, n = {rows[0].n}", xlabel=label)
    name_lines(axes, [row.layer for row in rows])


def _draw_against_error(rows: Sequence[BenchRow], title: str, axes: "Axes") -> None:
    _draw_layers(
        axes, rows, lambda row: max(row.gradient_error or 0, _SMALLEST_ERROR), _milliseconds
    )
    if len(limits := {required_accuracy(row.case) for row in rows}) == 1:
        axes.axvline(limits.pop(), color="#777777", linestyle=":", label="error limit")
    axes.set(xscale="log", yscale="log", title=title)
    axes.set(xlabel="gradient error", ylabel="forward + backward, ms")


def _draw_split(rows: Sequence[BenchRow], title: str, axes: "Axes") -> None:
    for place, row in enumerate(rows):
        forward, backward = row.time("forward").median, row.time("backward").median
        share, colour = 100 * forward / (forward + backward), layer_colour(row.layer)
        axes.barh(place, share, color=colour)
        axes.barh(place, 100 - share, left=share, color=colour, alpha=0.35)
        times = f"{format_seconds(forward)} + {format_seconds(backward)}"
        times += f" {SMALLER_BATCH}" if row.scale > 1 else ""
        axes.text(102, place, times, verticalalignment="center", fontsize=10)
    axes.set(title=title, xlim=(0, 100), xlabel="% of forward + backward")
    axes.grid(visible=False)
    name_lines(axes, [row.layer for row in rows])


def _draw_layers(axes: "Axes", rows: Iterable[BenchRow], x: _Figure, y: _Figure) -> None:
    """Points joined layer by layer; problem files have nothing to do with each other."""
    layers = defaultdict(list)
    for row in rows:
        layers[row.layer].append(row)
    for layer, own in layers.items():
        style = layer_style(layer)
        style.update(linestyle="none" if own[0].problem else "-", markersize=8)
        axes.plot([x(row) for row in own], [y(row) for row in own], **style)
        cut = [row for row in own if row.scale > 1]
        style.update(linestyle="none", label=None, markerfacecolor="white")
        axes.plot([x(row) for row in cut], [y(row) for row in cut], **style)


def _intervals(rows: Sequence[BenchRow]) -> tuple[list[float], list[float]]:
    return [1000 * row.time().low for row in rows], [1000 * row.time().high for row in rows]


def _colours(rows: Sequence[BenchRow]) -> list[str]:
    return [layer_colour(row.layer) for row in rows]


def _face(row: BenchRow) -> str:
    return "white" if row.scale > 1 else layer_colour(row.layer)
