"""Seeded QPs that mix the features on which solvers fail, each with a known outcome."""

import numpy as np

from lqpbench import Status
from tests.layer.awkward.case import in_other_units, make_case


def mixed(rng):
    case, decades = natural(rng), rng.choice([0, 0, 2, 4])
    return in_other_units(case, lambda count: 10 ** rng.uniform(-decades, decades, count))


def natural(rng):
    n = int(rng.choice([1, 2, 3, 5, 8, 13, 21, 34]))
    Q, flat = _curvature(rng, n)
    z = rng.normal(size=n) * (rng.random(n) < 0.9)
    A = _rows(rng, int(rng.integers(n + 1)) if rng.random() < 0.6 else 0, n)
    G = _rows(rng, int(rng.integers(3 * n + 1)) if rng.random() < 0.6 else 0, n)
    status = rng.choice([Status.SOLVED, Status.INFEASIBLE, Status.UNBOUNDED], p=[0.8, 0.1, 0.1])
    if status == Status.UNBOUNDED and flat is None:
        status = Status.SOLVED
    active, weak = rng.choice([0.1, 0.3, 0.6]), rng.choice([0, 0, 0.3])
    _, h, ineq_dual = _sides(rng, G @ z, active, weak, two_sided=False)
    lb, ub, box_dual = _sides(rng, z, active * (rng.random() < 0.8), weak, two_sided=True)
    p = -(Q @ z + A.T @ rng.normal(size=len(A)) + G.T @ ineq_dual + box_dual)
    if status == Status.UNBOUNDED:
        A = A - np.outer(A @ flat, flat)
        A[np.abs(A).max(axis=1, initial=0) < 1e-9] = 0
        G = np.where((G @ flat > 0)[:, None], -G, G)
        h = G @ z + rng.random(len(G))
        lb, ub = np.where(flat < 0, -np.inf, lb), np.where(flat > 0, np.inf, ub)
        p = p - (p @ flat + 1) * flat
    b = A @ z
    if status == Status.INFEASIBLE:
        extra = rng.normal(size=(2, n))
        G = np.vstack([G, extra, -extra.sum(axis=0) - rng.normal(size=len(A)) @ A])
        h = np.concatenate([h, G[-3:] @ z - 10 ** rng.uniform(-3, 0)])
    optimum = z @ Q @ z / 2 + p @ z
    return make_case(status, optimum=optimum, Q=Q, p=p, G=G, h=h, A=A, b=b, lb=lb, ub=ub)


def _curvature(rng, n):
    """Q, and a direction along which it is flat if there is one."""
    basis = np.linalg.qr(rng.normal(size=(n, n))).Q if rng.random() < 0.8 else np.eye(n)
    eigenvalues = np.logspace(0, -rng.choice([0, 2, 4, 6, 8]), n)
    rank = rng.choice([n, rng.integers(n + 1), 0], p=[0.6, 0.25, 0.15])
    eigenvalues[rank:] = 0
    return basis * eigenvalues @ basis.T, basis[:, -1] if rank < n else None


def _rows(rng, count, n):
    rows = rng.normal(size=(count, n)) * (rng.random((count, n)) < rng.choice([1, 0.3]))
    if count > 1 and rng.random() < 0.3:
        rows[-1] = rng.choice([0.0, 1.0, 2.5], count - 1) @ rows[:-1]
    return rows


def _sides(rng, value, active_share, weak_share, two_sided):
    """Bounds around `value`, some active, infinite or equal, and multipliers that suit them."""
    size = len(value)
    gaps = rng.uniform(0.01, 2, (2, size))
    gaps[rng.random((2, size)) < rng.choice([0, 0.3, 1], p=[0.5, 0.4, 0.1])] = np.inf
    side = (rng.random(size) < active_share) * (rng.choice([-1, 1], size) if two_sided else 1)
    gaps[0, side < 0] = gaps[1, side > 0] = 0
    gaps[:, (side != 0) & (rng.random(size) < 0.1)] = 0
    dual = side * rng.uniform(0.01, 2, size) * (rng.random(size) >= weak_share)
    return value - gaps[0], value + gaps[1], dual
