"""The sparse route's interior-point method, aimed at slack * multiplier = kappa in place of 0.

Every row of the caller's is a row of K here. The multipliers of the lower and upper limits leave in
`Job.limits`, and for the backward pass `side` keeps each row's weight.
"""

from math import inf

from lqpbench.layer.results import record as columns
from lqpbench.layer.sparse import tuning
from lqpbench.layer.sparse.kernels.algebra import (
    copy,
    fill,
    largest,
    multiply,
    multiply_with_terms,
)
from lqpbench.layer.sparse.kernels.forward import write_lanes, write_point
from lqpbench.layer.sparse.kernels.interior import (
    advance,
    factor_weighted,
    measure_sizes,
    newton_direction,
    start_interior,
    weigh,
)
from lqpbench.layer.sparse.kernels.ldl import regularise, solve
from lqpbench.layer.sparse.kernels.load import OPEN, load, member_in, read_lanes
from lqpbench.layer.sparse.kernels.probe import is_singular
from lqpbench.layer.sparse.workspace import Task, Work
from lqpbench.layer.structure.job import FAILURES, NEXT_WORKSPACE
from lqpbench.layer.structure.transfer import claim, end_of_run, record_of
from lqpbench.native.lanes import WIDTH, Lane, Mask, any_of, larger, numbers, smaller, where
from lqpbench.native.language import fetch_and_add, is_given, kernel
from lqpbench.qp.status import Method, Status

_SOLVED, _INTERIOR_POINT = int(Status.SOLVED), int(Method.INTERIOR_POINT)
_STEPS = 60
# A step below this share of each slack and multiplier leaves an error of about its square.
_SMALL_STEP = 1e-6
# An equation whose own terms all vanish is measured by this share of the largest terms.
_FLOOR = 1e-4


@kernel
def _start(w: Work, kappa: float) -> None:
    """Products are raised to kappa, since Newton's method comes down faster than it climbs."""
    for i in range(w.pattern.n, w.pattern.size):
        first, end = w.pattern.row_start[i], w.pattern.row_start[i + 1]
        # Callers pad G with 0 <= 0, which has no room for a barrier.
        is_padding = (largest(w.values + first, end - first) == 0) & (w.lower[i] < w.upper[i])
        w.upper[i] = where(is_padding & (w.upper[i] == 0), inf, w.upper[i])
    start_interior(w)
    for k in range(w.barriers):
        w.multiplier[k] = larger(w.multiplier[k], (1.0 - w.absent[k]) * kappa / w.slack[k])
        if w.barrier_row[k] >= w.pattern.n:
            w.point[w.barrier_row[k]] = w.multiplier[k]


@kernel
def _step(w: Work, kappa: float, total: Lane, going: Mask) -> Lane:
    """A predictor and a corrector, after `weigh` gave `total`. Returns their relative size."""
    n, count, change = w.pattern.n, tuning.TINY, 0.0
    regularise(w, tuning.INTERIOR_LIFT, True)
    factor_weighted(w)
    for k in range(w.barriers):
        w.multiplier_step[k], count = kappa, count + 1.0 - w.absent[k]
    newton_direction(w)
    length = 1.0 / larger(larger(1.0, w.primal_strain[0]), w.dual_strain[0])
    left, trust = 1.0 - length, smaller(1.0, length * tuning.CORRECTOR_TRUST)
    aim = kappa + left * left * left * larger(0.0, total / count - kappa)
    for k in range(w.barriers):
        corrected = aim - trust * w.slack_step[k] * w.multiplier_step[k]
        # Far below its aim, a product would be held there by the whole correction.
        w.multiplier_step[k] = larger(0.5 * aim, corrected)
    newton_direction(w)
    for k in range(w.barriers):
        moved = abs(w.slack_step[k]) * w.multiplier[k] + abs(w.multiplier_step[k] * w.slack[k])
        change = larger(change, moved * w.inverse_product[k])
    length = 1.0 / larger(1.0, 1.01 * larger(w.primal_strain[0], w.dual_strain[0]))
    advance(w, length, length, going)
    measure_sizes(w)
    # Unlike those of equalities, which drift if the rows conflict, these show the true size.
    growth = largest(w.multiplier, w.barriers) / w.dual_size[0]
    w.dual_growth[0] = larger(1.0, smaller(tuning.MOST_DUAL_GROWTH, growth))
    w.iterations[0] += where(going, 1.0, 0.0)
    return larger(change, largest(w.step, n) / w.primal_size[0])


