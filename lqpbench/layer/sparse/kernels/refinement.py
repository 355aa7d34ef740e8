"""Solving exactly on an active set, by iterative refinement with the regularised factor.

Where rows are dependent or the objective is flat, it stays near its start. From the interior
point, multipliers therefore keep their signs.
"""

from math import inf

from lqpbench.layer.results.record import INACTIVE
from lqpbench.layer.sparse import tuning
from lqpbench.layer.sparse.kernels.algebra import largest, multiply_with_terms
from lqpbench.layer.sparse.kernels.ldl import factor, regularise, solve
from lqpbench.layer.sparse.kernels.residuals import measure_errors
from lqpbench.layer.sparse.workspace import Work
from lqpbench.native.lanes import Lane, Mask, any_of, larger, smaller, where
from lqpbench.native.language import kernel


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
def hold_sides(w: Work, strength: Lane, going: Mask) -> None:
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
def refine(w: Work, going: Mask) -> None:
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
