"""cvxpy models shaped like those that people train through, for tests and for timing.

Each takes a random generator, and returns the problem, a way to draw each parameter, and the
variables that the layer returns. The solution is unique for the values that are drawn.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import torch
from torch import Tensor

Random = np.random.Generator


class Draw(NamedTuple):
    """A parameter's values are centre + spread * normal. A shared one is a learned weight."""

    centre: Any = 0.0
    spread: Any = 1.0
    shared: bool = False


@dataclass(frozen=True)
class Example:
    problem: cp.Problem
    draws: dict[cp.Parameter, Draw]
    variables: list[cp.Variable]

    @property
    def arguments(self) -> tuple[cp.Problem, list[cp.Parameter], list[cp.Variable]]:
        return self.problem, list(self.draws), self.variables

    def values(self, batch: int, seed: int = 0) -> list[Tensor]:
        random, values = np.random.default_rng(seed), []
        for parameter, (centre, spread, shared) in self.draws.items():
            noise = random.normal(size=parameter.shape if shared else (batch, *parameter.shape))
            value = centre + spread * noise
            values.append(torch.tensor(abs(value) if parameter.is_nonneg() else value))
        return values

    def solution(self, values: list[Tensor], member: int) -> np.ndarray:
        """One member's variables end to end, from cvxpy's own solve with Clarabel."""
        for (parameter, draw), value in zip(self.draws.items(), values, strict=True):
            parameter.value = (value if draw.shared else value[member]).detach().numpy()
        for tolerance in (1e-13, 1e-12, 1e-11, 1e-10):
            limits = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tolerance)
            with suppress(cp.SolverError):
                self.problem.solve(solver="CLARABEL", warm_start=False, **limits)
                if self.problem.status == cp.OPTIMAL:
                    return np.concatenate([np.ravel(each.value) for each in self.variables])
        raise RuntimeError("Clarabel did not solve it to 1e-10.")

    def slope(self, values: list[Tensor], member: int, step: float) -> tuple[list, np.ndarray]:
        """A random direction for each parameter, and the central difference of `solution`."""
        random = np.random.default_rng(2)
        directions = [torch.tensor(random.normal(size=value.shape)) for value in values]
        ahead, behind = (
            self.solution([x + t * d for x, d in zip(values, directions, strict=True)], member)
            for t in (step, -step)
        )
        return directions, (ahead - behind) / (2 * step)


MODELS: dict[str, Callable[[], Example]] = {}


def model(build: Callable[[Random], Example]) -> Callable[[Random], Example]:
    MODELS[build.__name__] = lambda: build(np.random.default_rng(1))
    return build


def _minimize(cost: Any, constraints: list[Any], draws: dict, *variables: Any) -> Example:
    return Example(cp.Problem(cp.Minimize(cost), constraints), draws, list(variables))


@model
def sparsemax(random: Random) -> Example:
    """A projection on the simplex, as an activation."""
    y, x = cp.Variable(50), cp.Parameter(50)
    return _minimize(cp.sum_squares(y - x), [cp.sum(y) == 1, y >= 0], {x: Draw(0, 0.3)}, y)


@model
def safety_filter(random: Random) -> Example:
    """The nearest control that meets barrier conditions, with a penalised slack."""
    u, slack = cp.Variable(2, bounds=[-1, 1]), cp.Variable(nonneg=True)
    wanted, G, h = cp.Parameter(2), cp.Parameter((4, 2)), cp.Parameter(4)
    cost = cp.sum_squares(u - wanted) + 100 * cp.square(slack)
    return _minimize(cost, [G @ u <= h + slack], {wanted: Draw(), G: Draw(), h: Draw(0.5, 0.3)}, u)


@model
def optnet(random: Random) -> Example:
    """A dense QP with every block learned, and a linear cost from the layer before."""
    n, m, k = 30, 5, 20
    z, root, q = cp.Variable(n), cp.Parameter((n, n)), cp.Parameter(n)
    A, b, G, h = cp.Parameter((m, n)), cp.Parameter(m), cp.Parameter((k, n)), cp.Parameter(k)
    draws = {root: Draw(np.eye(n), 0.08, True), q: Draw(), A: Draw(shared=True)}
    draws |= {b: Draw(0, 0.1, True), G: Draw(shared=True), h: Draw(1, 0.1, True)}
    return _minimize(cp.sum_squares(root @ z) / 2 + q @ z, [A @ z == b, G @ z <= h], draws, z)