@kernel
def _measure_residuals(w: Work, kappa: float) -> Lane:
    """Each is divided by its own terms. Returns the worse of the two, or infinity for NaN."""
    n, size, primal, dual, total = w.pattern.n, w.pattern.size, 0.0, 0.0, 0.0
    multiply_with_terms(w, w.point)
    floor = _FLOOR * w.primal_size[0]
    for k in range(w.barriers):
        i, sign, slack, limit = w.barrier_row[k], w.barrier_sign[k], w.slack[k], w.barrier_limit[k]
        value, terms = (w.point[i], abs(w.point[i])) if i < n else (w.product[i], w.terms[i])
        miss = abs(sign * (limit - value) - slack) / (terms + abs(limit) + slack + floor)
        miss = larger(miss, abs(slack * w.multiplier[k] / kappa - 1.0))
        primal, total = larger(primal, where(w.absent[k] == 0, miss, 0.0)), total + w.multiplier[k]
        if i < n:
            w.product[i] += sign * w.multiplier[k]
            w.terms[i] += w.multiplier[k]
    for i in range(n, size):
        miss = abs(w.product[i] - w.upper[i]) / (w.terms[i] + abs(w.upper[i]) + floor)
        primal = larger(primal, where(w.lower[i] == w.upper[i], miss, 0.0))
    floor = _FLOOR * w.dual_size[0]
    for j in range(n):
        miss = abs(w.product[j]) / (w.terms[j] + floor)
        dual, total = larger(dual, where(w.lower[j] < w.upper[j], miss, 0.0)), total + w.terms[j]
    w.primal_residual[0], w.dual_residual[0] = primal, dual
    return where(total < inf, larger(primal, dual), inf)


@kernel
def _centre(task: Task, w: Work) -> Mask:
    """Returns where the minimiser was found."""
    going, change, error, conflicts = w.status[0] == OPEN, inf, inf, False
    _start(w, task.kappa)
    for _ in range(min(_STEPS, task.max_iter)):
        if not any_of(going):
            break
        multiply(w, w.point)
        change = where(going, _step(w, task.kappa, weigh(w), going), change)
        near = going & (change <= _SMALL_STEP)
        if any_of(near):
            previous, error = error, where(near, _measure_residuals(w, task.kappa), error)
            # An error that no step changes is that of equalities that disagree.
            conflicts |= near & (abs(error - previous) < 0.01 * error)
            going &= ~near | ((error > tuning.EXACT) & (error < 0.5 * previous))
    met = _measure_residuals(w, task.kappa) <= where(conflicts, task.conflict_tol, task.tol)
    return met & (change <= _SMALL_STEP) & (w.dual_residual[0] <= task.tol)


