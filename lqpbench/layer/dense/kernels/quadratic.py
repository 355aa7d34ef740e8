"""Reading Q's symmetric part into the workspace, scaled to a diagonal near 1."""

from math import isfinite, sqrt

from lqpbench.layer.dense.job import Job
from lqpbench.layer.dense.kernels.dense import copy
from lqpbench.layer.dense.kernels.transfer import view
from lqpbench.layer.dense.workspace import Work
from lqpbench.native.language import kernel, power_of_two_below, primitive
from lqpbench.native.structs import Doubles


@primitive
def nearest_power_of_two(value: float) -> float:
    """1 for a value too extreme to scale by, such as 0."""
    return power_of_two_below(value * sqrt(2.0)) if 1e-150 < value < 1e150 else 1.0


@kernel
def _scale_variables(job: Job, w: Work, start: int) -> None:
    n, diagonal, top = w.n, w.root_diagonal, 0.0
    for i in range(n):
        diagonal[i] = view(job, w.step, job.Q, start + i * (n + 1), 1)[0] + job.ridge
        top = max(top, diagonal[i])
    w.largest_diagonal = top
    for i in range(n):
        root = sqrt(diagonal[i] if diagonal[i] > 0 else top)
        w.scale[i] = 1 / nearest_power_of_two(root)
        w.root_diagonal[i] = root * w.scale[i] if diagonal[i] > 0 else 0.0
        w.row_norm[i] = 1.0


@primitive
def _add_columns(Q: Doubles, rows: Doubles, scale: Doubles, n: int, first: int) -> float:
    """Complete four columns of Q with the four raw rows that mirror them, and return their sum."""
    s, t, u, v = scale[first], scale[first + 1], scale[first + 2], scale[first + 3]
    total = 0.0
    for i in range(first + 4):
        target, half = Q + (i * n + first), 0.5 * scale[i]
        a, b = (target[0] + rows[i]) * half * s, (target[1] + rows[n + i]) * half * t
        c, d = (target[2] + rows[2 * n + i]) * half * u, (target[3] + rows[3 * n + i]) * half * v
        target[0], target[1], target[2], target[3] = a, b, c, d
        total += (a + b) + (c + d)
    return total


@kernel
def load_quadratic(job: Job, w: Work) -> bool:
    """False if an entry is not finite. It reads the caller's Q once, in order."""
    n, start, total = w.n, w.member * job.Q_step, 0.0
    _scale_variables(job, w, start)
    lead = n % 4
    rows = view(job, w.H, job.Q, start, lead * n)
    copy(w.Q, rows, lead * n)
    for i in range(lead):
        for j in range(lead):
            w.Q[i * n + j] = (rows[i * n + j] + rows[j * n + i]) * 0.5 * w.scale[i] * w.scale[j]
            total += w.Q[i * n + j]
    for first in range(lead, n, 4):
        rows = view(job, w.H, job.Q, start + first * n, 4 * n)
        for i in range(4):
            copy(w.Q + ((first + i) * n + first), rows + (i * n + first), n - first)
        total += _add_columns(w.Q, rows, w.scale, n, first)
    for i in range(n):
        w.Q[i * (n + 1)] += job.ridge * w.scale[i] ** 2
    w.factor_reusable = w.has_rounded_Q = False
    return isfinite(total)


@kernel
def rescale_quadratic(w: Work, factors: Doubles) -> None:
    n, w.has_rounded_Q = w.n, False
    for i in range(n):
        row = w.Q + i * n
        for j in range(max(i - 3, 0), n):
            row[j] *= factors[i] * factors[j]
        w.root_diagonal[i] *= factors[i]
