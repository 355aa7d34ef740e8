"""The backward pass: refinement on the adjoint, with the finish's factor.

The cotangent of x takes the place of p, and those of the multipliers, negated, the place of the
limits. They arrive in `Job.x` and `Job.y`, and the adjoint leaves there.
"""

from math import inf

from lqpbench.layer.results.record import INACTIVE
from lqpbench.layer.sparse import tuning
from lqpbench.layer.sparse.kernels.algebra import copy, largest, multiply_with_terms
from lqpbench.layer.sparse.kernels.forward import write_point
from lqpbench.layer.sparse.kernels.ldl import prepare_factor, regularise
from lqpbench.layer.sparse.kernels.load import read_lanes
from lqpbench.layer.sparse.kernels.refinement import factor_active_set, refine_once
from lqpbench.layer.sparse.workspace import Task, Work
from lqpbench.layer.structure.job import NEXT_WORKSPACE
from lqpbench.layer.structure.transfer import claim, end_of_run
from lqpbench.native.lanes import Lane, Mask, any_of, larger, where
from lqpbench.native.language import fetch_and_add, kernel
from lqpbench.native.structs import Lanes
from lqpbench.qp.status import Status

_SOLVED = int(Status.SOLVED)


@kernel
def _load_cotangents(task: Task, w: Work, group: int) -> None:
    job, n, size = task.job, w.pattern.n, w.pattern.size
    copy(w.values, task.kept + group * task.kept_length, task.kept_length)
    read_lanes(job, group, w.p, job.x, n, n)
    read_lanes(job, group, w.held_at, job.y, size, size)
    w.dual_growth[0] = 1.0
    for i in range(size):
        multiple = -1.0 / w.scale[i] if i < n else -w.scale[i]
        w.held_at[i] = where(w.side[i] == INACTIVE, 0.0, multiple * w.held_at[i])
    for j in range(n):
        w.p[j] *= w.scale[j]


@kernel
def _size(w: Work, vector: Lanes) -> Lane:
    """Of a point, in the units of x."""
    n = w.pattern.n
    return larger(largest(vector, n), largest(vector + n, w.pattern.size - n) / w.unit[0])


@kernel
def _residual(w: Work) -> Lane:
    """In the units of x."""
    n, variables, rows = w.pattern.n, 0.0, 0.0
    for j in range(n):
        variables = larger(variables, where(w.side[j] == INACTIVE, abs(w.product[j]), 0.0))
    for i in range(n, w.pattern.size):
        rows = larger(rows, where(w.side[i] == INACTIVE, 0.0, abs(w.product[i] - w.held_at[i])))
    return larger(variables / w.unit[0], rows)


@kernel
def _solve_adjoint(w: Work, going: Mask) -> Mask:
    """From zero. Returns where refinement does not come to rest on a solution."""
    n, size, wanted, residual, moved = w.pattern.n, w.pattern.size, going, inf, 0.0
    given = larger(largest(w.p, n) / w.unit[0], largest(w.held_at, size))
    for i in range(size):
        w.trial[i] = where(going, w.held_at[i] if i < n else 0.0, w.trial[i])
    multiply_with_terms(w, w.trial)
    for _ in range(tuning.REFINEMENTS):
        refine_once(w, going)
        multiply_with_terms(w, w.trial)
        moved = where(going, _size(w, w.step), moved)
        previous, residual = residual, _residual(w)
        going &= (residual > tuning.CONVERGED * given) & (residual < 0.5 * previous)
        going &= moved > tuning.CONVERGED * _size(w, w.trial)
        if not any_of(going):
            break
    # An adjoint far larger than its right side has residuals to match, but stays where it is.
    at_rest = moved <= tuning.ADJOINT_AT_REST * _size(w, w.trial)
    return wanted & ~((residual <= tuning.ADJOINT_MET * given) | at_rest)


@kernel
def _drop_residuals(w: Work, going: Mask) -> None:
    """What refinement leaves lies along flat directions and dependent rows, where no derivative
    exists. Without it the system has a solution."""
    for j in range(w.pattern.n):
        w.p[j] -= where(going & (w.side[j] == INACTIVE), w.product[j], 0.0)
    for i in range(w.pattern.n, w.pattern.size):
        w.held_at[i] = where(going & (w.side[i] != INACTIVE), w.product[i], w.held_at[i])


@kernel
def _differentiate_group(task: Task, w: Work, group: int) -> None:
    _load_cotangents(task, w, group)
    solved = w.status[0] == _SOLVED
    unmet = _solve_adjoint(w, solved)
    if any_of(unmet):
        # It may only be slow, where the regularisation outweighs the data.
        prepare_factor(w)
        regularise(w, tuning.ADJOINT_WEAK_LIFT, unmet)
        factor_active_set(w)
        unmet = _solve_adjoint(w, unmet)
    if any_of(unmet):
        regularise(w, tuning.ADJOINT_STRONG_LIFT, unmet)
        factor_active_set(w)
        for _ in range(tuning.PROJECTIONS):
            unmet = _solve_adjoint(w, unmet)
            if not any_of(unmet):
                break
            _drop_residuals(w, unmet)
    for j in range(w.pattern.n):
        w.box_dual[j] = where(w.side[j] == INACTIVE, 0.0, -w.product[j])
    write_point(task.job, w, group, solved)


@kernel
def differentiate_groups(task: Task) -> None:
    job = task.job
    w = task.workspaces + fetch_and_add(job.counters + NEXT_WORKSPACE, 2)
    first = claim(job)
    while first < job.last_task:
        for group in range(first, end_of_run(job, first)):
            _differentiate_group(task, w, group)
        first = claim(job)
