"""Seeded problems of the kinds that users report against QP solvers."""

from math import perm

import numpy as np

from lqpbench import Status
from tests.layer.awkward.case import either_dtype, make_case


def big_m(rng):
    """Flows, each held below M times a switch that may be fixed at zero."""
    n, M = int(rng.integers(2, 9)), 10.0 ** rng.integers(3, 9)
    is_open, identity = rng.random(n) < 0.6, np.eye(n)
    G = np.block([[identity, -M * identity], [np.ones(n), np.zeros(n)]])
    h, status = np.append(np.zeros(n), 100), Status.SOLVED
    if rng.random() < 0.2:
        is_open[0], status = False, Status.INFEASIBLE
        G, h = np.vstack([G, -np.eye(2 * n)[0]]), np.append(h, -1)
    Q = np.diag(np.append(rng.integers(3, size=n), np.zeros(n)))
    p = np.append(-rng.integers(10, 150, n), rng.integers(1, 10, n))
    box = {"lb": np.zeros(2 * n), "ub": np.append(np.full(n, 200), is_open)}
    return make_case(status, either_dtype(rng), Q=Q, p=p, G=G, h=h, **box)


def trajectory(rng):
    """Minimum snap from rest to rest through waypoints, in powers of the time in seconds."""
    count, size = int(rng.integers(1, 4)), int(rng.choice([8, 10]))
    times, points = rng.uniform(1, 60, count), rng.uniform(-100, 100, count + 1)

    def row(segment, order, time):
        entries = np.zeros((count, size))
        entries[segment, order:] = [
            perm(k, order) * time ** (k - order) for k in range(order, size)
        ]
        return entries.ravel()

    Q, A, b, G, h = np.zeros((count * size,) * 2), [], [], [], []
    too_fast = size == 8 and count == 1 and rng.random() < 0.7
    for i, time in enumerate(times):
        snap, powers = row(i, 4, time), np.tile(np.arange(size), count)
        Q += np.outer(snap, snap) * time / np.maximum(powers[:, None] + powers - 7, 1)
        A, b = [*A, row(i, 0, 0), row(i, 0, time)], [*b, points[i], points[i + 1]]
        for order in (1, 2, 3):
            A.append(row(i, order, 0) - (row(i - 1, order, times[i - 1]) if i else 0))
            A += [row(i, order, time)] * (i == count - 1)
        b += [0] * (len(A) - len(b))
        # Stopping at each waypoint peaks at 35/16 of the mean speed; one plain segment must.
        limit = 35 / 16 * abs(points[i + 1] - points[i]) / time * (0.8 if too_fast else 1.01)
        if too_fast or rng.random() < 0.6:
            G += [sign * row(i, 1, share * time) for share in (0.3, 0.5, 0.7) for sign in (1, -1)]
            h += [limit] * 6
    status = Status.INFEASIBLE if too_fast else Status.SOLVED
    return make_case(status, Q=Q, p=np.zeros(len(Q)), G=G, h=h, A=A, b=b)


def _labelled_points(rng, count, features):
    labels = np.resize([1.0, -1.0], count)
    points = rng.normal(size=(count, features))
    return points + 0.5 * labels[:, None], labels


def unscaled_svm(rng):
    """The dual or the primal soft-margin problem, with features in the hundreds."""
    count, features, C = int(rng.integers(4, 20)), int(rng.integers(1, 5)), 10.0 ** rng.integers(2)
    points, labels = _labelled_points(rng, count, features)
    signed = points * 10.0 ** rng.integers(4, size=features) * labels[:, None]
    if rng.random() < 0.5:
        signed = signed.round()
    ones, dtype = np.ones(count), either_dtype(rng)
    if rng.random() < 0.5:
        box = {"lb": 0 * ones, "ub": C * ones}
        return make_case(0, dtype, Q=signed @ signed.T, p=-ones, A=[labels], b=[0], **box)
    Q = np.diag(np.append(np.ones(features), np.zeros(1 + count)))
    G = -np.column_stack([signed, labels, np.eye(count)])
    lb = np.append(np.full(features + 1, -np.inf), 0 * ones)
    return make_case(
        0, dtype, Q=Q, p=np.append(np.zeros(features + 1), C * ones), G=G, h=-ones, lb=lb
    )


