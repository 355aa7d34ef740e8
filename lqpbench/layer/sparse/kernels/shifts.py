"""Shifting the limits of dependent rows that conflict by their rounding, until they agree.

Otherwise every step pushes their multipliers further, until these are only noise. The certificate
still holds the answer to the caller's limits.
"""

from math import inf

from lqpbench.layer.results.record import INACTIVE
from lqpbench.layer.sparse import tuning
from lqpbench.layer.sparse.kernels.algebra import fill, largest, multiply, multiply_with_terms
from lqpbench.layer.sparse.kernels.ldl import solve
from lqpbench.layer.sparse.kernels.refinement import factor_active_set, refine_once
from lqpbench.layer.sparse.workspace import Task, Work
from lqpbench.native.lanes import Lane, Mask, any_of, larger, smaller, where
from lqpbench.native.language import kernel


@kernel
def _equality_miss(w: Work) -> Lane:
    """After `multiply`. Leaves each row's in `step`."""
    n = w.pattern.n
    fill(w.step, 0.0, n)
    for i in range(n, w.pattern.size):
        w.step[i] = where(w.weight[i] == inf, w.upper[i] - w.product[i], 0.0)
    return largest(w.step + n, w.pattern.size - n)


@kernel
def equalities_disagree(w: Work, going: Mask) -> Mask:
    """After `start_interior`: whether one more solve brings its point no nearer to them."""
    miss = _equality_miss(w)
    going &= miss > tuning.SUSPICIOUS_MISS * smaller(w.primal_size[0], w.first_size[0])
    if any_of(going):
        solve(w, w.step)
        for i in range(w.pattern.size):
            w.step[i] += w.point[i]
        multiply(w, w.step)
        going &= _equality_miss(w) > 0.5 * miss
    return going


@kernel
def _project(w: Work, wanted: Mask) -> Lane:
    """Move `trial` towards the active rows, whatever it costs. Returns the largest change."""
    n = w.pattern.n
    fill(w.product, 0.0, n)
    moved = refine_once(w, wanted)
    multiply_with_terms(w, w.trial)
    return moved


@kernel
def shift_limits(task: Task, w: Work, wanted: Mask) -> Mask:
    """After `hold_sides`. Returns where there was a conflict that rounding explains."""
    n, size, top = w.pattern.n, w.pattern.size, largest(w.held_at, w.pattern.size) + tuning.TINY
    w.shift_tries[0] += where(wanted, 1.0, 0.0)
    # Each row takes a share that goes with its limit.
    for i in range(n, size):
        share = larger(tuning.ZERO_LIMIT_SHARE, abs(w.held_at[i]) / top)
        w.lift[i] = where(wanted, tuning.FINISH_LIFT * share / w.unit[0], w.lift[i])
    factor_active_set(w)
    multiply_with_terms(w, w.trial)
    for _ in range(2):
        _project(w, wanted)
    # If x still moves, the rows are only nearly dependent, and meet further on.
    wanted &= _project(w, wanted) <= tuning.AT_REST * largest(w.trial, n)
    for _ in range(tuning.SHIFT_ROUNDS):
        for i in range(n, size):
            w.held_at[i] = where(wanted & (w.held_at[i] != 0), w.product[i], w.held_at[i])
        _project(w, wanted)
    matters = False
    for i in range(n, size):
        limit = where(w.side[i] > 0, w.upper[i], w.lower[i])
        w.step[i] = where(w.side[i] != INACTIVE, w.held_at[i] - limit, 0.0)
        wanted &= abs(w.step[i]) <= 2 * task.conflict_tol * abs(w.held_at[i])
        matters |= abs(w.step[i]) > tuning.EXACT * w.terms[i]
    wanted &= matters
    for i in range(n, size):
        shift = where(wanted, w.step[i], 0.0)
        w.shift[i] += shift
        w.lower[i], w.upper[i] = w.lower[i] + shift, w.upper[i] + shift
    w.factor_is_stale = True
    return wanted
