"""The KKT system of an active set, solved with M, the inverse of a shared Q.

With K the rows of the held variables and the working rows, only T = K M K' is factored, which is
the smaller matrix when most variables are free. M is in the caller's units.
"""

from lqpbench.layer.dense import costs
from lqpbench.layer.dense.kernels.algebra.cholesky import factor_packed, solve_packed
from lqpbench.layer.dense.kernels.algebra.vectors import (
    add_multiple,
    dot,
    fill,
    largest,
    symmetric_product,
)
from lqpbench.layer.dense.kernels.systems.pool import borrow_pool
from lqpbench.layer.dense.workspace import Work
from lqpbench.native.language import doubles_at, kernel, primitive
from lqpbench.native.structs import Doubles

_saving = primitive(costs.saving_by_inverse)


@kernel
def _multiply(w: Work, out: Doubles, x: Doubles) -> None:
    """out = Mx, in scaled units."""
    for j in range(w.n):
        w.spare_vector[j] = x[j] / w.scale[j]
    symmetric_product(out, doubles_at(w.inverse), w.spare_vector, w.n)
    for j in range(w.n):
        out[j] /= w.scale[j]


@kernel
def _multiply_row(w: Work, out: Doubles, row: int) -> None:
    if row < w.m and w.inverse_rows:
        known = doubles_at(w.inverse_rows) + row * w.n
        for j in range(w.n):
            out[j] = known[j] / (w.scale[j] * w.scale[w.n + row])
    else:
        _multiply(w, out, w.C + row * w.n)


@kernel
def _list_held(w: Work) -> None:
    count, passed = 0, 0
    for j in range(w.n):
        if passed < w.free_count and w.free[passed] == j:
            passed += 1
        else:
            w.held[count] = j
            count += 1


@kernel
def factor_by_inverse(w: Work, safe: float) -> bool:
    """Factor T into H_packed, if there is an inverse and that pays. The pool gets the rows of CM.

    T's held rows stay in the caller's units.
    """
    n, rows, held = w.n, w.working_count, w.n - w.free_count
    if not w.inverse or rows > w.free_count or _saving(n, w.free_count, rows) <= 0:
        return False
    _list_held(w)
    count, products = held + rows, borrow_pool(w)
    for k in range(rows):
        product = products + k * n
        _multiply_row(w, product, w.working[k])
        for i in range(held):
            w.H[i * count + held + k] = product[w.held[i]] * w.scale[w.held[i]]
        for i in range(k + 1):
            w.H[(held + i) * count + held + k] = dot(w.C + w.working[i] * n, product, n)
    for i in range(held):
        target, source = w.H + i * count, doubles_at(w.inverse) + w.held[i] * n
        for j in range(i, held):
            target[j] = source[w.held[j]]
    regular = factor_packed(w, w.H_packed, w.H, count) >= safe
    w.by_inverse = regular
    return regular


@kernel
def solve_by_inverse(w: Work) -> float:
    """Set `step` and `dual_step`, and return the size of the step without any constraint."""
    n, rows, held = w.n, w.working_count, w.n - w.free_count
    pull, duals, M = w.spare_block, w.spare_block + n, doubles_at(w.inverse)
    fill(pull, 0.0, n)
    for j in range(w.free_count):
        pull[w.free[j]] = -w.gradient[w.free[j]]
    _multiply(w, w.step, pull)
    unconstrained = largest(w.step, n)
    for i in range(held):
        duals[i] = w.step[w.held[i]] * w.scale[w.held[i]]
    for k in range(rows):
        duals[held + k] = w.row_excess[k] + dot(w.C + w.working[k] * n, w.step, n)
    solve_packed(w.H_packed, duals, held + rows)
    fill(pull, 0.0, n)
    for i in range(held):
        add_multiple(pull, duals[i], M + w.held[i] * n, n)
    for j in range(n):
        w.step[j] -= pull[j] / w.scale[j]
    for k in range(rows):
        w.dual_step[k] = duals[held + k]
        add_multiple(w.step, -duals[held + k], borrow_pool(w) + k * n, n)
    for i in range(held):
        w.step[w.held[i]] = 0.0
    return unconstrained
