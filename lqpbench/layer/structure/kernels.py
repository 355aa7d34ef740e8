"""Presolve's passes over the members: to the reduced problem, and back to the caller's rows."""

from math import inf, isfinite

from lqpbench.layer import certificate
from lqpbench.layer.compiled.outer_products import write_outer_products
from lqpbench.layer.engines.tuning import PRACTICALLY_INFINITE
from lqpbench.layer.results import record as columns
from lqpbench.layer.results.record import AT_LOWER, AT_UPPER, HEADER, INACTIVE
from lqpbench.layer.structure.job import FAILURES, LOWER, UPPER, Job
from lqpbench.layer.structure.transfer import claim, end_of_run, put, record_of, take
from lqpbench.native.language import fetch_and_add, is_given, kernel, primitive
from lqpbench.qp.status import Status

_OPEN, _INFEASIBLE, _INVALID = map(int, (Status.MAX_ITER, Status.INFEASIBLE, Status.INVALID))
_row_residual = primitive(certificate.row_residual)


@primitive
def _first_entry(job: Job, member: int, row: int) -> float:
    place = job.presolve.first[row]
    if row < job.presolve.m:
        return take(job, job.A, member * job.A_step + place)
    return take(job, job.G, member * job.G_step + place)


@primitive
def _tighten(job: Job, slot: int, sign: float, limit: float, source: int, ratio: float) -> None:
    """Of equal limits an equality's comes first, then a bound, then the first row."""
    if sign * limit < sign * job.limits[slot]:
        job.limits[slot], job.sources[slot], job.ratios[slot] = limit, 2 * source, ratio
    elif limit == job.limits[slot]:
        if job.sources[slot] // 2 < job.presolve.n and source < job.presolve.n + job.presolve.m:
            job.sources[slot], job.ratios[slot] = 2 * source, ratio
        job.sources[slot] |= 1


@kernel
def _load_bounds(job: Job, member: int) -> bool:
    """False for NaN."""
    n, size = job.presolve.n, job.presolve.size
    lower, upper, valid = (2 * member + LOWER) * size, (2 * member + UPPER) * size, True
    for i in range(size):
        job.limits[lower + i], job.limits[upper + i] = -inf, inf
        job.sources[lower + i] = job.sources[upper + i] = 2 * i
        job.ratios[lower + i] = job.ratios[upper + i] = 1.0
    for j in range(n if is_given(job.lb) else 0):
        job.limits[lower + j] = bound = take(job, job.lb, member * job.lb_step + j)
        valid = valid and bound == bound
    for j in range(n if is_given(job.ub) else 0):
        job.limits[upper + j] = bound = take(job, job.ub, member * job.ub_step + j)
        valid = valid and bound == bound
    return valid


@kernel
def _merge_rows(job: Job, member: int) -> int:
    """Turn each row's limit into one on the reduced row. Returns the status that this decides."""
    plan, miss, top = job.presolve, 0.0, 0.0
    for row in range(plan.rows):
        equality, target, leader = row < plan.m, plan.target[row], plan.leader[row]
        if equality:
            limit = take(job, job.b, member * job.b_step + row)
        else:
            limit = take(job, job.h, member * job.h_step + row - plan.m)
        ratio = 1.0
        if leader != row:
            ratio = _first_entry(job, member, row) if target >= 0 else 0.0
            ratio = ratio / _first_entry(job, member, leader) if leader >= 0 else ratio
        if limit != limit or not isfinite(ratio + (limit if equality else 0.0)):
            return _INVALID
        top = max(top, abs(limit) if abs(limit) < PRACTICALLY_INFINITE else 0.0)
        if ratio == 0:
            miss = max(miss, abs(limit) if equality else -limit)
            if limit == 0:
                record_of(job, member)[columns.DEGENERATE] = 1
            continue
        slot = 2 * member * plan.size + target
        if equality or ratio > 0:
            _tighten(job, slot + UPPER * plan.size, 1.0, limit / ratio, plan.n + row, ratio)
        if equality or ratio < 0:
            _tighten(job, slot + LOWER * plan.size, -1.0, limit / ratio, plan.n + row, ratio)
    # A zero row has no size of its own, so it may miss by the rounding of the other limits.
    return _INFEASIBLE if miss > certificate.ROUNDING * top else _OPEN


@kernel
def _limits_cross(job: Job, member: int) -> bool:
    size, crossed = job.presolve.size, False
    lower = job.limits + 2 * member * size
    upper = lower + size
    for i in range(size):
        crossed |= (lower[i] > upper[i]) | (lower[i] == inf) | (upper[i] == -inf)
    return crossed