@kernel
def _store(task: Task, w: Work, group: int, found: Mask) -> None:
    job, n, size = task.job, w.pattern.n, w.pattern.size
    for i in range(size):
        is_held = w.lower[i] == w.upper[i]
        w.trial[i], w.side[i] = w.point[i], where(is_held, inf, 0.0)
        w.box_dual[i] = where(is_held, -w.product[i], 0.0)
    # `lower` and `upper` lie side by side, as they do in `Job.limits`.
    fill(w.lower, 0.0, 2 * size)
    for k in range(w.barriers):
        i, multiplier = w.barrier_row[k], where(found, w.multiplier[k], 0.0)
        unscaled = multiplier / w.scale[i] if i < n else multiplier * w.scale[i]
        w.lower[i + size * (w.barrier_sign[k] > 0)] = unscaled
        w.side[i] += multiplier * multiplier / task.kappa
        if i < n:
            w.box_dual[i] += w.barrier_sign[k] * multiplier
        else:
            w.trial[i] = where(w.side[i] < inf, multiplier, w.trial[i])
    write_point(job, w, group, found)
    write_lanes(job, group, job.limits, w.lower, 2 * size)
    w.degenerate[0] = where(is_singular(w), 1.0, 0.0)
    w.status[0] = where(found, _SOLVED, OPEN)
    for lane in range(min(WIDTH, job.count - group * WIDTH)):
        record = record_of(job, member_in(job, group, lane))
        record[columns.STATUS] = numbers(w.status)[lane]
        record[columns.ITERATIONS] = numbers(w.iterations)[lane]
        record[columns.METHOD], record[columns.ROUTE] = _INTERIOR_POINT, columns.SPARSE
        record[columns.DEGENERATE] = numbers(w.degenerate)[lane]
        record[columns.PRIMAL_RESIDUAL] = numbers(w.primal_residual)[lane]
        record[columns.DUAL_RESIDUAL] = numbers(w.dual_residual)[lane]
        if record[columns.STATUS] != _SOLVED:
            fetch_and_add(job.counters + FAILURES, 1)
    if is_given(task.kept):
        copy(task.kept + group * task.kept_length, w.values, task.kept_length)


@kernel
def _refine(w: Work) -> Lane:
    """One step of `trial` towards the adjoint. Returns its relative size."""
    n, size = w.pattern.n, w.pattern.size
    for j in range(n):
        pull = where(w.side[j] < inf, w.side[j] * (w.trial[j] - w.held_at[j]), 0.0)
        w.step[j] = -w.product[j] - pull
    for i in range(n, size):
        w.step[i] = w.held_at[i] - w.product[i] + w.compliance[i] * w.trial[i]
    solve(w, w.step)
    for i in range(size):
        w.trial[i] += w.step[i]
    multiply(w, w.trial)
    moved = larger(largest(w.step, n), largest(w.step + n, size - n) / w.unit[0])
    reach = larger(largest(w.trial, n), largest(w.trial + n, size - n) / w.unit[0])
    return moved / (reach + tuning.TINY)


@kernel
def _differentiate_group(task: Task, w: Work, group: int) -> None:
    """The cotangents of z and the duals arrive in `Job.x` and `Job.y`, where the adjoint leaves."""
    job, n, size = task.job, w.pattern.n, w.pattern.size
    copy(w.values, task.kept + group * task.kept_length, task.kept_length)
    read_lanes(job, group, w.p, job.x, n, n)
    read_lanes(job, group, w.held_at, job.y, size, size)
    for j in range(n):
        w.p[j] *= w.scale[j]
        w.held_at[j] /= -w.scale[j]
        w.trial[j] = where(w.side[j] == inf, w.held_at[j], 0.0)
    for i in range(n, size):
        w.held_at[i] *= -w.scale[i]
        w.trial[i], w.compliance[i] = 0.0, where(w.side[i] > 0, 1.0 / w.side[i], 0.0)
    multiply(w, w.trial)
    solved, moved = w.status[0] == _SOLVED, inf
    going = solved
    for _ in range(tuning.REFINEMENTS):
        previous, moved = moved, _refine(w)
        # Each step leaves of the error the share by which the last one fell.
        going &= (moved * moved > tuning.EXACT * smaller(1.0, previous)) & (moved < 0.9 * previous)
        if not any_of(going):
            break
    for j in range(n):
        w.box_dual[j] = where(w.side[j] > 0, -w.product[j], 0.0)
    write_point(job, w, group, solved)


@kernel
def centre_groups(task: Task) -> None:
    job = task.job
    w = task.workspaces + fetch_and_add(job.counters + NEXT_WORKSPACE, 2)
    first = claim(job)
    while first < job.last_task:
        for group in range(first, end_of_run(job, first)):
            load(task, w, group)
            _store(task, w, group, _centre(task, w))
        first = claim(job)


@kernel
def differentiate_centred(task: Task) -> None:
    job = task.job
    w = task.workspaces + fetch_and_add(job.counters + NEXT_WORKSPACE, 2)
    first = claim(job)
    while first < job.last_task:
        for group in range(first, end_of_run(job, first)):
            _differentiate_group(task, w, group)
        first = claim(job)
