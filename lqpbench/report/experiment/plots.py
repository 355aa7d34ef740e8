"""The plots of a learning experiment. Each one's title says if its data are simulated."""

from typing import TYPE_CHECKING, Any

import numpy as np

from lqpbench.bench.stored.results import Results
from lqpbench.experiments.measures import over_trials
from lqpbench.experiments.rows import TrialRow
from lqpbench.report.experiment.tables import effort
from lqpbench.report.pages.colours import layer_colour, layer_style, name_lines
from lqpbench.report.pages.document import Plot
from lqpbench.report.pages.units import format_seconds

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_Layers = dict[str, list[TrialRow]]
_LOSSES = {
    "learn-p": "QP objective",
    "max-sharpe": "minus the Sharpe ratio",
    "min-variance": "annual variance",
}
_BASELINES = {
    "equal_weight": {"color": "#8a8a8a", "linestyle": ":", "label": "equal weight"},
    "ols": {"color": "#222222", "linestyle": "--", "label": "OLS"},
}
_MARKED_STEPS = 12
# A pass, its marker, and how far from its layer's line it is drawn.
_PASSES = (("forward", ">", -0.17), ("backward", "<", 0.17))


def loss_plot(results: Results, n: int, layers: _Layers) -> Plot:
    def draw(axes: "Axes") -> None:
        for name, rows in layers.items():
            label = f"{name}, {effort(len(rows), rows[0].steps)}"
            _draw_losses(axes, name, label, [row.losses for row in rows])
        _label_losses(axes, results, f"Training loss, n = {n}")

    return Plot("The loss on each step's mini-batch: the mean over trials, with a 95% band.", draw)


def shared_steps_plot(results: Results, n: int, layers: _Layers) -> Plot:
    """Where some layers ran fewer steps or trials, only this plot compares like with like."""
    steps = min(rows[0].steps for rows in layers.values())
    seed = min(row.seed for rows in layers.values() for row in rows)

    def draw(axes: "Axes") -> None:
        for name, rows in layers.items():
            if losses := [row.losses[:steps] for row in rows if row.seed == seed]:
                _draw_losses(axes, name, name, losses)
        _label_losses(axes, results, f"Seed {seed} alone, n = {n}")

    return Plot("The steps that every layer ran, from one seed. Curves that agree overlap.", draw)


def time_plot(results: Results, n: int, layers: _Layers) -> Plot:
    """Points, because the length of a bar means nothing on a logarithmic axis."""

    def draw(axes: "Axes") -> None:
        for side, marker, shift in _PASSES:
            axes.plot([], [], marker, color="#777777", markersize=9, label=side)
            for place, (name, rows) in enumerate(layers.items()):
                band = over_trials([np.mean(getattr(row, f"{side}_seconds")) for row in rows])
                mean, high, y = float(band.value), float(band.high), place + shift
                axes.hlines(y, max(float(band.low), mean / 10), high, layer_colour(name))
                axes.plot(mean, y, marker, color=layer_colour(name), markersize=9)
                beside: dict[str, Any] = {"xytext": (8, -4), "textcoords": "offset points"}
                axes.annotate(format_seconds(mean), (high, y), fontsize=10, **beside)
        axes.set(xscale="log", xlabel="seconds a step", xmargin=0.18)
        axes.set_title(_title(results, f"Time in the layer, n = {n}"))
        name_lines(axes, list(layers))

    caption = "Mean time in the layer for one step, with a 95% interval over trials."
    return Plot(caption, draw, height=max(4.2, 1.4 + 0.5 * len(layers)))


def equity_plot(results: Results, weeks: list[str], returns: dict[str, np.ndarray]) -> Plot:
    dates, efforts = np.array(weeks, dtype="datetime64[D]"), results.settings["efforts"]

    def draw(axes: "Axes") -> None:
        from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

        for name, trials in returns.items():
            band = over_trials(np.cumprod(1 + np.pad(trials, ((0, 0), (1, 0))), axis=1))
            style: dict[str, Any] = _BASELINES.get(name) or {
                "color": layer_colour(name),
                "label": f"{name}, {effort(len(trials), efforts[name]['steps'])}",
            }
            axes.plot(dates, band.value, linewidth=1.3, **style)
            axes.fill_between(dates, band.low, band.high, color=style["color"], alpha=0.2, lw=0)
        axes.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=8))
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
        axes.set(ylabel="value of 1 invested", title=_title(results, "Out of sample"))

    caption = "Equity without trading costs: the mean over trials, with a 95% band."
    return Plot(f"{caption} Curves that agree overlap.", draw)


def _draw_losses(axes: "Axes", name: str, label: str, losses: list[list[float]]) -> None:
    band = over_trials(losses)
    steps = np.arange(1, len(band.value) + 1)
    style: dict[str, Any] = layer_style(name) | {"label": label}
    if len(steps) > _MARKED_STEPS:
        del style["marker"]
    axes.plot(steps, band.value, fillstyle="none", linewidth=1.2, **style)
    axes.fill_between(steps, band.low, band.high, color=layer_colour(name), alpha=0.2, lw=0)


def _label_losses(axes: "Axes", results: Results, title: str) -> None:
    loss = _LOSSES[results.settings["experiment"]]
    axes.set(xlabel="step", ylabel=loss, title=_title(results, title))
    axes.locator_params(axis="x", integer=True)


def _title(results: Results, text: str) -> str:
    return f"{text} (simulated data)" if results.settings["simulated"] else text
