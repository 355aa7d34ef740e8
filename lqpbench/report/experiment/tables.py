"""The tables and warnings of a learning experiment, for its page and for the terminal."""

from collections import Counter

import numpy as np

from lqpbench.bench.stored.results import Results
from lqpbench.experiments.measures import MEASURES, Band, over_trials
from lqpbench.experiments.paper import PAPER_TABLES
from lqpbench.experiments.plan import EXPERIMENTS, OWN_LAYER, TRIALS
from lqpbench.experiments.rows import TrialRow, baseline_rows, trial_rows
from lqpbench.experiments.summary import compare, returns_by_portfolio, trained_by_size
from lqpbench.report.pages.document import Cell, Table, layer_cell
from lqpbench.report.pages.units import MISSING, format_error, format_ratio, format_seconds

_DECIMALS = {"mean": 4, "volatility": 4, "sharpe": 3}
_Line = list[str | Cell]


def effort(trials: int, steps: int) -> str:
    return f"{trials} trial{'s' * (trials != 1)} of {steps} step{'s' * (steps != 1)}"


def caveats(results: Results) -> list[str]:
    """What limits the findings: simulated data, shortened runs and failures."""
    settings, sentences = results.settings, []
    if settings["simulated"] and EXPERIMENTS[settings["experiment"]].sizes is None:
        sentences.append("The market is simulated: these figures say nothing about real stocks.")
    steps = EXPERIMENTS[settings["experiment"]].steps
    shortened = [
        f"{layer} ran {effort(**planned)}"
        for layer, planned in settings["efforts"].items()
        if planned["trials"] < TRIALS or planned["steps"] < steps
    ]
    if shortened:
        sentences.append(f"The paper has {effort(TRIALS, steps)}; here {', '.join(shortened)}.")
    failed = Counter(
        (f"{row.layer} at n = {row.n}", row.status, row.reason)
        for row in trial_rows(results)
        if row.reason
    )
    sentences += [
        f"{who}: {status} in {count} trial(s) ({reason})."
        for (who, status, reason), count in failed.items()
    ]
    baselines = baseline_rows(results)
    return sentences + [f"{b.layer}: {b.status} ({b.reason})." for b in baselines if b.reason]


def performance_table(results: Results, with_paper: bool = True) -> Table:
    efforts = results.settings["efforts"]
    paper = PAPER_TABLES[results.settings["experiment"]]
    lines: list[_Line] = []
    for name, returns in returns_by_portfolio(results).items():
        training = effort(len(returns), efforts[name]["steps"]) if name in efforts else ""
        ours = [_with_interval(over_trials(f(returns)), _DECIMALS[k]) for k, f in MEASURES.items()]
        theirs = paper.get(name, {})
        beside = [
            Cell(f"{theirs[k]:.{_DECIMALS[k]}f}" if theirs else "", "muted") for k in MEASURES
        ]
        label = layer_cell(name) if name in efforts else name
        lines.append([label, training, *ours, *(beside if with_paper else [])])
    measures = ["mean", "volatility", "Sharpe"]
    beside_names = [f"paper's {measure}" for measure in measures] if with_paper else []
    return Table(
        ["portfolio", "training", *measures, *beside_names],
        lines,
        "Annual figures with no risk-free deduction; ± is a 95% interval over trials. The paper "
        "tested 255 US stocks from 2015 to 2020. Its ADMM column stands beside lqp and admm-fp, "
        "and its OptNet column beside qpth.",
    )


def weeks_without_forecast(results: Results) -> list[str]:
    most: Counter[str] = Counter()
    for row in (*baseline_rows(results), *trial_rows(results)):
        if row.weeks_without_forecast is not None:
            most[row.layer] = max(most[row.layer], row.weeks_without_forecast)
    if not most:
        return []
    counts = ", ".join(f"{name} {count}" for name, count in most.items())
    return [
        "Test weeks with no positive forecast, which held the minimum-variance portfolio "
        f"(the most in any trial): {counts}."
    ]


def time_table(results: Results) -> Table:
    lines: list[_Line] = []
    for n, layers in trained_by_size(results).items():
        for name, rows in layers.items():
            keys = ("forward_seconds", "backward_seconds", "step_seconds")
            times = [_seconds_a_step(rows, key) for key in keys]
            ratio = _time_ratio(rows, layers.get(OWN_LAYER, [])) if name != OWN_LAYER else ""
            lines.append(
                [layer_cell(name), str(n), effort(len(rows), rows[0].steps), *times, ratio]
            )
    return Table(
        ["layer", "n", "training", "forward", "backward", "whole step", f"relative to {OWN_LAYER}"],
        lines,
        "Mean time for one step, with a 95% interval over trials. A whole step adds the model, "
        "the loss and the update. The ratio is of whole steps, over the trials and steps that "
        "both layers ran.",
    )


def agreement_table(results: Results) -> Table:
    lines: list[_Line] = []
    for n, layers in trained_by_size(results).items():
        for name, rows in layers.items():
            if name != OWN_LAYER and (shared := compare(rows, layers.get(OWN_LAYER, []))):
                gaps = [_largest(rows, "solution_gap"), _largest(rows, "gradient_gap")]
                over = effort(shared.trials, shared.steps)
                lines.append([layer_cell(name), str(n), over, format_error(shared.loss_gap), *gaps])
    return Table(
        ["layer", "n", "compared over", "loss gap", "first solution gap", "first gradient gap"],
        lines,
        f"Relative distances from {OWN_LAYER}. The loss gap is the largest at any step, over the "
        "mean absolute loss. At the first step the layers get identical inputs, so those two gaps "
        "are the layers' own; from then on, different gradients lead to different models.",
    )


def _with_interval(band: Band, decimals: int) -> str:
    if np.isnan(band.value):
        return MISSING
    spread = f" ± {band.high - band.value:.{decimals}f}" if band.high > band.value else ""
    return f"{band.value:.{decimals}f}{spread}"


def _seconds_a_step(rows: list[TrialRow], key: str) -> str:
    band = over_trials([np.mean(getattr(row, key)) for row in rows])
    spread = f" ± {(band.high - band.value) / band.value:.0%}" if band.high > band.value else ""
    return format_seconds(float(band.value)) + spread


def _time_ratio(rows: list[TrialRow], own: list[TrialRow]) -> str:
    shared = compare(rows, own)
    return format_ratio(shared.time_ratio) if shared else MISSING


def _largest(rows: list[TrialRow], key: str) -> str:
    gaps = [gap for row in rows if (gap := getattr(row, key)) is not None]
    return format_error(max(gaps, default=None))
