"""The page of the decision-focused experiment."""

from collections import Counter, defaultdict
from typing import TYPE_CHECKING

import numpy as np

from lqpbench.bench.stored.results import Results, Row
from lqpbench.experiments.decisions.plan import CHECKS, LEAST_SQUARES
from lqpbench.experiments.measures import over_trials
from lqpbench.report.pages.document import (
    Block,
    Bullets,
    Cell,
    Heading,
    Page,
    Paragraph,
    Plot,
    Table,
)
from lqpbench.report.pages.units import format_seconds

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_Methods = dict[str, list[Row]]
_HEADER = ("method", "test regret", "minus least squares", "training", "zero gradients", "chosen")
_CAPTION = (
    "Means over seeds, with a 95% interval for the difference. Training is the time of one whole "
    "run. Chosen is the value of the setting that validation picked most often."
)


def build_page(results: Results) -> Page:
    cases = by_case(results)
    blocks: list[Block] = [Paragraph(verdict(case, methods)) for case, methods in cases.items()]
    blocks += [_plot(case, methods) for case, methods in cases.items()]
    for case, methods in cases.items():
        blocks += [Heading(case), table(methods)]
    blocks += [Heading("Method"), _method(results)]
    return Page("Decision-focused learning", results.settings["data"], blocks)


def by_case(results: Results) -> dict[str, _Methods]:
    """Each method's rows, in the order of their seeds."""
    cases: dict[str, _Methods] = defaultdict(lambda: defaultdict(list))
    for row in sorted(results.rows, key=lambda row: row["seed"]):
        cases[f"{row['task'].capitalize()}, degree {row['degree']}"][row["method"]].append(row)
    return cases


def verdict(case: str, methods: _Methods) -> str:
    means = {name: _regrets(rows).mean() for name, rows in methods.items()}
    best = min(means.keys() - {LEAST_SQUARES}, key=lambda name: (round(means[name], 6), len(name)))
    outcome = {
        "good": "That beats least squares",
        "bad": "Least squares wins",
        "": "These seeds do not tell that apart from least squares",
    }[_against_least_squares(methods, best).tone]
    return (
        f"{case}: of the ways to train through the layer, {best} has the least regret, "
        f"{means[best]:.2%}. {outcome}, at {means[LEAST_SQUARES]:.2%}."
    )


def table(methods: _Methods) -> Table:
    lines = []
    for name, rows in methods.items():
        is_trained, strengths = name != LEAST_SQUARES, Counter(row.get("strength") for row in rows)
        strength = strengths.most_common(1)[0][0]
        line: list[str | Cell] = [
            name,
            f"{_regrets(rows).mean():.2%}",
            _against_least_squares(methods, name) if is_trained else "",
            format_seconds(float(np.median([row["seconds"] for row in rows]))),
            f"{np.mean([row['zero_gradients'] for row in rows]):.0%}" if is_trained else "",
            f"{strength:g}" if strength else "",
        ]
        lines.append(line)
    return Table(_HEADER, lines, _CAPTION)


def _regrets(rows: list[Row]) -> np.ndarray:
    return np.array([row["test_regret"] for row in rows], dtype=float)


def _against_least_squares(methods: _Methods, name: str) -> Cell:
    """In points of regret, paired by seed."""
    band = over_trials(100 * (_regrets(methods[name]) - _regrets(methods[LEAST_SQUARES])))
    if len(methods[name]) == 1:
        return Cell(f"{band.value:+.2f}")
    text = f"{band.value:+.2f} ({band.low:+.2f} to {band.high:+.2f})"
    return Cell(text, "good" if band.high < 0 else "bad" if band.low > 0 else "")


def _plot(case: str, methods: _Methods) -> Plot:
    def draw(axes: "Axes") -> None:
        regrets = 100 * np.array([_regrets(rows) for rows in methods.values()])
        places = np.arange(len(methods))
        axes.barh(places, regrets.mean(axis=1), 0.6, color="#9cc7e4")
        axes.plot(regrets, places, "o", color="#0072b2", markersize=4)
        axes.set_yticks(places, list(methods))
        axes.set(xlabel="test regret (%)", title=case, ylim=(len(methods) - 0.5, -0.5))

    return Plot("Lower is better. A bar is the mean, and a dot is one seed.", draw, height=3.2)


def _method(results: Results) -> Bullets:
    settings = results.settings

    def listed(values: list[float]) -> str:
        return ", ".join(f"{value:g}" for value in values)

    samples = ", ".join(f"{count} {name}" for name, count in settings["samples"].items())
    strengths = "; ".join(f"{name} {listed(each)}" for name, each in settings["strengths"].items())
    return Bullets(
        [
            "A linear model predicts the costs from features. The true costs are a noisy power of "
            "a linear function of them, so the higher the degree, the worse the model fits. Each "
            f"of {len(results.seeds)} seeds draws its own samples: {samples}.",
            "Regret is what the decisions for the predicted costs lose under the true costs, as a "
            "share of the best decisions' cost or value. Every method is scored on exact "
            "solutions of the linear program.",
            f"Training starts from the mean costs, and takes {settings['steps']} steps of Adam on "
            f"the true cost of the layer's decisions, with mini-batches of {settings['batch']}.",
            "That loss is linear in the decisions, so both kinds of smoothing give it the same "
            "gradient, share one search, and differ only in time.",
            f"For each seed and method, validation regret picks the learning rate "
            f"({listed(settings['learning_rates'])}), the setting's value ({strengths}) and one "
            f"of {CHECKS} stopping points. Costs are scaled to a mean size of 1.",
        ]
    )
