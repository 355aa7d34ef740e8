"""The two linear programs, and costs that a linear model of the features cannot fit."""

from dataclasses import dataclass

import numpy as np

FEATURES = 5
NOISE = 0.25
GRID = 5
ITEMS, RESOURCES = 24, 2


@dataclass(frozen=True, kw_only=True)
class Task:
    """minimize p'z subject to Gz <= h, Az = b and 0 <= z <= ub, with costs p of one `sign`."""

    sign: int
    G: np.ndarray
    h: np.ndarray
    A: np.ndarray
    b: np.ndarray
    ub: float | None

    @property
    def n(self) -> int:
        return self.A.shape[1]

    def as_rows(self) -> tuple[np.ndarray, ...]:
        """G, h, A and b, with the bounds as rows of G."""
        rows, limits = [self.G, -np.eye(self.n)], [self.h, np.zeros(self.n)]
        if self.ub is not None:
            rows, limits = [*rows, np.eye(self.n)], [*limits, np.full(self.n, self.ub)]
        return np.vstack(rows), np.concatenate(limits), self.A, self.b


def shortest_path(_: np.random.Generator) -> Task:
    """One unit of flow crosses a grid from corner to corner, going right or down."""
    nodes, identity = np.arange(GRID**2).reshape(GRID, GRID), np.eye(GRID**2)
    tails = np.concatenate([nodes[:, :-1].ravel(), nodes[:-1].ravel()])
    heads = np.concatenate([nodes[:, 1:].ravel(), nodes[1:].ravel()])
    # The last node's balance follows from the others'.
    A = (identity[:, tails] - identity[:, heads])[:-1]
    return Task(sign=1, G=A[:0], h=np.zeros(0), A=A, b=identity[0, :-1], ub=None)


def knapsack(random: np.random.Generator) -> Task:
    """The most value within two capacities. A fraction of an item may be taken."""
    G = random.uniform(3, 8, (RESOURCES, ITEMS))
    return Task(sign=-1, G=G, h=0.25 * G.sum(axis=1), A=G[:0], b=np.zeros(0), ub=1.0)


TASKS = {"shortest-path": shortest_path, "knapsack": knapsack}


def draw_samples(
    task: Task, degree: int, count: int, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Features (count, FEATURES) and p (count, n), a noisy power of a linear function of them."""
    loadings = random.integers(2, size=(FEATURES, task.n))
    features = random.normal(size=(count, FEATURES))
    level = np.maximum(features @ loadings / np.sqrt(FEATURES) + 3, 0)
    noise = random.uniform(1 - NOISE, 1 + NOISE, level.shape)
    return features, task.sign * (level**degree + 1) / 3.5**degree * noise
