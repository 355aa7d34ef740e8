"""Solving exactly on a given active set, regular or degenerate."""

from math import inf

from lqpbench.layer.dense.kernels.algebra.vectors import copy, dot, fill
from lqpbench.layer.dense.kernels.data.equilibrate import equilibrate
from lqpbench.layer.dense.kernels.finishing.residuals import (
    active_bound,
    evaluate,
    evaluate_gradient,
)
from lqpbench.layer.dense.kernels.systems.degenerate import (
    drop_dependent_rows,
    factor_augmented,
    factor_listed,
)
from lqpbench.layer.dense.kernels.systems.factor import factor_regular
from lqpbench.layer.dense.kernels.systems.reduced import newton_step
from lqpbench.layer.dense.workspace import Work
from lqpbench.layer.engines import tuning
from lqpbench.layer.results.record import INACTIVE
from lqpbench.native.language import kernel, primitive


@kernel
def _refine(w: Work) -> float:
    """Take Newton steps while they help, and return the error left."""
    n, error = w.n, inf
    copy(w.before_refining, w.value, n)
    copy(w.before_refining + n, w.dual + n, w.rows)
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
        if error <= 0.25 * tuning.SIGNIFICANT or error > 0.5 * previous:
            break
    return error


@kernel
def _converges(w: Work) -> bool:
    """If not, the iterate goes back."""
    if _refine(w) <= tuning.EXACT:
        return True
    copy(w.value, w.before_refining, w.n)
    copy(w.dual + w.n, w.before_refining + w.n, w.rows)
    return False


@kernel
def _solve_with_floor(w: Work) -> bool:
    if factor_regular(w) and _converges(w):
        return True
    equilibrate(w)
    drop_dependent_rows(w)
    w.augmentation = 0.0
    safe = tuning.SAFE_PIVOT_SINGLE if w.single else tuning.SAFE_PIVOT
    if factor_listed(w, safe) and _converges(w):
        return True
    return factor_augmented(w) and _refine(w) < inf


@primitive
def _unless_vanished(value: float, step: float) -> float:
    return value if abs(value) > tuning.VANISHED * abs(step) else 0.0


@kernel
def _sharpen(w: Work) -> bool:
    """Refine until small entries are right too. A large entry's rounding is left alone, since
    correcting it would only spread new noise."""
    n, error = w.n, evaluate(w)
    for _ in range(tuning.SHARPENINGS):
        if not tuning.SIGNIFICANT < error < inf:
            break
        for j in range(n):
            if abs(w.gradient[j]) * w.dual_weight[j] <= tuning.NOISE:
                w.gradient[j] = 0.0
        for k in range(w.working_count):
            i = n + w.working[k]
            excess = w.value[i] - w.upper[i]
            w.row_excess[k] = excess if abs(excess) * w.primal_weight[i] > tuning.NOISE else 0.0
        newton_step(w, w.H_packed, w.S_packed)
        for j in range(n):
            w.value[j] = _unless_vanished(w.value[j], w.step[j])
        for k in range(w.working_count):
            i = n + w.working[k]
            w.dual[i] = _unless_vanished(w.dual[i], w.dual_step[k])
        error = evaluate(w)
    return error < inf


@kernel
def solve_active_set(w: Work) -> bool:
    """Leaves the solution evaluated, and the factors of its system."""
    for i in range(w.size):
        if w.side[i] == INACTIVE:
            w.dual[i] = 0.0
        elif i < w.n:
            w.value[i] = active_bound(w, i)
    fill(w.excused, 0.0, w.size)
    floor, w.floor = w.floor, 1.0
    solved = _solve_with_floor(w)
    w.floor = floor
    return solved and (floor != 0 or _sharpen(w))
