"""The forward pass: for each group of members, find the active sets, finish, and store."""

from lqpbench.layer.results import record as columns
from lqpbench.layer.results.record import AT_LOWER, AT_UPPER, INACTIVE
from lqpbench.layer.sparse import tuning
from lqpbench.layer.sparse.kernels.algebra import copy, fill, largest, multiply
from lqpbench.layer.sparse.kernels.certify import may_hide_conflict
from lqpbench.layer.sparse.kernels.finish import finish
from lqpbench.layer.sparse.kernels.interior import guess_sides, interior_step, start_interior
from lqpbench.layer.sparse.kernels.load import GIVEN_UP, OPEN, SHIFTED, load, member_in, read_lanes
from lqpbench.layer.sparse.kernels.probe import (
    follows_rounding,
    is_singular,
    leans_on_parallel_rows,
)
from lqpbench.layer.sparse.kernels.proofs import proves_infeasible
from lqpbench.layer.sparse.kernels.refinement import factor_active_set, hold_sides
from lqpbench.layer.sparse.kernels.scaling import guess_sizes
from lqpbench.layer.sparse.kernels.shifts import equalities_disagree, shift_limits
from lqpbench.layer.sparse.workspace import Task, Work
from lqpbench.layer.structure.job import FAILURES, NEXT_WORKSPACE, Job
from lqpbench.layer.structure.transfer import claim, end_of_run, record_of
from lqpbench.native.lanes import WIDTH, Mask, any_of, larger, numbers, where
from lqpbench.native.language import fetch_and_add, is_given, kernel
from lqpbench.native.structs import Doubles, Lanes
from lqpbench.qp.status import Method, Status

_SOLVED, _INFEASIBLE = int(Status.SOLVED), int(Status.INFEASIBLE)
_ACTIVE_SET, _INTERIOR_POINT = int(Method.ACTIVE_SET), int(Method.INTERIOR_POINT)


@kernel
def _finish_from_start(task: Task, w: Work, group: int) -> None:
    """Take as active each row that Kx + dual / unit puts beyond a limit."""
    job, n, size = task.job, w.pattern.n, w.pattern.size
    read_lanes(job, group, w.point, job.x, n, n)
    read_lanes(job, group, w.step, job.y, size, size)
    for j in range(n):
        w.point[j] /= w.scale[j]
        w.step[j] *= w.scale[j]
    for i in range(n, size):
        w.point[i] = w.step[i] = w.step[i] / w.scale[i]
    multiply(w, w.point)
    for i in range(size):
        shifted = (w.point[i] if i < n else w.product[i]) + w.step[i] / w.unit[0]
        side = where(shifted < w.lower[i], AT_LOWER, INACTIVE)
        w.side[i] = where((shifted > w.upper[i]) | (w.lower[i] == w.upper[i]), AT_UPPER, side)
    proved = (w.status[0] == OPEN) & proves_infeasible(w, w.point, task.conflict_tol)
    w.status[0] = where(proved, _INFEASIBLE, w.status[0])
    finish(task, w, w.status[0] == OPEN, task.only_finish != 0, _ACTIVE_SET)


@kernel
def _may_go_on(task: Task, w: Work) -> Mask:
    return (w.status[0] == OPEN) & (w.iterations[0] < task.max_iter)


@kernel
def _approach(task: Task, w: Work, goal: float, most_steps: int, stamina: int) -> int:
    """Step until every member's gap is below `goal`, or it is stuck. Returns the steps taken."""
    n, rows, stuck = w.pattern.n, w.pattern.size - w.pattern.n, 0.0
    for steps in range(most_steps):
        distance = larger(w.gap[0], w.shortfall[0])
        going = _may_go_on(task, w) & (distance > 0.1 * tuning.LAST_GOAL)
        clear = (w.undecided[0] == 0) & (distance < tuning.EARLY * goal) & (steps > 0)
        if not any_of(going & (distance > goal) & ~clear & (stuck < stamina)):
            return steps
        interior_step(w, going)
        slow = larger(w.gap[0], w.shortfall[0]) > tuning.PROGRESS * distance
        stuck = where(slow, stuck + 1.0, 0.0)
        if any_of(going & (largest(w.point + n, rows) > tuning.SUSPICIOUS_DUAL * w.dual_size[0])):
            proved = going & proves_infeasible(w, w.step, task.conflict_tol)
            w.status[0] = where(proved, _INFEASIBLE, w.status[0])
    return most_steps


