"""Solving the KKT system of an active set, from its two factors.

With H = Q + a C'C on the free variables and S = C H^-1 C' on the working rows, where a is the
augmentation, both the finish and the backward pass need only triangular solves.
"""

from lqpbench.layer.dense.kernels.algebra.cholesky import solve_packed
from lqpbench.layer.dense.kernels.algebra.vectors import add_multiple, copy, dot, fill, largest
from lqpbench.layer.dense.kernels.systems.by_inverse import solve_by_inverse
from lqpbench.layer.dense.workspace import Work
from lqpbench.native.language import kernel
from lqpbench.native.structs import Doubles


@kernel
def _descend(w: Work, H: Doubles, row_weights: Doubles) -> None:
    """step = -H^-1 (gradient + C' row_weights) on the free variables, and 0 on the rest."""
    n = w.n
    copy(w.step, w.gradient, n)
    for i in range(w.working_count):
        if row_weights[i] != 0:
            add_multiple(w.step, row_weights[i], w.C + w.working[i] * n, n)
    for j in range(w.free_count):
        w.spare_vector[j] = -w.step[w.free[j]]
    solve_packed(H, w.spare_vector, w.free_count)
    fill(w.step, 0.0, n)
    for j in range(w.free_count):
        w.step[w.free[j]] = w.spare_vector[j]


@kernel
def solve_step(w: Work, H: Doubles, S: Doubles) -> float:
    """Set the `step` and the working rows' `dual_step` that cancel `gradient` and `row_excess`.

    Returns the size that the step would have had without the working rows.
    """
    n, count, weights = w.n, w.working_count, w.spare_block
    if w.by_inverse:
        return solve_by_inverse(w)
    for i in range(count):
        weights[i] = w.augmentation * w.row_excess[i]
    _descend(w, H, weights)
    unconstrained = largest(w.step, n)
    if count:
        for i in range(count):
            w.dual_step[i] = w.row_excess[i] + dot(w.C + w.working[i] * n, w.step, n)
        solve_packed(S, w.dual_step, count)
        add_multiple(weights, 1.0, w.dual_step, count)
        _descend(w, H, weights)
    return unconstrained


@kernel
def newton_step(w: Work, H: Doubles, S: Doubles) -> float:
    """Move x and the working duals by `solve_step`, and return what it does."""
    unconstrained = solve_step(w, H, S)
    for i in range(w.working_count):
        w.dual[w.n + w.working[i]] += w.dual_step[i]
    add_multiple(w.value, 1.0, w.step, w.n)
    return unconstrained