@model
def markowitz(random: Random) -> Example:
    """Long-only mean and variance, with a forecast root of the covariance."""
    n = 40
    w, mean, root = cp.Variable(n, nonneg=True), cp.Parameter(n), cp.Parameter((n, n))
    goal = cp.Maximize(mean @ w - 2 * cp.sum_squares(root @ w))
    draws = {mean: Draw(0.05, 0.05), root: Draw(0.3 * np.eye(n), 0.02)}
    return Example(cp.Problem(goal, [cp.sum(w) == 1, w <= 0.2]), draws, [w])


@model
def trading(random: Random) -> Example:
    """A factor model's risk, a cost of trading and a limit on leverage."""
    n = 60
    w, mean, held = cp.Variable(n), cp.Parameter(n), cp.Parameter(n)
    risk = cp.sum_squares(0.1 * random.normal(size=(5, n)) @ w) + 0.2 * cp.sum_squares(w)
    goal = cp.Maximize(mean @ w - risk - 0.01 * cp.norm1(w - held))
    draws = {mean: Draw(0, 0.03), held: Draw(1 / n, 0.01)}
    return Example(cp.Problem(goal, [cp.sum(w) == 1, cp.norm1(w) <= 1.6]), draws, [w])


@model
def risk_aversion(random: Random) -> Example:
    """A known covariance in `quad_form`, times a learned aversion."""
    n = 25
    w, mean, aversion = cp.Variable(n), cp.Parameter(n), cp.Parameter(nonneg=True)
    covariance = np.cov(random.normal(size=(n, 3 * n)))
    cost = aversion * cp.quad_form(w, covariance) - mean @ w
    return _minimize(
        cost, [cp.sum(w) == 1, w >= 0], {mean: Draw(), aversion: Draw(3, 0.1, True)}, w
    )


@model
def nonnegative_least_squares(random: Random) -> Example:
    x, A, b = cp.Variable(20, nonneg=True), cp.Parameter((40, 20)), cp.Parameter(40)
    return _minimize(cp.sum_squares(A @ x - b), [], {A: Draw(), b: Draw()}, x)


@model
def lasso(random: Random) -> Example:
    """Sparse coding with a learned dictionary and penalty."""
    x, D, y = cp.Variable(20), cp.Parameter((30, 20)), cp.Parameter(30)
    penalty = cp.Parameter(nonneg=True)
    draws = {D: Draw(shared=True), y: Draw(), penalty: Draw(4, 0.1, True)}
    return _minimize(cp.sum_squares(D @ x - y) + penalty * cp.norm1(x), [], draws, x)


@model
def least_deviations(random: Random) -> Example:
    """A linear program: regression in the 1-norm."""
    x, A, b = cp.Variable(5), cp.Parameter((20, 5)), cp.Parameter(20)
    return _minimize(cp.pnorm(A @ x - b, 1) / 2, [x >= 0], {A: Draw(), b: Draw()}, x)


@model
def chebyshev_fit(random: Random) -> Example:
    """A linear program: the smallest worst error."""
    x, A, b = cp.Variable(6), cp.Parameter((30, 6)), cp.Parameter(30)
    return _minimize(cp.norm_inf(A @ x - b), [x <= 1], {A: Draw(shared=True), b: Draw()}, x)


@model
def huber_regression(random: Random) -> Example:
    x, A, b = cp.Variable(8), cp.Parameter((40, 8)), cp.Parameter(40)
    return _minimize(cp.sum(cp.huber(A @ x - b, 1.0)), [], {A: Draw(), b: Draw(0, 2)}, x)


@model
def support_vectors(random: Random) -> Example:
    """A few-shot classifier's head, on learned features."""
    w, bias, X = cp.Variable(10), cp.Variable(), cp.Parameter((31, 10))
    labels = np.resize([1.0, -1.0], 31)
    loss = cp.sum(cp.pos(1 - cp.multiply(labels, X @ w + bias)))
    cost = loss + cp.sum_squares(w) + 0.1 * cp.square(bias)
    return _minimize(cost, [], {X: Draw(0.2 * labels[:, None])}, w, bias)


@model
def denoising(random: Random) -> Example:
    """Total variation of a signal, with a learned weight."""
    x, y, weight = cp.Variable(100), cp.Parameter(100), cp.Parameter(nonneg=True)
    draws = {y: Draw(random.normal(size=5).repeat(20), 0.3), weight: Draw(1, 0.1, True)}
    return _minimize(cp.sum_squares(x - y) + weight * cp.tv(x), [], draws, x)


