"""Holding `trial` to the certificate. The reduced rows are the caller's own, with the tightest of
their limits and scaled by powers of two, so this is the certificate on the caller's data."""

from math import inf

from lqpbench.layer import certificate
from lqpbench.layer.engines.tuning import DWARFED, PRACTICALLY_INFINITE
from lqpbench.layer.results.record import INACTIVE
from lqpbench.layer.sparse import tuning
from lqpbench.layer.sparse.kernels.algebra import largest, multiply_quadratic, multiply_with_terms
from lqpbench.layer.sparse.kernels.residuals import own_cost
from lqpbench.layer.sparse.kernels.scaling import typical_limit
from lqpbench.layer.sparse.workspace import Task, Work
from lqpbench.native.lanes import Lane, Mask, any_of, in_lanes, larger, smaller, where
from lqpbench.native.language import kernel

_row_residual = in_lanes(certificate.row_residual)
_stationarity_residual = in_lanes(certificate.stationarity_residual)


@kernel
def _clean(w: Work, candidates: Mask, noise: float) -> None:
    """Remove rounding from the bounds and the signs, and entries that are no more than `noise`."""
    n, changed = w.pattern.n, False
    for i in range(w.pattern.size):
        old = w.trial[i]
        if i < n:
            new = where((abs(old) > noise * w.length[0]) | (w.side[i] != INACTIVE), old, 0.0)
            new = smaller(larger(new, w.lower[i]), w.upper[i])
        else:
            wrong = (w.side[i] * old < 0) & (w.lower[i] < w.upper[i])
            new = where(wrong | (abs(old) <= noise * w.pull[0]), 0.0, old)
        w.trial[i] = where(candidates, new, old)
        changed |= w.trial[i] != old
    if any_of(changed):
        multiply_with_terms(w, w.trial)


@kernel
def _measure_floors(w: Work) -> None:
    """For each sum, the size of the nearby terms whose rounding reaches it, through Q or through
    active rows. What is not coupled to it lends it nothing."""
    pattern, n, floors, sizes = w.pattern, w.pattern.n, w.floor, w.motion
    # A limit such as 5e-17 is a rounded zero, and rows may conflict by that much.
    least = typical_limit(w)
    for j in range(n):
        floors[j], free = w.terms[j], (w.side[j] == INACTIVE) & (w.curvature[j] > 0)
        reach = where(free, smaller(w.length[0], abs(w.p[j]) / w.curvature[j]), 0.0)
        sizes[j] = larger(abs(w.trial[j]), reach) + least
    for _ in range(tuning.FLOOR_PASSES):
        for i in range(pattern.size):
            entries = range(pattern.row_start[i], pattern.row_start[i + 1])
            size, force = (sizes[i], floors[i]) if i < n else (0.0 * sizes[0], 0.0 * sizes[0])
            for entry in entries:
                j, share = pattern.column[entry], smaller(1.0, abs(w.values[entry]))
                size = larger(size, share * sizes[j])
                force = larger(force, where(w.side[j] == INACTIVE, share * floors[j], 0.0))
            couples = (w.side[i] == INACTIVE) if i < n else (w.side[i] != INACTIVE)
            for entry in entries:
                j, reached = pattern.column[entry], couples & (w.values[entry] != 0)
                sizes[j] = larger(sizes[j], where(reached & (w.side[j] == INACTIVE), size, 0.0))
                floors[j] = larger(floors[j], where(reached, force, 0.0))
            if i >= n:
                floors[i] = size


@kernel
def _passes(task: Task, w: Work, candidates: Mask, row_tol: Lane, floored: bool) -> Mask:
    """Sets the residuals and `box_dual`. If `floored`, each sum's floor is added to its terms."""
    n, primal, dual, curvature = w.pattern.n, 0.0, 0.0, w.step
    multiply_quadratic(w, w.trial, curvature)
    # An x that runs away, or multipliers that cancel, excuse nothing.
    costs = largest(w.p, n) + largest(curvature, n) + w.mean_curvature[0] * w.first_size[0]
    most_terms = where(costs > 0, tuning.VISIBLE * costs, inf)
    for j in range(n):
        gradient, own, terms = w.product[j], own_cost(w, j), w.terms[j]
        pressed = (w.side[j] * gradient < 0) | (w.lower[j] == w.upper[j])
        w.box_dual[j] = where(candidates, where(pressed, -gradient, 0.0), w.box_dual[j])
        terms = smaller(terms + w.floor[j] if floored else terms, most_terms)
        if not task.is_last_resort:
            terms = where(own > 0, smaller(terms, tuning.VISIBLE * own), terms)
        residual = _stationarity_residual(gradient, w.p[j], curvature[j], terms)
        dual = larger(dual, where(pressed, 0.0, residual))
    for i in range(n, w.pattern.size):
        value, active = w.product[i] + w.shift[i], w.side[i] != INACTIVE
        below, above = w.lower[i] - value, value - w.upper[i]
        limit = where(active, w.held_at[i], where(below > above, w.lower[i], w.upper[i]))
        miss = where(active, abs(value - limit), larger(below, above))
        terms = w.terms[i] + w.floor[i] if floored else w.terms[i]
        residual = _row_residual(miss, limit, value, terms)
        primal = larger(primal, where(miss > 0, residual, 0.0))
    w.primal_residual[0] = where(candidates, primal, w.primal_residual[0])
    w.dual_residual[0] = where(candidates, dual, w.dual_residual[0])
    return candidates & (primal <= row_tol) & (dual <= task.tol) & (w.variable_error[0] < inf)


@kernel
def may_hide_conflict(task: Task, w: Work) -> Mask:
    """Whether x is so far out, as at a bound that stands for infinity, that the rounding of a row
    would cover a conflict between the limits. The last resort doubts only a huge x."""
    n, top, found = w.pattern.n, 0.0, False
    multiply_with_terms(w, w.trial)
    for j in range(n):
        top = larger(top, abs(w.trial[j]) * w.scale[j])
    least = where(
        top > PRACTICALLY_INFINITE, 0.0, inf if task.is_last_resort else certificate.ROUNDING
    )
    for i in range(n, w.pattern.size):
        terms = w.terms[i]
        for limit in (w.lower[i], w.upper[i]):
            dwarfed = (abs(limit) > least * terms) & (abs(limit) < DWARFED * terms)
            found |= dwarfed & (abs(w.product[i] - limit) < tuning.EXACT * terms + abs(limit))
    return found


@kernel
def certify(task: Task, w: Work, candidates: Mask, row_tol: Lane) -> Mask:
    """A sum whose terms should all vanish passes only if they do, so noise is tried as zero. Where
    the dense route would be slow, such a sum may instead be as large as the rounding nearby."""
    _clean(w, candidates, 0.0)
    passed = _passes(task, w, candidates, row_tol, False)
    floored = task.is_last_resort != 0 or w.pattern.size > tuning.LARGEST_WITHOUT_FLOOR
    if floored and any_of(candidates & ~passed):
        _measure_floors(w)
        passed |= _passes(task, w, candidates & ~passed, row_tol, True)
    for noise in tuning.CLEANING:
        if any_of(candidates & ~passed):
            _clean(w, candidates & ~passed, noise)
            passed |= _passes(task, w, candidates & ~passed, row_tol, floored)
    return passed
