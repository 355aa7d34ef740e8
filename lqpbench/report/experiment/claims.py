"""The paper's claims, each with this run's figure and a verdict that follows from it."""

from collections import Counter

import numpy as np

from lqpbench.bench.stored.results import Results
from lqpbench.experiments.measures import BLOCK_WEEKS, MEASURES, Band, difference_over_weeks
from lqpbench.experiments.paper import PAPER_TABLES, paper_speedup
from lqpbench.experiments.plan import EXPERIMENTS, OWN_LAYER
from lqpbench.experiments.summary import compare, returns_by_portfolio, trained_by_size
from lqpbench.report.pages.document import Block, Cell, Heading, Paragraph, Table, Tone
from lqpbench.report.pages.units import format_ratio, format_seconds

# A measure, and the portfolio that the trained one is said to beat.
_CLAIMS = {
    "max-sharpe": [("sharpe", "ols"), ("sharpe", "equal_weight")],
    "min-variance": [
        ("volatility", "ols"),
        ("sharpe", "ols"),
        ("volatility", "equal_weight"),
        ("sharpe", "equal_weight"),
    ],
}
_WORDS = {
    "sharpe": "higher Sharpe ratio",
    "volatility": "lower volatility",
    "ols": "OLS",
    "equal_weight": "equal weight",
}
_OUTCOMES: dict[Tone, str] = {
    "good": "reproduced",
    "warn": "partly reproduced or unconfirmed",
    "bad": "not reproduced",
    "muted": "not tested",
}
# The paper says "approximately".
_NEAR_ENOUGH = 0.8
_Line = list[str | Cell]


def claims(results: Results) -> list[Block]:
    portfolio = _portfolio_claims(results)
    if not (lines := portfolio + _speed_claims(results)):
        return []
    caption = "The paper's figures are for its own ADMM layer, which is admm-fp here."
    if portfolio:
        caption += (
            " Portfolio figures are the trained portfolio's minus the other's. Their 95% intervals "
            f"resample the test weeks in blocks of up to {BLOCK_WEEKS}. The data are not the "
            "paper's, and it does not give all of its settings."
        )
    table = Table(["claim", "paper", "here", "verdict"], lines, caption)
    return [Heading("The paper's claims"), table]


def answer(results: Results) -> Paragraph:
    """What the run shows: each layer's pace, and how the paper's claims fared."""
    sentences = []
    for n, layers in sorted(trained_by_size(results).items())[-1:]:
        steps = {name: np.median(rows[0].step_seconds) for name, rows in layers.items()}
        paces = [
            f"{format_seconds(steps[x])} through {x}" for x in sorted(steps, key=steps.__getitem__)
        ]
        sentences.append(f"At n = {n}, a training step takes {', '.join(paces)}.")
    verdicts = [line[-1] for line in _portfolio_claims(results) + _speed_claims(results)]
    tones = Counter(cell.tone for cell in verdicts if isinstance(cell, Cell))
    if counts := [f"{tones[tone]} {words}" for tone, words in _OUTCOMES.items() if tones[tone]]:
        sentences.append(f"The paper's claims: {', '.join(counts)}.")
    if not sentences:
        return Paragraph("No layer finished a trial.", "bad")
    return Paragraph(" ".join(sentences), "good" if tones.keys() <= {"good"} else "warn")


def verdict(ours: Band, theirs: float) -> Cell:
    """Whether a difference has the sign and the size of the paper's."""
    low, high = sorted([float(ours.low) / theirs, float(ours.high) / theirs])
    share = float(ours.value) / theirs
    if high < 0:
        return Cell("does not reproduce: the opposite holds", "bad")
    if low <= 0 and high < 1:
        return Cell("does not reproduce: no clear gain", "bad")
    if low <= 0:
        return Cell("not confirmed: the interval holds both zero and the paper's figure", "warn")
    if high < 1:
        return Cell(f"reproduces in direction only, at {share:.0%} of the paper's size", "warn")
    return Cell("reproduces", "good")


def _portfolio_claims(results: Results) -> list[_Line]:
    name, efforts = results.settings["experiment"], results.settings["efforts"]
    returns = returns_by_portfolio(results)
    if not (trained := [layer for layer in efforts if layer in returns]):
        return []
    layer = max(trained, key=lambda each: (efforts[each]["steps"], len(returns[each])))
    paper, lines = PAPER_TABLES[name], []
    for measure, baseline in (claim for claim in _CLAIMS[name] if claim[1] in returns):
        ours = difference_over_weeks(MEASURES[measure], returns[layer], returns[baseline][0])
        theirs = paper[OWN_LAYER][measure] - paper[baseline][measure]
        line: _Line = [
            f"Training through {layer} gives a {_WORDS[measure]} than {_WORDS[baseline]}",
            f"{theirs:+.3f}",
            f"{ours.value:+.3f} ({ours.low:+.3f} to {ours.high:+.3f})",
            _untested(results, layer, ours) or verdict(ours, theirs),
        ]
        lines.append(line)
    return lines


def _untested(results: Results, layer: str, ours: Band) -> Cell | None:
    settings = results.settings
    if settings["simulated"]:
        return Cell("not tested: the market is simulated", "muted")
    if settings["efforts"][layer]["steps"] < EXPERIMENTS[settings["experiment"]].steps:
        return Cell("not tested: fewer steps than the paper's", "muted")
    return Cell("not tested: the returns never vary", "muted") if np.isnan(ours).any() else None


def _speed_claims(results: Results) -> list[_Line]:
    lines: list[_Line] = []
    for n, layers in trained_by_size(results).items():
        for name in ("admm-fp", OWN_LAYER):
            if shared := compare(layers.get("qpth", []), layers.get(name, [])):
                theirs = paper_speedup(n)
                lines.append(
                    [
                        f"Training through {name} is faster than through OptNet (qpth) at n = {n}",
                        f"about {theirs}x",
                        format_ratio(shared.time_ratio),
                        _speed_verdict(shared.time_ratio, theirs),
                    ]
                )
    return lines


def _speed_verdict(ours: float, theirs: float) -> Cell:
    if ours >= _NEAR_ENOUGH * theirs:
        return Cell("reproduces", "good")
    if ours > 1:
        return Cell("reproduces in direction only", "warn")
    return Cell("does not reproduce: it is slower", "bad")
