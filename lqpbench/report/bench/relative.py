"""The picture of named cases: a row for each, with every layer's time relative to the best."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

from lqpbench.bench.stored.rows import NOT_TRIED, BenchRow, speedup
from lqpbench.report.bench.standings import Standing
from lqpbench.report.pages.colours import layer_style, name_lines
from lqpbench.report.pages.document import Plot

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ROWS = 80
_WRONG: dict[str, Any] = {"marker": "s", "mec": "#d00000", "mfc": "none", "ms": 11, "ls": "none"}
# Failures stand to the right of the axes, each this share of their width apart.
_FAILURE_STEP = 0.04


def relative_times(standings: Sequence[Standing], layers: Sequence[str]) -> Plot:
    shown = [each for each in standings if each.case.n][:_MOST_ROWS]
    caption = (
        "Forward plus backward time, relative to the fastest layer that met the accuracy; left is "
        "better. A red frame marks a wrong solution or gradient, and the layers that failed to "
        "run stand at the right. A hollow marker ran a smaller batch."
    )
    if len(shown) == _MOST_ROWS:
        caption += f" The {_MOST_ROWS} smallest problems are shown."
    return Plot(caption, partial(_draw, shown, layers), 2.2 + 0.27 * len(shown))


def _draw(standings: Sequence[Standing], layers: Sequence[str], axes: "Axes") -> None:
    for layer in layers:
        axes.plot([], [], linestyle="none", **layer_style(layer))
    if any(len(each.accurate) < len(each.timed) for each in standings):
        axes.plot([], [], label="wrong", **_WRONG)
    widest, has_failures = 2.0, False
    for place, standing in enumerate(standings):
        for row in reversed(standing.timed):
            ratio = speedup(standing.winner or standing.timed[0], row).ratio
            widest = max(widest, ratio)
            axes.plot(ratio, place, **_marker(row))
            if row not in standing.accurate:
                axes.plot(ratio, place, **_WRONG)
        failed = [row for row in standing.rows if row.status not in ("ok", *NOT_TRIED)]
        has_failures |= bool(failed)
        beside: dict[str, Any] = {"transform": axes.get_yaxis_transform(), "clip_on": False}
        for order, row in enumerate(failed, start=1):
            axes.plot(1 + _FAILURE_STEP * order, place, **beside, **_marker(row))
    if has_failures:
        axes.text(
            1 + _FAILURE_STEP / 2, 1, "failed", transform=axes.transAxes, va="bottom", size=10
        )
    axes.axvline(1, color="#777777", linewidth=0.8, zorder=1)
    axes.set(xscale="log", xlabel="time relative to the best")
    axes.set_xlim(right=1.4 * widest)
    name_lines(axes, [standing.case.problem for standing in standings])
    axes.tick_params(axis="y", labelsize=10)


def _marker(row: BenchRow) -> dict[str, Any]:
    hollow = {"markerfacecolor": "white"} if row.ok and row.scale > 1 else {}
    return layer_style(row.layer) | {"label": None, "markersize": 7} | hollow
