"""Anderson acceleration (type II) of ADMM's fixed point, with a safeguard."""

from math import inf

from lqpbench.layer.dense.kernels.algebra.cholesky import factor_packed, solve_packed
from lqpbench.layer.dense.kernels.algebra.vectors import add_multiple, copy, dot
from lqpbench.layer.dense.workspace import Work
from lqpbench.layer.engines import tuning
from lqpbench.native.language import kernel
from lqpbench.native.structs import Doubles

_MEMORY = tuning.ANDERSON_MEMORY


@kernel
def forget(w: Work) -> None:
    w.history, w.history_norm = 0, inf


@kernel
def _extrapolate(w: Work, v: Doubles, residual: Doubles, count: int, newest: int) -> None:
    """Subtract the mix of past changes that best cancels the residual."""
    size = w.size
    residual_changes, point_changes = w.anderson + 2 * size, w.anderson + (2 + _MEMORY) * size
    products = w.anderson + (2 + 2 * _MEMORY) * size
    system, packed = w.spare_block, w.spare_block + _MEMORY**2
    weights, trace = packed + _MEMORY**2, tuning.TINY
    for i in range(count):
        product = dot(residual_changes + i * size, residual_changes + newest * size, size)
        products[i * _MEMORY + newest] = products[newest * _MEMORY + i] = product
        weights[i] = dot(residual_changes + i * size, residual, size)
        trace += products[i * (_MEMORY + 1)]
    # Without this term, iterates that drift at a steady pace would be flung far away.
    trace += dot(residual, residual, size)
    for i in range(count):
        copy(system + i * count, products + i * _MEMORY, count)
        system[i * (count + 1)] += tuning.ANDERSON_REGULARISATION * trace
    if factor_packed(w, packed, system, count) > 0:
        solve_packed(packed, weights, count)
        for i in range(count):
            add_multiple(v, -weights[i], point_changes + i * size, size)


@kernel
def advance(w: Work, v: Doubles, residual: Doubles) -> None:
    """Replace v with the next point, given its plain update v + residual, which is destroyed."""
    size, last_residual, last_point = w.size, w.anderson, w.anderson + w.size
    for i in range(size):
        v[i] += residual[i]
        # ADMM is non-expansive in this norm.
        residual[i] *= w.root_penalty[i]
    norm = dot(residual, residual, size)
    if w.history > 1 and not norm <= w.history_norm:
        copy(v, last_point, size)
        forget(w)
        return
    slot = (w.history - 1) % _MEMORY
    residual_change = w.anderson + (2 + slot) * size
    point_change = residual_change + _MEMORY * size
    if w.history:
        for i in range(size):
            residual_change[i] = residual[i] - last_residual[i]
            point_change[i] = v[i] - last_point[i]
    copy(last_residual, residual, size)
    copy(last_point, v, size)
    if w.history:
        _extrapolate(w, v, residual, min(w.history, _MEMORY), slot)
    w.history, w.history_norm = w.history + 1, norm