@kernel
def _solve_by_interior_point(task: Task, w: Work) -> None:
    start_interior(w)
    disagree = equalities_disagree(w, _may_go_on(task, w))
    if any_of(disagree):
        guess_sides(w, disagree)
        fill(w.point, 0.0, w.pattern.size)
        hold_sides(w, tuning.FINISH_LIFT, disagree)
        shift_limits(task, w, disagree)
        start_interior(w)
    goal, steps, stamina = tuning.FIRST_GOAL, tuning.INTERIOR_STEPS, tuning.STAMINA
    while goal > tuning.LAST_GOAL and steps > 0 and any_of(_may_go_on(task, w)):
        steps -= _approach(task, w, goal, steps, stamina)
        going, distance = _may_go_on(task, w), larger(w.gap[0], w.shortfall[0])
        guess_sides(w, going)
        lenient = task.is_last_resort != 0 and (goal < tuning.LENIENT_GOAL or steps == 0)
        finish(task, w, going, lenient, _INTERIOR_POINT)
        if any_of(going & (distance > tuning.EARLY * goal)):
            steps, stamina = steps - 1, 2 * stamina
        else:
            goal *= tuning.GOAL_STEP


@kernel
def write_lanes(job: Job, group: int, target: Doubles, source: Lanes, count: int) -> None:
    for lane in range(min(WIDTH, job.count - group * WIDTH)):
        own, spread = target + member_in(job, group, lane) * count, numbers(source) + lane
        for i in range(count):
            own[i] = spread[i * WIDTH]


@kernel
def write_point(job: Job, w: Work, group: int, solved: Mask) -> None:
    """`trial` and `box_dual`, in the units of the reduced problem; zero where not solved."""
    n, size = w.pattern.n, w.pattern.size
    for j in range(n):
        w.product[j] = where(solved, w.trial[j] * w.scale[j], 0.0)
        w.step[j] = where(solved, w.box_dual[j] / w.scale[j], 0.0)
    for i in range(n, size):
        w.step[i] = where(solved, w.trial[i] * w.scale[i], 0.0)
    write_lanes(job, group, job.x, w.product, n)
    write_lanes(job, group, job.y, w.step, size)


@kernel
def _store(task: Task, w: Work, group: int) -> None:
    job, solved = task.job, w.status[0] == _SOLVED
    write_point(job, w, group, solved)
    reported = w.terms
    for i in range(w.pattern.size):
        pressed = where(w.step[i] > 0, AT_UPPER, AT_LOWER)
        w.side[i] = where(solved, where(w.lower[i] == w.upper[i], pressed, w.side[i]), INACTIVE)
        # A limit that the gradient passes over still reports the multiplier that was certified.
        reported[i] = where(w.step[i] != 0, pressed, w.side[i])
    write_lanes(job, group, job.sides, reported, w.pattern.size)
    for lane in range(min(WIDTH, job.count - group * WIDTH)):
        record, status = record_of(job, member_in(job, group, lane)), numbers(w.status)[lane]
        record[columns.STATUS] = OPEN if status < 0 else status
        record[columns.ITERATIONS] = numbers(w.iterations)[lane]
        record[columns.METHOD] = numbers(w.method)[lane] if status == _SOLVED else 0.0
        record[columns.DEGENERATE] = max(record[columns.DEGENERATE], numbers(w.degenerate)[lane])
        record[columns.ROUTE] = columns.SPARSE
        crossing = record[columns.PRIMAL_RESIDUAL]
        record[columns.PRIMAL_RESIDUAL] = max(crossing, numbers(w.primal_residual)[lane])
        record[columns.DUAL_RESIDUAL] = numbers(w.dual_residual)[lane]
        if status != _SOLVED:
            fetch_and_add(job.counters + FAILURES, 1)
    if is_given(task.kept):
        copy(task.kept + group * task.kept_length, w.values, task.kept_length)


@kernel
def _solve_group(task: Task, w: Work, group: int) -> None:
    load(task, w, group)
    if task.has_start:
        _finish_from_start(task, w, group)
    if not task.only_finish and any_of(_may_go_on(task, w)):
        _solve_by_interior_point(task, w)
    while any_of(w.status[0] == SHIFTED):
        w.status[0] = where(w.status[0] == SHIFTED, OPEN, w.status[0])
        guess_sizes(w)
        _solve_by_interior_point(task, w)
    solved = w.status[0] == _SOLVED
    if any_of(solved):
        if w.factor_is_stale:
            factor_active_set(w)
        singular = is_singular(w)
        w.degenerate[0] = where(singular, 1.0, w.degenerate[0])
        if not task.is_last_resort:
            leans = solved & singular & leans_on_parallel_rows(w)
            w.status[0] = where(leans, GIVEN_UP, w.status[0])
        if task.job.single and w.pattern.row_start[w.pattern.n] and not task.is_last_resort:
            w.status[0] = where(solved & follows_rounding(w), GIVEN_UP, w.status[0])
        w.status[0] = where(solved & may_hide_conflict(task, w), GIVEN_UP, w.status[0])
    _store(task, w, group)


@kernel
def solve_groups(task: Task) -> None:
    job = task.job
    w = task.workspaces + fetch_and_add(job.counters + NEXT_WORKSPACE, 2)
    first = claim(job)
    while first < job.last_task:
        for group in range(first, end_of_run(job, first)):
            _solve_group(task, w, group)
        first = claim(job)