def offset_svm(rng):
    """Hard margins for points far from the origin. A midpoint of the other class spoils them."""
    count, features, dtype = int(rng.integers(4, 16)), int(rng.integers(1, 4)), either_dtype(rng)
    points, labels = _labelled_points(rng, count, features)
    points = 2 * (2 * points).round()
    points[:, 0] = labels * (2 + np.abs(points[:, 0]))
    status = Status.INFEASIBLE if rng.random() < 0.2 else Status.SOLVED
    if status == Status.INFEASIBLE:
        points[1] = (points[0] + points[2]) / 2
    offset = 10.0 ** rng.integers(2, 5 if dtype is np.float32 else 8)
    G = -labels[:, None] * np.column_stack([points + offset, np.ones(count)])
    Q = np.diag(np.append(np.ones(features), 0))
    return make_case(status, dtype, Q=Q, p=np.zeros(features + 1), G=G, h=-np.ones(count))


def rounded_rows(rng):
    """A row repeated as a multiple and typed to 8 decimals, or a float32 sum of rows."""
    n, dtype = int(rng.integers(2, 10)), either_dtype(rng)
    A, z = rng.normal(size=(rng.integers(1, n), n)), rng.normal(size=n)
    mix = rng.uniform(0.3, 2) * np.eye(len(A))[0] if dtype is np.float64 else np.ones(len(A))
    repeat = rng.choice([-1, 1]) * mix @ A
    if rng.random() < 0.5:
        rows = {"A": np.vstack([A, repeat]), "b": np.append(A @ z, repeat @ z)}
    else:
        rows = {"A": A, "b": A @ z, "G": [repeat], "h": [repeat @ z]}
    rows = {name: np.round(array, 8) for name, array in rows.items()}
    box = {"lb": z - 2, "ub": z + 2} if rng.random() < 0.5 else {}
    return make_case(0, dtype, Q=np.eye(n), p=rng.normal(size=n), **rows, **box)


def saturated_softmax(rng):
    """The newsvendor's order, shortages and surpluses, weighted by a forecast of the demand."""
    count = int(rng.integers(2, 8))
    logits = rng.normal(size=count) * rng.choice([3, 15, 30])
    weights = np.exp(np.maximum(logits - logits.max(), -60))
    weights, demand = weights / weights.sum(), np.cumsum(rng.integers(1, 6, count))
    Q = np.diag(np.concatenate([[2], 14 * weights, 2 * weights]))
    p = np.concatenate([[10], 30 * weights, 10 * weights])
    order = np.repeat([-1, 1], count)
    G = np.vstack([np.column_stack([order, -np.eye(2 * count)]), -np.eye(2 * count + 1)])
    h = np.concatenate([-demand, demand, np.zeros(2 * count + 1)])
    return make_case(0, either_dtype(rng), Q=Q, p=p, G=G, h=h)


def infeasible_program(rng):
    """A sparse linear program that misses by a percent, perhaps with 1e12 for infinity."""
    n = int(rng.choice([4, 10, 30]))
    A = rng.normal(size=(2 * n // 3, n)) * (rng.random((2 * n // 3, n)) < max(0.15, 2 / n))
    z, costs = rng.random(n), rng.random(n) + 0.1
    far = rng.choice([np.inf, 1e12, 1e20])
    if rng.random() < 0.5:
        # This row says that costs . z, a sum of terms that are not negative, is negative.
        row = rng.normal(size=len(A)) @ A
        A, b = np.vstack([A, row + costs]), np.append(A @ z, row @ z - 0.01 * costs @ z)
        rest = {"lb": np.zeros(n), "ub": np.full(n, far)}
    else:
        extra = rng.normal(size=(2, n))
        G = np.vstack([extra, -extra.sum(axis=0)])
        h = np.append(G @ z - 0.01, np.full(2 * n, far))
        b, rest = A @ z, {"G": np.vstack([G, np.eye(n), -np.eye(n)]), "h": h}
    Q = np.eye(n) * (rng.random() < 0.3)
    return make_case(Status.INFEASIBLE, Q=Q, p=rng.normal(size=n), A=A, b=b, **rest)


def nearly_parallel(rng):
    n = int(rng.integers(2, 7))
    A = rng.normal(size=(rng.integers(2, n + 1), n))
    A[1] = A[0] + 10 ** rng.uniform(-9, -4) * A[1]
    b = rng.normal(size=len(A))
    b[1] = b[0] + rng.uniform(1, 3)
    return make_case(0, Q=np.diag(rng.uniform(1, 3, n)), p=rng.normal(size=n), A=A, b=b)
