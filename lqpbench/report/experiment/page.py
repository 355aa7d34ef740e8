"""The page of a learning experiment."""

from typing import Any

from lqpbench.bench.stored.results import Results
from lqpbench.experiments.decisions.plan import NAME as DECISION_FOCUSED
from lqpbench.experiments.plan import EXPERIMENTS, OWN_LAYER, TEST_TOL
from lqpbench.experiments.rows import baseline_rows, trial_rows
from lqpbench.experiments.summary import out_of_sample, returns_by_portfolio, trained_by_size
from lqpbench.report.experiment import decisions, plots, tables
from lqpbench.report.experiment.claims import answer, claims
from lqpbench.report.pages.document import Block, Bullets, Heading, Page, Paragraph, Plot

_TITLES = {
    "learn-p": "Learning p",
    "max-sharpe": "Learning A for a max-Sharpe portfolio",
    "min-variance": "Learning Q for a minimum-variance portfolio",
}
_MODELS = {
    "learn-p": "A linear model of five features forecasts p. The loss is the QP's objective under "
    "the true p.",
    "max-sharpe": "A linear model of last week's factors forecasts returns, starting from the OLS "
    "fit. The loss is minus the realised Sharpe ratio. A week with no positive forecast holds the "
    "minimum-variance portfolio.",
    "min-variance": "Q is a factor model whose loadings are learned, starting from the OLS fit; "
    "the factors' covariance is a constant-correlation GARCH(1,1) forecast. The loss is the "
    "variance realised over the next four weeks.",
}


def build_page(results: Results) -> Page:
    name = results.settings["experiment"]
    if name == DECISION_FOCUSED:
        return decisions.build_page(results)
    findings = [*claims(results), *_out_of_sample(results), *_training(results)]
    picture = [block for block in findings if isinstance(block, Plot)][:1]
    caveats = tables.caveats(results)
    blocks: list[Block] = [answer(results), *picture]
    blocks += [Heading("Caveats"), Bullets(caveats)] if caveats else []
    blocks += [block for block in findings if block not in picture] + _method(results)
    title = f"{_TITLES[name]} (Experiment {EXPERIMENTS[name].number})"
    return Page(title, results.settings["data"], blocks, _records(results))


def _out_of_sample(results: Results) -> list[Block]:
    if not (baselines := baseline_rows(results)):
        return []
    return [
        Heading("Out of sample"),
        tables.performance_table(results),
        *map(Paragraph, tables.weeks_without_forecast(results)),
        plots.equity_plot(results, baselines[0].weeks, returns_by_portfolio(results)),
    ]


def _training(results: Results) -> list[Block]:
    if not (sizes := trained_by_size(results)):
        return []
    blocks: list[Block] = [Heading("Training"), tables.time_table(results)]
    for n, layers in sizes.items():
        blocks += [plots.loss_plot(results, n, layers), plots.time_plot(results, n, layers)]
        shortest = min(rows[0].steps for rows in layers.values())
        if len(layers) > 1 and shortest < max(rows[0].steps for rows in layers.values()):
            blocks.append(plots.shared_steps_plot(results, n, layers))
    if (agreement := tables.agreement_table(results)).rows:
        blocks += [Heading("Do the layers agree?"), agreement]
    return blocks


def _method(results: Results) -> list[Block]:
    settings = results.settings
    tolerance = f"{settings['tol'] or EXPERIMENTS[settings['experiment']].tol:g}"
    own = "" if settings["tol"] else f", except {OWN_LAYER}, which keeps its own tighter default"
    items = [
        _MODELS[settings["experiment"]],
        f"A step, the paper's epoch, is one update by normalised gradient descent with momentum, "
        f"on a mini-batch of {settings['batch']} at a learning rate of "
        f"{settings['learning_rate']:g}. A seed gives every layer the same start and the same "
        "mini-batches.",
        f"Layers train at a tolerance of {tolerance}{own}. Imports and compilation are not timed.",
    ]
    if baseline_rows(results):
        items.append(
            "Portfolios are formed at each week's close from what was known then, at a tolerance "
            f"of {TEST_TOL:g} or tighter, and trade without cost. Everything that is fitted uses "
            "the training weeks only."
        )
    notes: list[Block] = [Heading("Notes on the data", 3), Bullets(settings["notes"])]
    return [Heading("Method"), Bullets(items), *(notes if settings["notes"] else [])]


def _records(results: Results) -> list[dict[str, Any]]:
    """One line for each portfolio, then one for each step of each trial."""
    data = results.settings["data"].partition(":")[0]
    efforts = results.settings["efforts"]
    records: list[dict[str, Any]] = [
        {"data": data, "layer": name, **efforts.get(name, {}), **measures}
        for name, measures in out_of_sample(results).items()
    ]
    for row in trial_rows(results):
        trial = {"data": data, "layer": row.layer, "n": row.n, "seed": row.seed}
        keys = ("step", "loss", "forward_seconds", "backward_seconds", "step_seconds")
        lists = (row.losses, row.forward_seconds, row.backward_seconds, row.step_seconds)
        steps = zip(range(1, len(row.losses) + 1), *lists, strict=True)
        records += [trial | dict(zip(keys, step, strict=True)) for step in steps]
        if row.reason:
            records.append(trial | {"status": row.status, "reason": row.reason})
    return records
