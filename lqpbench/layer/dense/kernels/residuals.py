"""The KKT residuals, each relative to the size of its own terms.

Scales are powers of two, so these ratios are those of the caller's own data.
"""

from math import inf, isfinite

from lqpbench.layer import tuning
from lqpbench.layer.dense.kernels.dense import absolute_dot, fill, symmetric_product
from lqpbench.layer.dense.kernels.penalised import extend
from lqpbench.layer.dense.workspace import Work
from lqpbench.layer.record import AT_LOWER, INACTIVE
from lqpbench.native.language import kernel


@kernel
def evaluate_gradient(w: Work) -> None:
    """gradient = Qx + p + C'y. Leaves |Qx| + |p| in `reduced`, and all terms in `dual_weight`."""
    n, gradient, terms = w.n, w.gradient, w.dual_weight
    symmetric_product(gradient, w.Q, w.value, n)
    slope, pull = 0.0, 0.0
    for j in range(n):
        terms[j] = w.reduced[j] = abs(gradient[j]) + abs(w.p[j])
        gradient[j] += w.p[j]
        slope += terms[j]
    for i in range(n, w.size):
        pull += abs(w.dual[i])
    if slope <= tuning.CANCELLING * pull:
        fill(w.dual + n, 0.0, w.rows)
    for i in range(w.rows):
        row, dual = w.C + i * n, w.dual[n + i]
        if dual != 0:
            for j in range(n):
                gradient[j] += dual * row[j]
                terms[j] += abs(dual * row[j])


@kernel
def _weigh(w: Work) -> None:
    """Set both weights, after `evaluate_gradient`. A share of a norm is taken in whichever units,
    the caller's or the scaled ones, make it smaller."""
    n, x = w.n, w.value
    primal, primal_unscaled, dual, dual_unscaled = 0.0, 0.0, 0.0, 0.0
    for j in range(n):
        primal = max(primal, abs(x[j]))
        primal_unscaled = max(primal_unscaled, abs(x[j]) * w.scale[j])
    # Where Qx and p vanish, Q times the size of x still gives the gradient a unit.
    rounding_share = tuning.ROUNDING_SHARE_SINGLE if w.single else tuning.ROUNDING_SHARE
    length = rounding_share * min(primal, tuning.REACH * w.reach)
    for j in range(n):
        own = w.reduced[j]
        if w.side[j] != INACTIVE:
            # A cost that its own bound absorbs is no measure for the other variables.
            own = min(own, w.dual_weight[j] - own)
        own += length * w.root_diagonal[j] ** 2
        dual, dual_unscaled = max(dual, own), max(dual_unscaled, own / w.scale[j])
    rounding = rounding_share * absolute_dot(w.root_diagonal, x, n)
    for j in range(n):
        norm = min(dual, dual_unscaled * w.scale[j])
        size = w.dual_weight[j] + tuning.NORM_SHARE * norm + rounding * w.root_diagonal[j]
        cap = tuning.ROUNDING_CAP * max(norm, w.reduced[j])
        w.dual_weight[j] = 1 / (min(size, cap) + tuning.TINY)
    norm_share = tuning.NORM_SHARE_SINGLE if w.single else tuning.NORM_SHARE
    for i in range(w.size):
        terms = abs(x[i]) if i < n else absolute_dot(w.C + (i - n) * n, x, n)
        norm = min(primal, primal_unscaled * w.row_norm[i] / w.scale[i])
        w.primal_weight[i] = 1 / (terms + norm_share * norm + tuning.TINY)


@kernel
def active_bound(w: Work, i: int) -> float:
    return w.lower[i] if w.side[i] == AT_LOWER else w.upper[i]


@kernel
def evaluate(w: Work) -> float:
    """Measure x and y: set the box duals, the margins and the residuals.

    Returns the part of the residuals that a Newton step on this active set would remove.
    """
    n = w.n
    evaluate_gradient(w)
    extend(w, w.value)
    _weigh(w)
    primal, dual, violation, wrong_sign, removable, total = 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    for i in range(w.size):
        value, side = w.value[i], w.side[i]
        if i < n:
            w.dual[i] = 0.0 if side == INACTIVE else -w.gradient[i]
            dual = max(dual, abs(w.gradient[i] + w.dual[i]) * w.dual_weight[i])
            total += w.gradient[i]
        total += value
        if side == INACTIVE:
            w.margin[i] = min(value - w.lower[i], w.upper[i] - value) * w.primal_weight[i]
            violation = max(violation, -w.margin[i])
            continue
        primal = max(primal, abs(value - active_bound(w, i)) * w.primal_weight[i])
        if w.lower[i] == w.upper[i]:
            w.margin[i] = inf
            continue
        weight = w.dual_weight[i] if i < n else absolute_dot(w.C + (i - n) * n, w.dual_weight, n)
        w.margin[i] = side * w.dual[i] * weight
        wrong_sign = max(wrong_sign, -w.margin[i])
    for j in range(w.free_count):
        removable = max(removable, abs(w.gradient[w.free[j]]) * w.dual_weight[w.free[j]])
    for k in range(w.working_count):
        i = n + w.working[k]
        removable = max(removable, abs(w.value[i] - w.upper[i]) * w.primal_weight[i])
    # Comparisons pass over NaN, so it is looked for in a sum.
    finite = isfinite(total)
    w.equation_residual = max(primal, dual)
    w.primal_residual = max(primal, violation) if finite else inf
    w.dual_residual = max(dual, wrong_sign) if finite else inf
    return removable if finite else inf
