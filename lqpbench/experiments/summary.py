"""What the stored rows of an experiment add up to."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from lqpbench.bench.stored.results import Results
from lqpbench.experiments.measures import MEASURES
from lqpbench.experiments.rows import TrialRow, baseline_rows, trial_rows


class Comparison(NamedTuple):
    """Two layers over the trials and steps that both ran.

    Attributes:
        time_ratio: one's time for whole steps over the other's.
        loss_gap: the largest difference between their losses, over the other's mean absolute loss.
    """

    trials: int
    steps: int
    time_ratio: float
    loss_gap: float


def trained_by_size(results: Results) -> dict[int, dict[str, list[TrialRow]]]:
    """The trials that took all of their steps, by size and layer."""
    groups: dict[int, dict[str, list[TrialRow]]] = defaultdict(lambda: defaultdict(list))
    for row in trial_rows(results):
        if row.trained:
            groups[row.n][row.layer].append(row)
    return {n: dict(layers) for n, layers in groups.items()}


def compare(one: list[TrialRow], other: list[TrialRow]) -> Comparison | None:
    """None if they share no seed."""
    by_seed = {row.seed: row for row in other}
    pairs = [(row, by_seed[row.seed]) for row in one if row.seed in by_seed]
    if not pairs:
        return None
    steps = min(one[0].steps, other[0].steps)

    def both(key: str) -> np.ndarray:
        """(2, trials, steps)"""
        return np.array([[getattr(pair[i], key)[:steps] for pair in pairs] for i in (0, 1)])

    whole, losses = both("step_seconds"), both("losses")
    return Comparison(
        trials=len(pairs),
        steps=steps,
        time_ratio=whole[0].sum() / whole[1].sum(),
        loss_gap=np.abs(losses[0] - losses[1]).max() / np.abs(losses[1]).mean(),
    )


def returns_by_portfolio(results: Results) -> dict[str, np.ndarray]:
    """(trials, test weeks) returns for the baselines, then for each layer."""
    groups = defaultdict(list)
    for row in (*baseline_rows(results), *trial_rows(results)):
        if row.returns is not None:
            groups[row.layer].append(row.returns)
    return {name: np.array(trials, dtype=float) for name, trials in groups.items()}


def out_of_sample(results: Results) -> dict[str, dict[str, float]]:
    """Each portfolio's annual mean, volatility and Sharpe ratio, averaged over its trials."""
    return {
        name: {key: float(measure(returns).mean()) for key, measure in MEASURES.items()}
        for name, returns in returns_by_portfolio(results).items()
    }
