"""Holding the iterate to `certificate.py`. Scales are powers of two, so this is the certificate on
the caller's own data."""

from math import inf

from lqpbench.layer import certificate
from lqpbench.layer.dense.kernels.algebra.vectors import copy, largest
from lqpbench.layer.dense.kernels.finishing.residuals import (
    evaluate,
    gradient_terms,
    leaves_some_out,
)
from lqpbench.layer.dense.workspace import Work
from lqpbench.layer.engines import tuning
from lqpbench.layer.results.record import INACTIVE
from lqpbench.native.language import kernel, primitive

row_residual = primitive(certificate.row_residual)
_stationarity_residual = primitive(certificate.stationarity_residual)


@kernel
def most_terms(w: Work) -> float:
    """Flat variables and dependent rows' multipliers could be anything, so the rounding that they
    excuse is limited by the costs and by the curvature across the active limits."""
    reach, cost = 0.0, largest(w.p, w.n)
    for i in range(w.size):
        reach = max(reach, abs(w.value[i]) if w.side[i] != INACTIVE else 0.0)
    across = largest(w.root_diagonal, w.n) ** 2 * reach
    most = tuning.VISIBLE * (cost + largest(w.curvature, w.n) + across)
    if w.coarseness > 1:
        return most + tuning.VISIBLE_COARSE * w.coarseness * across
    return most if cost > 0 else inf


@kernel
def _is_stationary(w: Work, tol: float) -> bool:
    most, w.dual_residual = most_terms(w) if leaves_some_out(w) else inf, 0.0
    for j in range(w.n):
        # A bound absorbs any gradient of the right sign.
        if w.side[j] == INACTIVE or w.margin[j] < 0:
            gradient, cost = w.gradient[j], abs(w.p[j]) + w.excused[j]
            residual = _stationarity_residual(gradient, cost, w.curvature[j], min(w.terms[j], most))
            if residual > tol:
                terms = min(gradient_terms(w, j), most)
                residual = _stationarity_residual(gradient, cost, w.curvature[j], terms)
            if residual > (w.conflict_tol if w.excused[j] else tol):
                return False
            w.dual_residual = max(w.dual_residual, residual)
    return True


@kernel
def _is_feasible(w: Work, tol: float) -> bool:
    w.primal_residual, noise = 0.0, min(w.rounded_zero, tuning.ROUNDED_ZERO * w.length)
    for i in range(w.n, w.size):
        value, limit = w.value[i], w.upper[i]
        miss = abs(value - limit) if w.dual[i] != 0 or i < w.n + w.m else value - limit
        if miss > (noise if 0 < abs(limit) <= noise else 0.0):
            residual = row_residual(miss, abs(limit) + w.excused[i], value, w.terms[i])
            if residual > (w.conflict_tol if w.excused[i] else tol):
                return False
            w.primal_residual = max(w.primal_residual, residual)
    return True


@kernel
def _clean(w: Work, noise: float) -> bool:
    """Remove rounding from the bounds and the signs, and entries that are no more than `noise`."""
    changed = False
    for j in range(w.n):
        old = w.value[j]
        new = old if abs(old) > noise * w.length or w.side[j] != INACTIVE else 0.0
        w.value[j] = min(max(new, w.lower[j]), w.upper[j])
        changed |= w.value[j] != old
    for i in range(w.n, w.size):
        if w.dual[i] != 0 and (w.margin[i] < 0 or abs(w.dual[i]) <= noise * w.pull):
            w.dual[i], changed = 0.0, True
    return changed


@kernel
def certify(w: Work, tol: float) -> bool:
    """After `evaluate`. A sum whose terms should all vanish passes only if they do, so noise is
    tried as zero. If nothing passes, the iterate is left as it was."""
    size = w.size
    values, duals = w.before_cleaning, w.before_cleaning + size
    copy(values, w.value, size)
    copy(duals, w.dual, size)
    for noise in (0.0, tuning.CLEANING[0], tuning.CLEANING[1]):
        if _clean(w, noise):
            evaluate(w)
        if _is_feasible(w, tol) and _is_stationary(w, tol):
            return True
    copy(w.value, values, size)
    copy(w.dual, duals, size)
    evaluate(w)
    return False


@kernel
def may_hide_conflict(w: Work) -> bool:
    """Whether x is so far out, as at a bound that stands for infinity, that the rounding of a row
    would cover a conflict between the limits."""
    for i in range(w.n, w.size):
        limit, terms = abs(w.upper[i]), w.terms[i]
        if 0 < limit < tuning.DWARFED * terms and w.upper[i] - w.value[i] < tuning.EXACT * terms:
            # A smaller limit is a rounded zero, unless x is huge in the caller's units too.
            huge = terms * w.scale[i] > tuning.PRACTICALLY_INFINITE * w.row_norm[i]
            if huge or limit > certificate.ROUNDING * terms:
                return True
    return False
