"""Fitting a linear model of the costs in each way, and the regret of the decisions that follow."""

import time
from collections.abc import Iterator
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lqpbench import Diagonal, QPLayer
from lqpbench.bench.stored.results import Row
from lqpbench.experiments.decisions import plan
from lqpbench.experiments.decisions.tasks import TASKS, Task, draw_samples

# A gradient of p below this counts as zero. The costs are about 1.
_ZERO = 1e-9


class Samples(NamedTuple):
    """`features` end in a 1, and `least_cost` is that of the best decision under the true `p`."""

    features: Tensor
    p: Tensor
    least_cost: Tensor


class Decider:
    """The task's linear program as a function of p."""

    def __init__(self, task: Task, **settings: Any) -> None:
        self._layer, self._Q = QPLayer(**settings), Diagonal(torch.zeros(task.n).double())
        self._rows = [torch.tensor(block) for block in (task.G, task.h, task.A, task.b)]
        self._ub = task.ub

    def __call__(self, p: Tensor) -> Tensor:
        return self._layer(self._Q, p, *self._rows, 0.0, self._ub)


def regret(task: Task, weights: Tensor, samples: Samples) -> float:
    """What the exact decisions for the predicted costs lose, as a share of the best ones' worth."""
    cost = (samples.p * Decider(task)(samples.features @ weights)).sum()
    return float((cost - samples.least_cost.sum()) / samples.least_cost.abs().sum())


def draw(trial: plan.Trial) -> tuple[Task, list[Samples]]:
    """The training, validation and test samples, with costs in units of the training mean."""
    random, sizes = np.random.default_rng(trial.seed), list(plan.SAMPLES.values())
    task = TASKS[trial.task](random)
    features, p = map(torch.tensor, draw_samples(task, trial.degree, sum(sizes), random))
    features, p = torch.nn.functional.pad(features, (0, 1), value=1), p / p[: sizes[0]].abs().mean()
    parts = (part.split(sizes) for part in (features, p, (p * Decider(task)(p)).sum(-1)))
    return task, [Samples(*each) for each in zip(*parts, strict=True)]


def run_trial(trial: plan.Trial) -> list[Row]:
    """One row for each method, at the settings and the step of least validation regret."""
    torch.set_num_threads(trial.threads)
    task, (training, validation, test) = draw(trial)
    rows: list[Row] = []
    for method in plan.METHODS:
        fits = [
            (regret(task, weights, validation), weights, facts)
            for weights, facts in _fits(trial, task, training, method, _grid(trial, method, rows))
        ]
        least, weights, facts = min(fits, key=lambda fit: fit[0])
        regrets = {"validation_regret": least, "test_regret": regret(task, weights, test)}
        names = {"task": trial.task, "degree": trial.degree, "seed": trial.seed, "method": method}
        rows.append(names | regrets | facts)
    return rows


def _grid(trial: plan.Trial, method: str, done: list[Row]) -> list[tuple[float | None, float]]:
    """The strengths and learning rates to try."""
    if method == "gradient_smoothing":
        # On a loss that is linear in z its gradient is that of smoothing, whose search it shares.
        (chosen,) = (row for row in done if row["method"] == "smoothing")
        return [(chosen["strength"], chosen["learning_rate"])]
    return list(product(plan.STRENGTHS.get(method, [None]), trial.learning_rates))


def _fits(
    trial: plan.Trial, task: Task, training: Samples, method: str, grid: list[Any]
) -> Iterator[tuple[Tensor, Row]]:
    if method == plan.LEAST_SQUARES:
        start = time.perf_counter()
        weights = torch.linalg.lstsq(training.features, training.p).solution
        yield weights, {"seconds": time.perf_counter() - start}
        return
    for strength, rate in grid:
        decide = Decider(task, **({method: strength} if strength else {}))
        saved, facts = _train(trial, decide, training, rate)
        for step, weights in saved.items():
            yield weights, {"strength": strength, "learning_rate": rate, "step": step} | facts


def _train(
    trial: plan.Trial, decide: Decider, training: Samples, rate: float
) -> tuple[dict[int, Tensor], Row]:
    """Adam on the true cost of the layer's decisions, from the mean costs. Weights by step."""
    weights = training.p.new_zeros(training.features.shape[1], training.p.shape[1])
    weights[-1] = training.p.mean(0)
    optimiser = torch.optim.Adam([weights.requires_grad_()], lr=rate)
    picks = np.random.default_rng(trial.seed).integers(
        len(training.p), size=(trial.steps, trial.batch)
    )
    checks = {-(-trial.steps * (check + 1) // plan.CHECKS) for check in range(plan.CHECKS)}
    # Loading the kernels is not timed.
    decide(training.features[picks[0]] @ weights).sum().backward()
    saved, zeros, start = {}, 0, time.perf_counter()
    for step, chosen in enumerate(torch.tensor(picks), start=1):
        predicted = training.features[chosen] @ weights
        predicted.retain_grad()
        optimiser.zero_grad()
        (training.p[chosen] * decide(predicted)).sum().backward()
        optimiser.step()
        zeros += int((predicted.grad.abs().amax(-1) < _ZERO).sum())  # type: ignore[union-attr]
        if step in checks:
            saved[step] = weights.detach().clone()
    return saved, {"seconds": time.perf_counter() - start, "zero_gradients": zeros / picks.size}