@kernel
def _join_crossed_limits(job: Job, member: int) -> bool:
    """False unless they cross only by their rounding. The caller's own bound then stands."""
    size, record = job.presolve.size, record_of(job, member)
    for i in range(size):
        low, high = _slot(job, member, i, AT_LOWER), _slot(job, member, i, AT_UPPER)
        lower, upper = job.limits[low], job.limits[high]
        if lower == inf or upper == -inf:
            return False
        if lower > upper:
            residual = _row_residual(lower - upper, lower, upper, 0.0)
            if residual > job.conflict_tol:
                return False
            record[columns.PRIMAL_RESIDUAL] = max(record[columns.PRIMAL_RESIDUAL], residual)
            job.limits[low] = job.limits[high] = lower if job.sources[low] // 2 == i else upper
    return True


@kernel
def reduce_limits(job: Job) -> None:
    """Fill `limits`, `sources` and `ratios`, and start each member's record."""
    first = claim(job)
    while first < job.last_task:
        for member in range(first, end_of_run(job, first)):
            record = record_of(job, member)
            for column in range(HEADER):
                record[column] = 0.0
            status = _merge_rows(job, member) if _load_bounds(job, member) else _INVALID
            if status == _OPEN and _limits_cross(job, member):
                status = _OPEN if _join_crossed_limits(job, member) else _INFEASIBLE
            record[columns.STATUS] = status
            if status != _OPEN:
                fetch_and_add(job.counters + FAILURES, 1)
        first = claim(job)


@primitive
def _slot(job: Job, member: int, i: int, side: float) -> int:
    return (2 * member + (UPPER if side > 0 else LOWER)) * job.presolve.size + i


@kernel
def _expand_member(job: Job, member: int) -> None:
    plan = job.presolve
    n, size, full = plan.n, plan.size, plan.n + plan.rows
    for j in range(n):
        put(job, job.z, member * n + j, job.x[member * n + j])
    for i in range(full):
        put(job, job.duals, member * full + i, 0.0)
    for i in range(size):
        side = job.sides[member * size + i]
        if side != INACTIVE:
            slot = _slot(job, member, i, side)
            value = job.y[member * size + i] / job.ratios[slot]
            put(job, job.duals, member * full + job.sources[slot] // 2, value)


@kernel
def _note_roles(job: Job, member: int) -> None:
    """The backward pass asks the record which of lb and ub a variable rests on."""
    n, size, record, ties = job.presolve.n, job.presolve.size, record_of(job, member), 0
    for i in range(size):
        side = job.sides[member * size + i]
        source = job.sources[_slot(job, member, i, side)]
        if i < n:
            record[HEADER + i] = side if source // 2 == i else INACTIVE
        if side != INACTIVE:
            other = _slot(job, member, i, AT_LOWER if side > 0 else AT_UPPER)
            meets = job.limits[other] == job.limits[_slot(job, member, i, side)]
            ties |= (source & 1) | (meets and job.sources[other] // 2 != source // 2)
    if ties:
        record[columns.DEGENERATE] = 1
    if record[columns.STATUS] != 0:
        record[columns.DEGENERATE] = 0
        record[columns.PRIMAL_RESIDUAL] = record[columns.DUAL_RESIDUAL] = inf


@kernel
def expand(job: Job) -> None:
    """From x, y and sides to z and duals: each multiplier goes to the row that set its limit.

    With a record this is a solution, and the roles are noted too; without, it is an adjoint.
    """
    first = claim(job)
    while first < job.last_task:
        for member in range(first, end_of_run(job, first)):
            _expand_member(job, member)
            if is_given(job.record):
                _note_roles(job, member)
        first = claim(job)


@kernel
def _contract_member(job: Job, member: int) -> None:
    plan = job.presolve
    n, size, full = plan.n, plan.size, plan.n + plan.rows
    for j in range(n):
        job.x[member * n + j] = take(job, job.z, member * n + j) if is_given(job.z) else 0.0
    for i in range(size):
        side, value = job.sides[member * size + i], 0.0
        if side != INACTIVE and is_given(job.duals):
            slot = _slot(job, member, i, side)
            value = take(job, job.duals, member * full + job.sources[slot] // 2) / job.ratios[slot]
        job.y[member * size + i] = value


@kernel
def contract(job: Job) -> None:
    """The transpose of `expand`: from cotangents of z and the duals to those of x and y."""
    first = claim(job)
    while first < job.last_task:
        for member in range(first, end_of_run(job, first)):
            _contract_member(job, member)
        first = claim(job)


@kernel
def multiply_factors(job: Job) -> None:
    height, width, single, first = job.height, job.width, job.single != 0, claim(job)
    while first < job.last_task:
        for member in range(first, end_of_run(job, first)):
            a, b = job.left + 2 * member * height, job.right + 2 * member * width
            c, d = a + height, b + width
            write_outer_products(job.product, single, member, height, width, a, b, c, d)
        first = claim(job)
