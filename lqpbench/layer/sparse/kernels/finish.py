"""The finish: solve exactly on an active set, move the indices that are wrong, and repeat."""

from math import inf

from lqpbench.layer.results.record import INACTIVE
from lqpbench.layer.sparse import tuning
from lqpbench.layer.sparse.kernels.algebra import largest
from lqpbench.layer.sparse.kernels.certify import certify
from lqpbench.layer.sparse.kernels.load import SHIFTED
from lqpbench.layer.sparse.kernels.moves import move_earliest, time_drift, time_wrong_indices
from lqpbench.layer.sparse.kernels.refinement import hold_sides, refine
from lqpbench.layer.sparse.kernels.residuals import measure_margins
from lqpbench.layer.sparse.kernels.shifts import shift_limits
from lqpbench.layer.sparse.workspace import Task, Work
from lqpbench.native.lanes import Mask, any_of, where
from lqpbench.native.language import kernel
from lqpbench.qp.status import Method, Status

_SOLVED, _INTERIOR_POINT = int(Status.SOLVED), int(Method.INTERIOR_POINT)


@kernel
def _conflicts(w: Work) -> Mask:
    """Rows stay unmet while x is at rest: they are dependent, and disagree."""
    at_rest = w.last_move[0] <= tuning.AT_REST
    nearby = w.length[0] <= tuning.RUNAWAY * largest(w.point, w.pattern.n)
    return (w.row_error[0] > tuning.EXACT) & at_rest & nearby


@kernel
def _accept(task: Task, w: Work, candidates: Mask, conflicting: Mask, method: int) -> Mask:
    """Limits with a zero multiplier then count as inactive, so that the gradient does not depend
    on the way here."""
    conflicting |= largest(w.shift, w.pattern.size) > 0
    solved = certify(task, w, candidates, where(conflicting, task.conflict_tol, task.tol))
    weak, released = False, False
    for i in range(w.pattern.size):
        weak |= w.margin[i] <= tuning.WEAK
        leaves = solved & (w.side[i] != INACTIVE) & (w.margin[i] <= tuning.SIGNIFICANT)
        w.side[i] = where(leaves, INACTIVE, w.side[i])
        released |= leaves
    w.status[0] = where(solved, _SOLVED, w.status[0])
    w.method[0] = where(solved, method, w.method[0])
    w.degenerate[0] = where(solved & weak, 1.0, w.degenerate[0])
    w.factor_is_stale |= any_of(released)
    return solved


@kernel
def _weakest_lift(task: Task) -> float:
    """Less would solve float32 rows that are dependent but for their rounding."""
    if task.is_last_resort:
        return tuning.WEAKEST_LAST_RESORT
    return tuning.FINISH_LIFT if task.job.single else tuning.WEAKEST_LIFT


@kernel
def finish(task: Task, w: Work, going: Mask, lenient: bool, method: int) -> None:
    """From `point` and `side`. It gives up on a member whose count of wrong indices stops falling;
    if it is `lenient`, the last trial then need only meet `tol`."""
    n, rows = w.pattern.n, w.pattern.size - w.pattern.n
    from_interior = method == _INTERIOR_POINT
    fewest, stalled, strength = inf, 0.0, tuning.FINISH_LIFT
    while any_of(going):
        w.iterations[0] += where(going, 1.0, 0.0)
        hold_sides(w, strength, going)
        refine(w, going)
        wrong = measure_margins(w)
        conflicting, drifting = going & _conflicts(w), going & False
        if any_of(conflicting | (going & (wrong > 0))):
            time_wrong_indices(w, from_interior)
        if any_of(conflicting):
            drifting = time_drift(w, conflicting)
        changing = (wrong > 0) | drifting
        # Otherwise refinement was slow, because the regularisation outweighs the data.
        weaker = ~changing & (strength > 2 * _weakest_lift(task))
        strength = where(weaker, tuning.WEAKENING * strength, strength)
        improves = ~drifting & (wrong > 0) & (wrong < tuning.IMPROVEMENT * fewest)
        stall = where(weaker, 0.0, where(drifting, tuning.DRIFT_STALL, 1.0))
        stalled, fewest = where(improves, 0.0, stalled + stall), where(improves, wrong, fewest)
        patience = where(
            (strength < tuning.FINISH_LIFT) | (not from_interior),
            tuning.START_PATIENCE,
            tuning.INTERIOR_PATIENCE,
        )
        hopeful = (changing | weaker) & (stalled <= patience) & (w.iterations[0] < task.max_iter)

        met = (w.row_error[0] <= tuning.EXACT) | conflicting
        exact = ~changing & met & (w.variable_error[0] <= tuning.EXACT)
        candidates = (
            going & (exact | (~hopeful & (lenient != 0))) & (w.last_move[0] <= tuning.SETTLED)
        )
        conflicting &= candidates & ~drifting
        # A conflict pushes the multipliers ever further, until they are only noise.
        may_shift = conflicting & (w.shift_tries[0] < tuning.MOST_SHIFTS) & (task.only_finish == 0)
        if any_of(may_shift):
            pushed = largest(w.trial + n, rows) > tuning.PUSHED * w.dual_size[0]
            candidates &= ~(may_shift & pushed)
        if any_of(candidates):
            going &= ~_accept(task, w, candidates, conflicting, method)
        if any_of(may_shift & going):
            w.status[0] = where(shift_limits(task, w, may_shift & going), SHIFTED, w.status[0])
            going &= ~may_shift
        going &= hopeful
        if any_of(going & changing):
            move_earliest(w, going & changing, where(drifting, 0.0, tuning.SPREAD - 1.0))
