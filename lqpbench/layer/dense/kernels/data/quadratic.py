"""Reading Q's symmetric part into the workspace, scaled to a diagonal near 1."""

from math import isfinite, sqrt

from lqpbench.layer.dense.job import Job
from lqpbench.layer.dense.kernels.algebra.vectors import copy
from lqpbench.layer.dense.kernels.data.transfer import view
from lqpbench.layer.dense.workspace import Work
from lqpbench.native.language import kernel, power_of_two_below, primitive
from lqpbench.native.lines import less, line_at, product, put_line, times, total, transpose_block
from lqpbench.native.structs import Doubles

_LINE = 8


@primitive
def nearest_power_of_two(value: float) -> float:
    """1 for a value too extreme to scale by, such as 0."""
    return power_of_two_below(value * sqrt(2.0)) if 1e-150 < value < 1e150 else 1.0


@kernel
def _scale_variables(job: Job, w: Work, start: int) -> None:
    n, diagonal, top = w.n, w.root_diagonal, 0.0
    for i in range(n):
        diagonal[i] = view(job, w.second_spare, job.Q, start + i * (n + 1), 1)[0] + job.ridge
        top = max(top, diagonal[i])
    w.largest_diagonal = top
    for i in range(n):
        root = sqrt(diagonal[i] if diagonal[i] > 0 else top)
        w.scale[i] = 1 / nearest_power_of_two(root)
        w.root_diagonal[i] = root * w.scale[i] if diagonal[i] > 0 else 0.0
        w.row_norm[i] = 1.0


@primitive
def _add_columns(w: Work, rows: Doubles, first: int) -> float:
    """Complete eight columns of Q with the eight raw rows that mirror them, and sum them."""
    n, mirrored = w.n, w.spare_block + _LINE * w.n
    scales = line_at(w.scale + first)
    sums = gaps = times(0.0, scales)
    for top in range(n % _LINE - _LINE if n % _LINE else 0, first + 1, _LINE):
        start = max(top, 0)
        transpose_block(mirrored, rows + start, n)
        for i in range(start, top + _LINE):
            target, weights = w.Q + (i * n + first), times(0.5 * w.scale[i], scales)
            own, mirror = line_at(target), line_at(mirrored + (i - start) * _LINE)
            mean = product(less(own, -1.0, mirror), weights)
            gap = product(less(own, 1.0, mirror), weights)
            put_line(target, mean)
            sums, gaps = less(sums, -1.0, mean), less(gaps, -1.0, product(gap, gap))
    w.is_symmetric &= total(gaps) == 0
    return total(sums)


@kernel
def load_quadratic(job: Job, w: Work) -> bool:
    """False if an entry is not finite. It reads the caller's Q once, in order."""
    n, start, checksum = w.n, w.member * job.Q_step, 0.0
    _scale_variables(job, w, start)
    lead, w.is_symmetric = n % _LINE, True
    rows = view(job, w.spare_block, job.Q, start, lead * n)
    copy(w.Q, rows, lead * n)
    for i in range(lead):
        for j in range(lead):
            own, mirror = rows[i * n + j], rows[j * n + i]
            w.Q[i * n + j] = (own + mirror) * 0.5 * w.scale[i] * w.scale[j]
            w.is_symmetric &= own == mirror
            checksum += w.Q[i * n + j]
    for first in range(lead, n, _LINE):
        rows = view(job, w.spare_block, job.Q, start + first * n, _LINE * n)
        for i in range(_LINE):
            for j in range(first, n, _LINE):
                put_line(w.Q + ((first + i) * n + j), line_at(rows + (i * n + j)))
        checksum += _add_columns(w, rows, first)
    for i in range(n):
        w.Q[i * (n + 1)] += job.ridge * w.scale[i] ** 2
    w.factor_reusable = w.has_rounded_Q = False
    return isfinite(checksum)


@kernel
def rescale_quadratic(w: Work, factors: Doubles) -> None:
    n, w.has_rounded_Q = w.n, False
    for i in range(n):
        row = w.Q + i * n
        for j in range(max(i - 3, 0), n):
            row[j] *= factors[i] * factors[j]
        w.root_diagonal[i] *= factors[i]