@model
def isotonic(random: Random) -> Example:
    x, y = cp.Variable(60), cp.Parameter(60)
    draws = {y: Draw(np.linspace(0, 3, 60), 0.5)}
    return _minimize(cp.sum_squares(x - y), [cp.diff(x) >= 0], draws, x)


@model
def mpc(random: Random) -> Example:
    """Predictive control, written a step at a time, with learned weights on the state."""
    steps, n, m = 15, 6, 2
    x, u = cp.Variable((n, steps + 1)), cp.Variable((m, steps))
    start, weights = cp.Parameter(n), cp.Parameter(n, nonneg=True)
    A, B = np.eye(n) + 0.1 * random.normal(size=(n, n)), 0.5 * random.normal(size=(n, m))
    cost, constraints = 0, [x[:, 0] == start]
    for t in range(steps):
        cost += weights @ cp.square(x[:, t + 1]) + cp.quad_form(u[:, t], 0.5 * np.eye(m))
        constraints += [x[:, t + 1] == A @ x[:, t] + B @ u[:, t], cp.norm_inf(u[:, t]) <= 1]
    return _minimize(cost, constraints, {start: Draw(), weights: Draw(1, 0.2, True)}, u, x)


@model
def control_policy(random: Random) -> Example:
    """One step of control against a learned value function."""
    n, m = 8, 3
    u, after = cp.Variable((m, 1)), cp.Variable((n, 1))
    x, root = cp.Parameter((n, 1)), cp.Parameter((n, n))
    A, B = 0.3 * random.normal(size=(n, n)), random.normal(size=(n, m))
    constraints = [after == A @ x + B @ u, cp.abs(u) <= 0.3]
    draws = {x: Draw(), root: Draw(np.eye(n), 0.1, True)}
    return _minimize(cp.sum_squares(root @ after) + cp.sum_squares(u), constraints, draws, u)


@model
def battery(random: Random) -> Example:
    """A day of charging against forecast prices."""
    charge, discharge = cp.Variable(24, bounds=[0, 0.5]), cp.Variable(24, bounds=[0, 0.2])
    level, price = cp.Variable(24, bounds=[0, 1]), cp.Parameter(24)
    wear = cp.sum_squares(charge) + cp.sum_squares(discharge)
    cost = price @ (charge - discharge) + 0.1 * cp.sum_squares(level - 0.5) + 0.05 * wear
    flows = [level == cp.hstack([0.47, level[:-1]]) + 0.9 * charge - discharge]
    draws = {price: Draw(0.3 - 0.1 * np.cos(np.arange(24) * np.pi / 12), 0.05)}
    return _minimize(cost, flows, draws, charge, discharge)


@model
def matching(random: Random) -> Example:
    """A relaxed assignment, with a matrix variable."""
    X, scores = cp.Variable((12, 12), nonneg=True), cp.Parameter((12, 12))
    goal = cp.Maximize(cp.sum(cp.multiply(scores, X)) - cp.sum_squares(X))
    problem = cp.Problem(goal, [cp.sum(X, axis=0) == 1, cp.sum(X, axis=1) == 1])
    return Example(problem, {scores: Draw()}, [X])


@model
def shortest_path(random: Random) -> Example:
    """A unit flow across a grid, with a ridge, as in decision-focused learning."""
    nodes = np.arange(36).reshape(6, 6)
    tails = np.r_[nodes[:, :-1].ravel(), nodes[:-1].ravel()]
    heads = np.r_[nodes[:, 1:].ravel(), nodes[1:].ravel()]
    unit = np.eye(36)
    flow, cost = cp.Variable(60), cp.Parameter(60)
    constraints = [(unit[:, tails] - unit[:, heads]) @ flow == unit[0] - unit[-1], flow >= 0]
    return _minimize(
        cost @ flow + cp.sum_squares(flow) / 2, constraints, {cost: Draw(2, 0.5)}, flow
    )


@model
def newsvendor(random: Random) -> Example:
    """An order against forecast chances of each demand."""
    demand, chance = np.linspace(1, 20, 10), cp.Parameter(10, nonneg=True)
    order = cp.Variable(nonneg=True)
    short, spare = cp.pos(demand - order), cp.pos(order - demand)
    losses = 30 * short + 7 * cp.square(short) + 10 * spare + cp.square(spare)
    cost = 10 * order + cp.square(order) + chance @ losses
    return _minimize(cost, [], {chance: Draw(0.1, 0.03)}, order)
