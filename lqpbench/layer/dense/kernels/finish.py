"""The finish: solve exactly on an active set, move the indices that are wrong, and repeat."""

from math import inf

from lqpbench.layer import tuning
from lqpbench.layer.dense.kernels.degenerate import factor_degenerate
from lqpbench.layer.dense.kernels.dense import copy, dot
from lqpbench.layer.dense.kernels.factor import factor_regular
from lqpbench.layer.dense.kernels.penalised import extend
from lqpbench.layer.dense.kernels.reduced import newton_step
from lqpbench.layer.dense.kernels.residuals import (
    active_bound,
    evaluate,
    evaluate_gradient,
)
from lqpbench.layer.dense.workspace import Work
from lqpbench.layer.record import AT_LOWER, AT_UPPER, INACTIVE
from lqpbench.native.language import kernel


@kernel
def guess_sides(w: Work, rho: float) -> None:
    """Take as active each row that Kx + dual / rho puts beyond a bound, and clip x to the box."""
    extend(w, w.value)
    for i in range(w.size):
        shifted = w.value[i] + w.dual[i] / rho
        if shifted > w.upper[i] or w.lower[i] == w.upper[i]:
            w.side[i] = AT_UPPER
        else:
            w.side[i] = AT_LOWER if shifted < w.lower[i] else INACTIVE
        w.value[i] = min(max(w.value[i], w.lower[i]), w.upper[i])


@kernel
def _refine(w: Work) -> float:
    """Take Newton steps from the `kept` point while they help, and return the error left."""
    n, error = w.n, inf
    copy(w.value, w.kept, n)
    copy(w.dual + n, w.kept + n, w.rows)
    evaluate_gradient(w)
    for _ in range(tuning.REFINEMENTS):
        for k in range(w.working_count):
            row = w.working[k]
            w.row_excess[k] = dot(w.C + row * n, w.value, n) - w.upper[n + row]
        noise = tuning.CANCELLED * newton_step(w, w.H_packed, w.S_packed)
        top = 0.0
        for j in range(w.free_count):
            top = max(top, abs(w.value[w.free[j]]))
        if top < noise:
            for j in range(w.free_count):
                w.value[w.free[j]] = 0.0
        previous, error = error, evaluate(w)
        if error <= tuning.EXACT or error > 0.5 * previous:
            break
    return error


@kernel
def _solve_active_set(w: Work) -> bool:
    n = w.n
    for i in range(w.size):
        if w.side[i] == INACTIVE:
            w.dual[i] = 0.0
        elif i < n:
            w.value[i] = active_bound(w, i)
    copy(w.kept, w.value, n)
    copy(w.kept + n, w.dual + n, w.rows)
    if factor_regular(w) and _refine(w) <= tuning.SIGNIFICANT:
        return True
    lenient = w.single and factor_degenerate(w, tuning.DEPENDENT_SINGLE, tuning.FLAT_SINGLE)
    if lenient and _refine(w) < inf and w.equation_residual <= w.tol:
        return True
    return factor_degenerate(w, tuning.DEPENDENT, tuning.FLAT) and _refine(w) < inf


@kernel
def _move_wrong_indices(w: Work, threshold: float) -> int:
    """Activate violated rows, and release those with a wrong multiplier or with slack."""
    moves = 0
    for i in range(w.size):
        wrong = w.margin[i] < -threshold
        if w.side[i] == INACTIVE:
            if wrong:
                w.side[i] = AT_LOWER if w.value[i] < w.lower[i] else AT_UPPER
                moves += 1
        elif i >= w.n + w.m or i < w.n:
            # Only a dependent row can have slack.
            slack = (w.upper[i] - w.value[i]) * w.primal_weight[i] if i >= w.n else 0.0
            if wrong or slack > w.tol:
                w.side[i] = INACTIVE
                moves += 1
    return moves


@kernel
def _certify(w: Work) -> bool:
    """Remove rounding from the bounds and the signs, and hold what is left to the tolerance."""
    changed = False
    for i in range(w.size):
        if w.margin[i] < 0:
            changed = True
            if w.side[i] != INACTIVE and i >= w.n:
                w.dual[i] = 0.0
            elif i < w.n:
                w.value[i] = min(max(w.value[i], w.lower[i]), w.upper[i])
    if changed:
        evaluate(w)
    return w.primal_residual <= w.tol and w.dual_residual <= w.tol


@kernel
def _release_weak(w: Work) -> bool:
    """Count rows with a zero multiplier as inactive, so that the gradient does not depend on
    the way here. Go back if that spoils the solution."""
    size, released = w.size, False
    sides, values, duals = w.kept + size, w.kept + 2 * size, w.kept + 3 * size
    for i in range(size):
        sides[i] = w.side[i]
        if w.side[i] != INACTIVE and w.margin[i] <= min(w.tol, tuning.SIGNIFICANT):
            w.side[i], released = INACTIVE, True
    if not released:
        return True
    copy(values, w.value, size)
    copy(duals, w.dual, size)
    if _solve_active_set(w) and _certify(w):
        return True
    copy(w.value, values, size)
    copy(w.dual, duals, size)
    for i in range(size):
        w.side[i] = int(sides[i])
    return _solve_active_set(w) and _certify(w)


@kernel
def finish(w: Work, patience: int) -> bool:
    """True if it ends on a certified solution, with the factors of its active set.

    It cannot cycle: it gives up once more than `patience` rounds in a row fail to set a new low
    for the number of wrong indices.
    """
    threshold, fewest, stalled = min(w.tol, tuning.SIGNIFICANT), w.size + 1, 0
    while w.iterations < w.max_iter:
        w.iterations += 1
        if not _solve_active_set(w):
            return False
        residual = max(w.primal_residual, w.dual_residual)
        if residual <= threshold:
            return _certify(w) and _release_weak(w)
        for i in range(w.size):
            w.order[i] = w.side[i]
        moves = _move_wrong_indices(w, threshold)
        stalled = 0 if moves < fewest else stalled + 1
        fewest = min(fewest, moves)
        if moves == 0 or stalled > patience:
            for i in range(w.size):
                w.side[i] = w.order[i]
            return residual <= w.tol and _certify(w) and _release_weak(w)
    return False
