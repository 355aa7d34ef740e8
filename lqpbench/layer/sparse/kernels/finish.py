"""The finish: solve exactly on an active set, move the indices that are wrong, and repeat.

The regularised factor serves iterative refinement from the interior point. Where rows are
dependent or the objective is flat, that stays near its start, so multipliers keep their signs.
"""

from math import inf

from lqpbench.layer.record import INACTIVE
from lqpbench.layer.sparse import tuning
from lqpbench.layer.sparse.kernels.algebra import largest, multiply_with_terms
from lqpbench.layer.sparse.kernels.certify import certify
from lqpbench.layer.sparse.kernels.ldl import factor, regularise, solve
from lqpbench.layer.sparse.kernels.moves import move_earliest, time_drift, time_wrong_indices
from lqpbench.layer.sparse.kernels.residuals import measure_errors, measure_margins
from lqpbench.layer.sparse.workspace import Task, Work
from lqpbench.native.lanes import Lane, Mask, any_of, larger, smaller, where
from lqpbench.native.language import kernel
from lqpbench.qp.status import Method, Status

_SOLVED, _INTERIOR_POINT = int(Status.SOLVED), int(Method.INTERIOR_POINT)


@kernel
def factor_active_set(w: Work) -> None:
    for i in range(w.pattern.size):
        w.weight[i], w.compliance[i] = where(w.side[i] != INACTIVE, inf, 0.0), 0.0
    factor(w)
    w.factor_is_stale = False


@kernel
def refine_once(w: Work, going: Mask) -> Lane:
    """A Newton step on `trial`, after `multiply_with_terms`. Returns the largest change in x."""
    n, size, step = w.pattern.n, w.pattern.size, w.step
    for j in range(n):
        # Slight curvature would magnify a residual that is only rounding.
        step[j] = where(abs(w.product[j]) > tuning.NOISE * w.terms[j], -w.product[j], 0.0)
    for i in range(n, size):
        step[i] = w.held_at[i] - w.product[i]
    solve(w, step)
    for i in range(size):
        w.trial[i] += where(going, step[i], 0.0)
    return largest(step, n)


@kernel
def _hold_sides(w: Work, strength: Lane, going: Mask) -> None:
    """Start `trial` from `point`, on the active set, and factor."""
    n, size, top = w.pattern.n, w.pattern.size, tuning.TINY
    for i in range(size):
        active = w.side[i] != INACTIVE
        limit = w.held_at[i] = where(active, where(w.side[i] > 0, w.upper[i], w.lower[i]), 0.0)
        start = where(active, limit, w.point[i]) if i < n else where(active, w.point[i], 0.0)
        w.trial[i], top = where(going, start, w.trial[i]), larger(top, abs(limit))
    regularise(w, strength, going)
    if any_of(going & (strength < tuning.FINISH_LIFT)):
        # The lift must not outweigh a variable whose costs are tiny beside the others'.
        for j in range(n):
            own = w.curvature[j] + abs(w.p[j]) / w.length[0]
            light = going & (strength < tuning.FINISH_LIFT) & (own > 0)
            w.lift[j] = where(light, smaller(w.lift[j], tuning.OWN_LIFT * own), w.lift[j])
    # Slight curvature makes the rows' pivots large, and their lift must outweigh that rounding.
    curvature = largest(w.curvature, n) + tuning.SLIGHT_CURVATURE * w.unit[0]
    least, inverse = strength / (curvature * w.dual_growth[0]), 1.0 / top
    for i in range(n, size):
        # Rows that conflict by their rounding then share the conflict by their sizes.
        share = where(w.held_at[i] != 0, abs(w.held_at[i]) * inverse, 1.0)
        lift = larger(w.lift[i] * larger(tuning.LEAST_SHARE, share), least * share)
        w.lift[i] = where(going, lift, w.lift[i])
    factor_active_set(w)


@kernel
def _refine(w: Work, going: Mask) -> None:
    n, error = w.pattern.n, inf
    least = tuning.LEAST_SIZE * largest(w.point, n) + tuning.TINY
    multiply_with_terms(w, w.trial)
    for steps in range(tuning.REFINEMENTS):
        moved = refine_once(w, going)
        multiply_with_terms(w, w.trial)
        w.length[0] = larger(least, largest(w.trial, n))
        w.last_move[0] = where(going, moved / w.length[0], w.last_move[0])
        previous, error = error, measure_errors(w)
        unsettled = (error > tuning.CONVERGED) | (w.last_move[0] > tuning.SETTLED)
        going &= unsettled & ((error < 0.5 * previous) | (steps == 0))
        if not any_of(going):
            break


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
    from_interior = method == _INTERIOR_POINT
    fewest, stalled, strength = inf, 0.0, tuning.FINISH_LIFT
    while any_of(going):
        w.iterations[0] += where(going, 1.0, 0.0)
        _hold_sides(w, strength, going)
        _refine(w, going)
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
        if any_of(candidates):
            going &= ~_accept(task, w, candidates, conflicting & ~drifting, method)
        going &= hopeful
        if any_of(going & changing):
            move_earliest(w, going & changing, where(drifting, 0.0, tuning.SPREAD - 1.0))
