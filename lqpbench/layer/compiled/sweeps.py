"""A first guess at the active set, for problems with only bounds and equalities.

Each sweep minimises the augmented Lagrangian over one variable at a time, then updates the
multipliers: ADMM with one block a variable. It needs no factorisation, and float32 will do.
"""

from numba import float32

from lqpbench.layer.compiled.dense import dot
from lqpbench.layer.compiled.native import Singles, as_singles, kernel
from lqpbench.layer.compiled.workspace import Work
from lqpbench.layer.record import AT_LOWER, AT_UPPER, INACTIVE

_MOST_SWEEPS = 40
_RELAXATION = 1.15
_PENALTY = 2.0
_SMALLEST_FREE_SHARE = 0.05
_SETTLED = 0.03  # the largest move of a sweep, as a share of the largest variable
_PATIENCE = 8


@kernel
def _dot(row: Singles, x: Singles, n: int) -> float:
    total = float32(0.0)
    for i in range(n):
        total += row[i] * x[i]
    return total


@kernel
def _add_multiple(target: Singles, factor: float, row: Singles, n: int) -> None:
    single = float32(factor)
    for i in range(n):
        target[i] += single * row[i]


@kernel
def _set_penalties(w: Work) -> None:
    """Weigh each equality by the variables that are free to meet it."""
    n = w.n
    for j in range(n):
        w.reduced[j] = w.Q[j * (n + 1)]
    for i in range(w.m):
        row, free = w.C + i * n, 1e-300
        for j in range(n):
            free += row[j] ** 2 * (1.0 if w.side[j] == INACTIVE else _SMALLEST_FREE_SHARE)
        penalty = _PENALTY / free if free > 1e-300 else 0.0
        w.penalty[i] = penalty
        w.shifted[i] = w.dual[n + i] + penalty * (dot(row, w.value, n) - w.upper[n + i])
        for j in range(n):
            w.reduced[j] += penalty * row[j] ** 2
    for j in range(n):
        w.reduced[j] = _RELAXATION / w.reduced[j]


@kernel
def _sweep(w: Work, x: Singles, pull: Singles) -> float:
    """Returns the relative size of the largest move, plus 1 for each change of side."""
    n, m, changes, move, top = w.n, w.m, 0, 0.0, 1e-300
    for j in range(n):
        pull[j] = w.p[j]
    for j in range(n):
        row = w.Q_single + j * (n + 1)
        slope = pull[j] + _dot(row, x + j, n - j)
        for i in range(m):
            slope += w.C[i * n + j] * w.shifted[i]
        new, side = w.value[j] - slope * w.reduced[j], INACTIVE
        if new <= w.lower[j]:
            new, side = w.lower[j], AT_LOWER
        elif new >= w.upper[j]:
            new, side = w.upper[j], AT_UPPER
        change = new - w.value[j]
        for i in range(m):
            w.shifted[i] += w.penalty[i] * w.C[i * n + j] * change
        if new != 0:
            _add_multiple(pull + j, new, row, n - j)
        changes += side != w.side[j]
        move, top = max(move, abs(change)), max(top, abs(new))
        w.value[j], x[j], w.side[j] = new, new, side
    for i in range(m):
        w.dual[n + i] = w.shifted[i]
    return changes + min(move / top, 0.99)


@kernel
def sweep_until_settled(w: Work) -> bool:
    """Improve x, the equality duals and the sides. False if they do not settle."""
    n, x, pull = w.n, as_singles(w.step), as_singles(w.direction)
    for j in range(n):
        if w.root_diagonal[j] == 0:
            return False
        x[j] = w.value[j]
    calm = 0
    for _ in range(min(_MOST_SWEEPS, w.max_iter // 2)):
        w.iterations += 1
        _set_penalties(w)
        unrest = _sweep(w, x, pull)
        calm = calm + 1 if unrest < 1 else 0
        if calm >= 2 and unrest < _SETTLED:
            return True
    return unrest < 2
