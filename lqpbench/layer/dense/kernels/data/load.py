"""Reading one member into the workspace: checked and scaled.

Scales are powers of two, so the scaled problem holds the caller's digits exactly.
"""

from math import inf, isfinite, sqrt

from lqpbench.layer import certificate
from lqpbench.layer.dense.job import Job
from lqpbench.layer.dense.kernels.algebra.vectors import copy, dot, fill
from lqpbench.layer.dense.kernels.data.convexity import clear_noise_rows, is_convex
from lqpbench.layer.dense.kernels.data.quadratic import load_quadratic, nearest_power_of_two
from lqpbench.layer.dense.kernels.data.transfer import read, read_limits, view_row
from lqpbench.layer.dense.kernels.finishing.certify import row_residual
from lqpbench.layer.dense.workspace import Work
from lqpbench.layer.engines import tuning
from lqpbench.native.language import is_given, kernel, primitive
from lqpbench.native.structs import Doubles
from lqpbench.qp.status import Status

_OPEN = int(Status.MAX_ITER)
_INFEASIBLE, _NONCONVEX, _INVALID = map(int, (Status.INFEASIBLE, Status.NONCONVEX, Status.INVALID))


@kernel
def _check_quadratic(job: Job, w: Work) -> int:
    w.has_noise_rows = False
    if job.inverse:
        w.roundness = job.roundness
        return _OPEN
    w.roundness = tuning.ASSUMED_ROUNDNESS
    return _NONCONVEX if job.check_convexity and not is_convex(w) else _OPEN


@primitive
def _scale_row(target: Doubles, row: Doubles, columns: Doubles, n: int) -> float:
    squares = 0.0
    for j in range(n):
        squares += (row[j] * columns[j]) ** 2
    length = nearest_power_of_two(sqrt(squares))
    inverse = 1 / length
    for j in range(n):
        target[j] = row[j] * columns[j] * inverse
    return length


@kernel
def rescale_row(w: Work, i: int, columns: Doubles) -> float:
    """Multiply row i of C by `columns`, bring its length near 1, and return that divisor."""
    copy(w.spare_vector, w.C + i * w.n, w.n)
    return _scale_row(w.C + i * w.n, w.spare_vector, columns, w.n)


@kernel
def _load_rows(job: Job, w: Work) -> bool:
    n, total = w.n, 0.0
    for i in range(w.rows):
        row = view_row(job, w, w.spare_vector, i)
        w.row_norm[n + i] = sqrt(dot(row, row, n))
        w.scale[n + i] = _scale_row(w.C + i * n, row, w.scale, n)
        total += w.row_norm[n + i]
    return isfinite(total)


@kernel
def _load_vectors(job: Job, w: Work) -> int:
    n, m = w.n, w.m
    fill(w.lower, -inf, w.size)
    fill(w.upper, inf, n)
    if is_given(job.lb):
        read_limits(job, w.lower, job.lb, w.member * job.lb_step, n)
    if is_given(job.ub):
        read_limits(job, w.upper, job.ub, w.member * job.ub_step, n)
    read_limits(job, w.lower + n, job.b, w.member * job.b_step, m)
    read_limits(job, w.upper + n, job.b, w.member * job.b_step, m)
    read_limits(job, w.upper + (n + m), job.h, w.member * job.h_step, w.rows - m)
    read(job, w.p, job.p, w.member * job.p_step, n)
    total = 0.0
    for i in range(n):
        w.p[i] *= w.scale[i]
        total += w.p[i]
    for i in range(m):
        total += w.upper[n + i]
    return _OPEN if isfinite(total) else _INVALID


@kernel
def _meets_empty_row(w: Work, row: int) -> bool:
    """Whether 0 is within the bounds of an all-zero row, once their rounding is removed."""
    top = 0.0
    for i in range(w.n, w.size):
        for bound in (abs(w.lower[i]), abs(w.upper[i])):
            if bound < tuning.PRACTICALLY_INFINITE:
                top = max(top, bound)
    miss = max(w.lower[row], -w.upper[row])
    w.lower[row], w.upper[row] = 0.0 if row < w.n + w.m else -inf, 0.0
    return miss <= certificate.ROUNDING * top


@kernel
def _check_bounds(w: Work) -> int:
    status, w.crossing = _OPEN, 0.0
    for i in range(w.size):
        lower, upper = w.lower[i], w.upper[i]
        if lower != lower or upper != upper:
            return _INVALID
        missed = w.row_norm[i] == 0 and (lower > 0 or upper < 0) and not _meets_empty_row(w, i)
        if lower == inf or upper == -inf or missed:
            status = _INFEASIBLE
        elif lower > upper:
            w.crossing = max(w.crossing, row_residual(lower - upper, lower, upper, 0.0))
            w.upper[i] = lower
    return _INFEASIBLE if w.crossing > w.conflict_tol else status


@kernel
def scale_bounds(w: Work, factors: Doubles) -> None:
    """Divide the bounds by `factors`, and note the largest that is meant as a number."""
    reach = 0.0
    for i in range(w.size):
        inverse = 1 / factors[i]
        w.lower[i] *= inverse
        w.upper[i] *= inverse
        for bound in (abs(w.lower[i]), abs(w.upper[i])):
            if bound * w.scale[i] < tuning.PRACTICALLY_INFINITE * w.row_norm[i]:
                reach = max(reach, bound)
    w.reach = reach


@kernel
def load(job: Job, w: Work) -> int:
    """Returns the status that the data alone decide, or MAX_ITER if the member is still open."""
    w.tol, w.max_iter, w.iterations = job.tol, job.max_iter, 0
    w.single, w.conflict_tol = job.single, job.conflict_tol
    w.balanced, w.lenient, w.rounded_zero = False, False, 0.0
    new_quadratic = job.Q_step != 0 or not w.matrices_loaded
    if new_quadratic:
        finite = load_quadratic(job, w)
        if job.Q_step or not w.quadratic_checked:
            w.matrix_status = _check_quadratic(job, w) if finite else _INVALID
            w.quadratic_checked = True
        elif w.has_noise_rows:
            clear_noise_rows(w)
    if new_quadratic or job.A_step or job.G_step:
        w.rows_finite = _load_rows(job, w)
    w.matrices_loaded = True
    vectors = _load_vectors(job, w) if w.rows_finite else _INVALID
    bounds = _check_bounds(w)
    scale_bounds(w, w.scale)
    # A higher status is a more basic fault.
    return max(w.matrix_status, vectors, bounds)


@kernel
def load_start(job: Job, w: Work) -> None:
    """Put the warm start, or zeros, in x and the duals."""
    n = w.n
    fill(w.value, 0.0, w.size)
    fill(w.dual, 0.0, w.size)
    if is_given(job.start_z):
        read(job, w.value, job.start_z, w.member * n, n)
        read(job, w.dual, job.start_duals, w.member * w.size, w.size)
        for i in range(w.size):
            w.value[i] /= w.scale[i]
            w.dual[i] *= w.scale[i]
