"""How far the iterate is from optimal, to steer the finish. `certify.py` has the last word.

Each error is relative to its entry's own terms. While `floor` is 1 the largest entries are added to
those, so that noise in a zero moves no index.
"""

from math import inf, isfinite

from lqpbench.layer.dense.kernels.algebra.vectors import (
    absolute_dot,
    fill,
    largest,
    symmetric_product,
)
from lqpbench.layer.dense.workspace import Work
from lqpbench.layer.engines import tuning
from lqpbench.layer.results.record import AT_LOWER, INACTIVE
from lqpbench.native.language import kernel, primitive


@kernel
def evaluate_gradient(w: Work) -> None:
    """gradient = Qx + p + C'y, with `curvature` and the variables' `terms`."""
    n, gradient, terms = w.n, w.gradient, w.terms
    symmetric_product(w.curvature, w.Q, w.value, n)
    slope, pull = 0.0, 0.0
    for j in range(n):
        gradient[j], terms[j] = w.curvature[j] + w.p[j], abs(w.curvature[j]) + abs(w.p[j])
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
def gradient_terms(w: Work, j: int) -> float:
    """(|Q||x| + |p| + |C'||y|)_j."""
    n, x = w.n, w.value
    total = absolute_dot(w.Q + j * (n + 1), x + j, n - j)
    for i in range(j):
        total += abs(w.Q[i * n + j] * x[i])
    return w.terms[j] - abs(w.curvature[j]) + w.coarseness * total


@kernel
def _evaluate_rows(w: Work) -> None:
    n, x = w.n, w.value
    for i in range(w.rows):
        row, value, terms = w.C + i * n, 0.0, 0.0
        for j in range(n):
            value += row[j] * x[j]
            terms += abs(row[j] * x[j])
        w.value[n + i], w.terms[n + i] = value, terms


@kernel
def _weigh(w: Work) -> None:
    n, x, pull = w.n, w.value, 0.0
    spread = w.coarseness * absolute_dot(w.root_diagonal, x, n)
    for j in range(n):
        own = abs(w.curvature[j]) + abs(w.p[j])
        # A cost that its own bound absorbs is no measure for the other variables.
        pull = max(pull, w.terms[j] if w.side[j] == INACTIVE else w.terms[j] - own)
    length = largest(x, n)
    w.length, w.pull = length, pull
    if w.floor:
        for j in range(n):
            # With Q semidefinite, this bounds |Q||x| without a pass over Q.
            w.dual_weight[j] = 1 / (w.terms[j] + spread * w.root_diagonal[j] + pull + tuning.TINY)
    else:
        length = 0.0
        for j in range(n):
            w.dual_weight[j] = 1 / (gradient_terms(w, j) + tuning.TINY)
    for j in range(n):
        w.primal_weight[j] = 1 / (abs(x[j]) + length + tuning.TINY)
    for i in range(n, w.size):
        w.primal_weight[i] = 1 / (w.terms[i] + length + tuning.TINY)


@primitive
def active_bound(w: Work, i: int) -> float:
    return w.lower[i] if w.side[i] == AT_LOWER else w.upper[i]


@kernel
def evaluate(w: Work) -> float:
    """Measure x and y: set Cx, the box duals, the weights and the margins.

    Returns the largest error that a Newton step on this active set would remove.
    """
    n = w.n
    evaluate_gradient(w)
    _evaluate_rows(w)
    _weigh(w)
    removable, total = 0.0, 0.0
    for i in range(w.size):
        value, side = w.value[i], w.side[i]
        if i < n:
            w.dual[i] = 0.0 if side == INACTIVE else -w.gradient[i]
            total += w.gradient[i]
        total += value
        if side == INACTIVE:
            w.margin[i] = min(value - w.lower[i], w.upper[i] - value) * w.primal_weight[i]
        elif w.lower[i] == w.upper[i]:
            w.margin[i] = inf
        elif i < n:
            w.margin[i] = side * w.dual[i] * w.dual_weight[i]
        else:
            w.margin[i] = w.dual[i] * absolute_dot(w.C + (i - n) * n, w.dual_weight, n)
    for j in range(w.free_count):
        removable = max(removable, abs(w.gradient[w.free[j]]) * w.dual_weight[w.free[j]])
    for k in range(w.working_count):
        i = n + w.working[k]
        removable = max(removable, abs(w.value[i] - w.upper[i]) * w.primal_weight[i])
    # Comparisons pass over NaN, so it is looked for in a sum.
    return removable if isfinite(total) else inf


@kernel
def leaves_some_out(w: Work) -> bool:
    """Whether a dependent row or a flat variable is missing from the factored system."""
    unknowns = 0
    for i in range(w.size):
        unknowns += (w.side[i] == INACTIVE) == (i < w.n)
    return unknowns > w.free_count + w.working_count
