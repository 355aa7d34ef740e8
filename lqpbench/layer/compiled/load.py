"""Reading one member into the workspace: checked, made symmetric and scaled.

Scales are powers of two, so the scaled problem holds the caller's digits exactly.
"""

from math import inf, isfinite, sqrt

from lqpbench.layer.compiled.convexity import is_convex
from lqpbench.layer.compiled.dense import dot, fill
from lqpbench.layer.compiled.native import Doubles, is_given, kernel, power_of_two_below
from lqpbench.layer.compiled.transfer import read, read_rows, view
from lqpbench.layer.compiled.workspace import Job, Work
from lqpbench.layer.tuning import CONVEXITY_FLOOR, CONVEXITY_FLOOR_SINGLE, PRACTICALLY_INFINITE
from lqpbench.qp.status import Status

_OPEN = int(Status.MAX_ITER)
_INFEASIBLE, _NONCONVEX, _INVALID = map(int, (Status.INFEASIBLE, Status.NONCONVEX, Status.INVALID))
_STRIP = 8  # float64 entries in a cache line


@kernel
def nearest_power_of_two(value: float) -> float:
    """1 for a value too extreme to scale by, such as 0."""
    return power_of_two_below(value * sqrt(2.0)) if 1e-150 < value < 1e150 else 1.0


@kernel
def _add_transpose(Q: Doubles, raw: Doubles, n: int) -> None:
    """The upper triangle of raw + raw', a strip of columns at a time to use whole cache lines."""
    for first in range(0, n - _STRIP + 1, _STRIP):
        strip = raw + first * n
        for i in range(first + _STRIP):
            target, across = Q + (i * n + first), raw + (i * n + first)
            for j in range(_STRIP):
                target[j] = across[j] + strip[j * n + i]
    for j in range(n - n % _STRIP, n):
        for i in range(j + 1):
            Q[i * n + j] = raw[i * n + j] + raw[j * n + i]


@kernel
def _scale_variables(w: Work) -> None:
    """Choose scales that bring Q's diagonal near 1, from the doubled Q."""
    n, top = w.n, 0.0
    for i in range(n):
        top = max(top, 0.5 * w.Q[i * (n + 1)])
    w.largest_diagonal = top
    for i in range(n):
        entry = 0.5 * w.Q[i * (n + 1)]
        root = sqrt(entry if entry > 0 else top)
        w.scale[i] = 1 / nearest_power_of_two(root)
        w.root_diagonal[i] = root * w.scale[i] if entry > 0 else 0.0
        w.row_norm[i] = 1.0


@kernel
def _load_quadratic(job: Job, w: Work, member: int) -> int:
    n, total = w.n, 0.0
    _add_transpose(w.Q, view(job, w.H, job.Q, member * job.Q_step, n * n), n)
    for i in range(n):
        w.Q[i * (n + 1)] += 2 * job.ridge
    _scale_variables(w)
    for i in range(n):
        row, single, half = w.Q + i * n, w.Q_single + i * n, 0.5 * w.scale[i]
        for j in range(i, n):
            entry = row[j] * half * w.scale[j]
            row[j] = entry
            # Subnormal float32 numbers are slow on many processors.
            single[j] = entry if abs(entry) > 1e-15 else 0.0
            total += entry
    w.factor_reusable = False
    if not isfinite(total):
        return _INVALID
    floor = CONVEXITY_FLOOR_SINGLE if job.single else CONVEXITY_FLOOR
    return _NONCONVEX if job.check_convexity and not is_convex(w, floor) else _OPEN


@kernel
def rescale_row(w: Work, i: int, columns: Doubles) -> float:
    """Multiply row i of C by `columns`, bring its length near 1, and return what that divided by."""
    n, row = w.n, w.C + i * w.n
    for j in range(n):
        row[j] *= columns[j]
    length = nearest_power_of_two(sqrt(dot(row, row, n)))
    inverse = 1 / length
    for j in range(n):
        row[j] *= inverse
    return length


@kernel
def _load_rows(job: Job, w: Work, member: int) -> bool:
    n, total = w.n, 0.0
    read_rows(job, w, member)
    for i in range(w.rows):
        w.row_norm[n + i] = sqrt(dot(w.C + i * n, w.C + i * n, n))
        w.scale[n + i] = rescale_row(w, i, w.scale)
        total += w.row_norm[n + i]
    return isfinite(total)


@kernel
def _load_vectors(job: Job, w: Work, member: int) -> int:
    n, m = w.n, w.m
    fill(w.lower, -inf, w.size)
    fill(w.upper, inf, n)
    if is_given(job.lb):
        read(job, w.lower, job.lb, member * job.lb_step, n)
    if is_given(job.ub):
        read(job, w.upper, job.ub, member * job.ub_step, n)
    read(job, w.lower + n, job.b, member * job.b_step, m)
    read(job, w.upper + n, job.b, member * job.b_step, m)
    read(job, w.upper + (n + m), job.h, member * job.h_step, w.rows - m)
    read(job, w.p, job.p, member * job.p_step, n)
    total = 0.0
    for i in range(n):
        w.p[i] *= w.scale[i]
        total += w.p[i]
    for i in range(m):
        total += w.upper[n + i]
    return _OPEN if isfinite(total) else _INVALID


@kernel
def measure_reach(w: Work) -> None:
    """The size of the largest bound that is meant as a number."""
    reach = 0.0
    for i in range(w.size):
        for bound in (abs(w.lower[i]), abs(w.upper[i])):
            if bound * w.scale[i] < PRACTICALLY_INFINITE * w.row_norm[i]:
                reach = max(reach, bound)
    w.reach = reach


@kernel
def _scale_bounds(w: Work) -> int:
    status = _OPEN
    for i in range(w.size):
        lower, upper = w.lower[i], w.upper[i]
        if lower != lower or upper != upper:
            return _INVALID
        empty_row = w.row_norm[i] == 0 and (lower > 0 or upper < 0)
        if lower > upper or lower == inf or upper == -inf or empty_row:
            status = _INFEASIBLE
        inverse = 1 / w.scale[i]
        w.lower[i], w.upper[i] = lower * inverse, upper * inverse
    measure_reach(w)
    return status


@kernel
def load(job: Job, w: Work, member: int) -> int:
    """Returns the status that the data alone decide, or MAX_ITER if the member is still open."""
    w.tol, w.max_iter, w.iterations = job.tol, job.max_iter, 0
    new_quadratic = job.Q_step != 0 or not w.matrices_loaded
    if new_quadratic:
        w.matrix_status = _load_quadratic(job, w, member)
    if new_quadratic or job.A_step or job.G_step:
        w.rows_finite = _load_rows(job, w, member)
    w.matrices_loaded = True
    vectors = _load_vectors(job, w, member) if w.rows_finite else _INVALID
    # A higher status is a more basic fault.
    return max(w.matrix_status, vectors, _scale_bounds(w))


@kernel
def load_start(job: Job, w: Work, member: int) -> None:
    """Put the warm start, or zeros, in x and the duals."""
    n = w.n
    fill(w.value, 0.0, w.size)
    fill(w.dual, 0.0, w.size)
    if is_given(job.start_z):
        read(job, w.value, job.start_z, member * n, n)
        read(job, w.dual, job.start_duals, member * w.size, w.size)
        for i in range(w.size):
            w.value[i] /= w.scale[i]
            w.dual[i] *= w.scale[i]
