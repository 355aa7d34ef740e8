"""The KKT residuals, each relative to the size of its own terms.

Scales are powers of two, so these ratios are those of the caller's own data.
"""

from math import inf, isfinite

from lqpbench.layer.compiled.dense import absolute_dot, dot, fill, symmetric_product
from lqpbench.layer.compiled.native import kernel
from lqpbench.layer.compiled.workspace import Work
from lqpbench.layer.record import AT_LOWER, INACTIVE
from lqpbench.layer.tuning import NORM_SHARE, REACH, ROUNDING_CAP, ROUNDING_SHARE

_TINY = 1e-290


@kernel
def multiply_rows(w: Work) -> None:
    """Complete `value` = Kx from x."""
    n = w.n
    for i in range(w.rows):
        w.value[n + i] = dot(w.C + i * n, w.value, n)


@kernel
def evaluate_gradient(w: Work) -> None:
    """gradient = Qx + p + C'y. Leaves the size of each entry's terms in `dual_weight`."""
    n, gradient, terms, pull = w.n, w.gradient, w.dual_weight, w.step
    symmetric_product(gradient, w.Q, w.value, n)
    fill(pull, 0.0, n)
    fill(terms, 0.0, n)
    for i in range(w.rows):
        row, dual = w.C + i * n, w.dual[n + i]
        if dual != 0:
            for j in range(n):
                pull[j] += dual * row[j]
                terms[j] += abs(dual * row[j])
    for j in range(n):
        own = abs(gradient[j]) + abs(w.p[j])
        # Huge multipliers that cancel must not excuse a residual.
        w.reduced[j] = own + abs(pull[j])
        terms[j] += own
        gradient[j] += w.p[j] + pull[j]


@kernel
def _weigh(w: Work) -> None:
    """Set both weights, after `evaluate_gradient`. A share of a norm is taken in whichever units,
    the caller's or the scaled ones, make it smaller."""
    n, x = w.n, w.value
    primal, primal_unscaled, dual, dual_unscaled = 0.0, 0.0, 0.0, 0.0
    for j in range(n):
        primal = max(primal, abs(x[j]))
        primal_unscaled = max(primal_unscaled, abs(x[j]) * w.scale[j])
        dual = max(dual, w.reduced[j])
        dual_unscaled = max(dual_unscaled, w.reduced[j] / w.scale[j])
    rounding = ROUNDING_SHARE * absolute_dot(w.root_diagonal, x, n)
    runaway = primal > REACH * w.reach
    for j in range(n):
        allowance = rounding * w.root_diagonal[j]
        size = w.dual_weight[j] + NORM_SHARE * min(dual, dual_unscaled * w.scale[j])
        cap = ROUNDING_CAP * dual
        size = min(size + allowance, cap) if runaway else min(size, cap) + allowance
        w.dual_weight[j] = 1 / (size + _TINY)
    for i in range(w.size):
        terms = abs(x[i]) if i < n else absolute_dot(w.C + (i - n) * n, x, n)
        norm = min(primal, primal_unscaled * w.row_norm[i] / w.scale[i])
        w.primal_weight[i] = 1 / (terms + NORM_SHARE * norm + _TINY)


@kernel
def active_bound(w: Work, i: int) -> float:
    return w.lower[i] if w.side[i] == AT_LOWER else w.upper[i]


@kernel
def evaluate(w: Work) -> float:
    """Measure x and y: set the box duals, the margins and both residuals.

    Returns the part of the residuals that a Newton step on this active set would remove.
    """
    n = w.n
    evaluate_gradient(w)
    multiply_rows(w)
    _weigh(w)
    primal, dual, removable, total = 0.0, 0.0, 0.0, 0.0
    for i in range(w.size):
        value, side = w.value[i], w.side[i]
        if i < n:
            w.dual[i] = 0.0 if side == INACTIVE else -w.gradient[i]
            dual = max(dual, abs(w.gradient[i] + w.dual[i]) * w.dual_weight[i])
            total += w.gradient[i]
        total += value
        if side == INACTIVE:
            w.margin[i] = min(value - w.lower[i], w.upper[i] - value) * w.primal_weight[i]
            primal = max(primal, -w.margin[i])
            continue
        primal = max(primal, abs(value - active_bound(w, i)) * w.primal_weight[i])
        if w.lower[i] == w.upper[i]:
            w.margin[i] = inf
            continue
        weight = w.dual_weight[i] if i < n else absolute_dot(w.C + (i - n) * n, w.dual_weight, n)
        w.margin[i] = side * w.dual[i] * weight
        dual = max(dual, -w.margin[i])
    for j in range(w.free_count):
        removable = max(removable, abs(w.gradient[w.free[j]]) * w.dual_weight[w.free[j]])
    for k in range(w.working_count):
        i = n + w.working[k]
        removable = max(removable, abs(w.value[i] - w.upper[i]) * w.primal_weight[i])
    # Comparisons pass over NaN, so it is looked for in a sum.
    finite = isfinite(total)
    w.primal_residual, w.dual_residual = (primal, dual) if finite else (inf, inf)
    return removable if finite else inf
