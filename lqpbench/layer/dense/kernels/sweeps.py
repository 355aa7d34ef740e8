"""A first guess at the active set, for problems with only bounds and equalities.

Each sweep minimises the augmented Lagrangian over one variable at a time, then updates the
multipliers: ADMM with one block a variable. It needs no factorisation, and it is quick unless Q is
ill-conditioned.
"""

from lqpbench.layer import tuning
from lqpbench.layer.dense.kernels.dense import add_multiple, copy, dot
from lqpbench.layer.dense.kernels.panels import panel_add, panel_dots
from lqpbench.layer.dense.workspace import Work
from lqpbench.layer.record import AT_LOWER, AT_UPPER, INACTIVE
from lqpbench.native.language import four_doubles, kernel, primitive

_MOST_SWEEPS = 40
_RELAXATION = 1.15
_PENALTY = 2.0
_SMALLEST_FREE_SHARE = 0.05
_SETTLED = 0.03  # the largest move of a sweep, as a share of the largest variable
_CHEAP_FINISH = 16  # up to this size, a wrong guess costs less than making sure


@kernel
def _set_step_lengths(w: Work) -> None:
    """Weigh each equality by the variables that are free to meet it."""
    n, lengths = w.n, w.reduced
    for j in range(n):
        lengths[j] = w.root_diagonal[j] ** 2
    for i in range(w.m):
        row, free = w.C + i * n, 0.0
        for j in range(n):
            free += row[j] ** 2 * (1.0 if w.side[j] == INACTIVE else _SMALLEST_FREE_SHARE)
        penalty = w.penalty[i] = _PENALTY / free if free > 0 else 0.0
        for j in range(n):
            lengths[j] += penalty * row[j] ** 2
    for j in range(n):
        lengths[j] = _RELAXATION / lengths[j]


@primitive
def _minimise_over(w: Work, j: int, slope: float) -> float:
    """Move variable j, given the slope of the objective alone, and return its new value."""
    n, old, multipliers = w.n, w.value[j], w.dual + w.n
    for i in range(w.m):
        slope += w.C[i * n + j] * multipliers[i]
    new = w.value[j] = min(max(old - slope * w.reduced[j], w.lower[j]), w.upper[j])
    for i in range(w.m):
        multipliers[i] += w.penalty[i] * w.C[i * n + j] * (new - old)
    return new


@kernel
def _sweep(w: Work) -> None:
    """`pull` gathers p and the new variables' part of Qx; the old ones' part is in their rows."""
    n, x, pull, sums = w.n, w.value, w.direction, four_doubles()
    copy(pull, w.p, n)
    for i in range(w.m):
        w.dual[n + i] += w.penalty[i] * (dot(w.C + i * n, x, n) - w.upper[n + i])
    for j in range(n % 4):
        row = w.Q + j * (n + 1)
        add_multiple(pull + j, _minimise_over(w, j, pull[j] + dot(row, x + j, n - j)), row, n - j)
    for first in range(n % 4, n, 4):
        panel, quads, rest = w.Q + first * (n + 1), (n - first) // 4, first + 4
        panel_dots(sums, panel, n, 0, x + first, quads)
        moved = False
        for i in range(4):
            old = x[first + i]
            new = _minimise_over(w, first + i, pull[first + i] + sums[i])
            moved = moved or new != 0
            for later in range(i + 1, 4):
                sums[later] += panel[i * n + later] * (new - old)
        if moved:
            panel_add(pull + rest, 1.0, x + first, panel + 4, n, 0, quads - 1)


@kernel
def sweep_until_settled(w: Work) -> bool:
    """Improve x, the equality duals and the sides. False if they do not settle."""
    n, x, before = w.n, w.value, w.step
    if w.roundness < tuning.LEAST_ROUNDNESS:
        return False
    for j in range(n):
        if w.root_diagonal[j] == 0:
            return False
    calm, changes = 0, 0
    for sweep in range(min(_MOST_SWEEPS, w.max_iter // 2)):
        w.iterations += 1
        if changes or sweep == 0:
            _set_step_lengths(w)
        copy(before, x, n)
        _sweep(w)
        changes, move, top = 0, 0.0, tuning.TINY
        for j in range(n):
            side = AT_UPPER * (x[j] >= w.upper[j]) or AT_LOWER * (x[j] <= w.lower[j])
            changes += side != w.side[j]
            w.side[j] = side
            move, top = max(move, abs(x[j] - before[j])), max(top, abs(x[j]))
        calm = 0 if changes else calm + 1
        if calm > (n > _CHEAP_FINISH) and move < _SETTLED * top:
            return True
    return changes <= 1
