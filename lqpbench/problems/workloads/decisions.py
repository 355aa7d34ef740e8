"""Predict, then optimise: linear programs with a ridge, as in predopt-benchmarks."""

import torch
from torch import Tensor

from lqpbench.problems.workloads.parts import (
    Inputs,
    Random,
    box,
    eye,
    full,
    margins,
    pack,
    workload,
)
from lqpbench.problems.workloads.training import solve, train

_RIDGE = 0.1
_ITEMS = 48


@workload("p")
def shortest_path(seed: int = 0, batch: int = 32, ridge: float = 1e-6) -> Inputs:
    """predopt-benchmarks' path across a 5x5 grid: a ridge of 1e-6, and 25 dependent equalities."""
    edges = [(v, v + 1) for v in range(25) if v % 5 < 4] + [(v, v + 5) for v in range(20)]
    nodes, n = eye(25), len(edges)
    A = torch.stack([nodes[head] - nodes[tail] for tail, head in edges], 1)
    G, h = box(full(n, 0), full(n, 1))
    blocks = {"Q": ridge * eye(n), "p": Random(seed).uniform(batch, n), "G": G, "h": h}
    return pack(blocks | {"A": A, "b": nodes[-1] - nodes[0]}, torch.float32)


def _knapsack_rows(rng: Random) -> tuple[Tensor, Tensor]:
    """G, whose first row holds the items' weights, and h."""
    weights = 3 + 2 * (3 * rng.uniform(1, _ITEMS)).floor()
    G, h = box(full(_ITEMS, 0), full(_ITEMS, 1))
    return torch.cat([weights, G]), torch.cat([full(1, 120), h])


@workload("p")
def knapsack(seed: int = 0, batch: int = 128) -> Inputs:
    """predopt-benchmarks' relaxed knapsack with a ridge of 0.1: one row, and 96 bounds as rows."""
    rng = Random(seed)
    G, h = _knapsack_rows(rng)
    p = -G[0] * rng.uniform(batch, _ITEMS, low=20, high=120)
    return pack({"Q": _RIDGE * eye(_ITEMS), "p": p, "G": G, "h": h}, torch.float32)


@workload("p")
def knapsack_late(seed: int = 0, batch: int = 128, steps: int = 60) -> Inputs:
    """The same knapsack after 60 steps of Adam on a linear model of the items' values, trained
    for the value of its decisions; nearly linear."""
    rng = Random(seed)
    G, h = _knapsack_rows(rng)
    truth, model = rng.normal(8) / 8**0.5, 0.1 * rng.normal(8 + 1)

    def draw(count: int) -> tuple[Tensor, Tensor]:
        """The predicted values of the items, and their true ones."""
        features = rng.normal(count, _ITEMS, 8)
        worth = 20 + 100 * (features @ truth + 0.5 * rng.normal(count, _ITEMS)).sigmoid()
        return G[0] * (features @ model[1:] + model[0]), G[0] * worth

    def loss() -> Tensor:
        predicted, values = draw(32)
        return -(solve(_RIDGE, -predicted, G, h) * values).sum(1).mean()

    train([model], loss, steps, rate=0.5)
    return pack({"Q": _RIDGE * eye(_ITEMS), "p": -draw(batch)[0], "G": G, "h": h}, torch.float32)


@workload("p")
def matching_20(seed: int = 0, batch: int = 4) -> Inputs:
    """Bipartite matching of 20 with 20, with a ridge of 0.1 (Wilder et al.): 440 sparse rows."""
    side, n = 20, 400
    G, h = torch.cat([margins(side), -eye(n)]), torch.cat([full(2 * side, 1), full(n, 0)])
    blocks = {"Q": _RIDGE * eye(n), "p": -Random(seed).normal(batch, n).sigmoid(), "G": G, "h": h}
    return pack(blocks, torch.float32, batch=batch, expand="QGh")
