"""Planted problems in small whole numbers, which both dtypes hold exactly."""

import numpy as np

from lqpbench import Status
from tests.layer.awkward.case import either_dtype, in_powers_of_two, make_case

OUTCOMES = (Status.SOLVED, Status.INFEASIBLE, Status.UNBOUNDED, Status.NONCONVEX)


def planted(rng, status, dtype, offset=0):
    """`offset` moves every variable."""
    n = int(rng.choice([2, 3, 5, 8, 12]))
    density = rng.choice([0.4, 1])

    def whole(*shape):
        return rng.integers(-3, 4, shape) * (rng.random(shape) < density) * 1.0

    z, definite = whole(n) + offset, status != Status.UNBOUNDED and rng.random() < 0.6
    F, A, G = (
        whole(rng.integers(n + 1), n),
        whole(rng.integers(n), n),
        whole(rng.integers(2 * n), n),
    )
    ray = np.append(whole(n - 1), 1)
    if status == Status.UNBOUNDED:
        F[:, -1], A[:, -1] = -F[:, :-1] @ ray[:-1], -A[:, :-1] @ ray[:-1]
        G = np.where((G @ ray > 0)[:, None], -G, G)
    Q = F.T @ F + np.diag(rng.integers(1, 4, n) * definite)
    pressed, side = rng.random(len(G)) < 0.4, rng.choice([-1, 0, 0, 0, 1], n)
    h = G @ z + ~pressed * rng.integers(1, 4, len(G))
    room = rng.choice([1, 2, np.inf], (2, n))
    lb, ub = z - np.where(side < 0, 0, room[0]), z + np.where(side > 0, 0, room[1])
    p = -(Q @ z + whole(len(A)) @ A + (pressed * rng.integers(3, size=len(G))) @ G + side)
    if status == Status.UNBOUNDED:
        lb, ub = np.where(ray < 0, -np.inf, lb), np.where(ray > 0, np.inf, ub)
        p[-1] -= p @ ray + 1
    elif status == Status.INFEASIBLE:
        extra = rng.integers(1, 4, (2, n)) * rng.choice([-1, 1], (2, n))
        G = np.vstack([G, extra, -extra.sum(axis=0) - whole(len(A)) @ A])
        h = np.append(h, G[-3:] @ z - 1)
    elif status == Status.NONCONVEX:
        Q[0, 1] = Q[1, 0] = Q[0, 0] + Q[1, 1] + 1
    known = {"z": z if definite else None, "optimum": None if offset else z @ Q @ z / 2 + p @ z}
    return make_case(status, dtype, **known, Q=Q, p=p, G=G, h=h, A=A, b=A @ z, lb=lb, ub=ub)


def hides_curvature(case):
    """The one exception to a change of units: a row of Q that is rounding beside the largest."""
    Q = np.abs(case.arrays["Q"])
    sizes = Q.max(axis=1)
    return ((sizes > 0) & (sizes < (1e-6 if Q.dtype == np.float32 else 1e-12) * Q.max())).any()


def rescaled(rng):
    status = OUTCOMES[rng.choice(4, p=[0.6, 0.15, 0.15, 0.1])]
    while True:
        case = in_powers_of_two(planted(rng, status, either_dtype(rng)), rng)
        if status != Status.NONCONVEX or not hides_curvature(case):
            return case


def common_offset(rng):
    dtype = either_dtype(rng)
    offset = rng.choice([100, 2000] if dtype is np.float32 else [2000, 10**5, 10**7])
    return planted(rng, Status.SOLVED, dtype, offset)
