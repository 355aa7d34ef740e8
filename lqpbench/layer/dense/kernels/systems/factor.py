"""Factoring the KKT system of an active set that is regular, as most are."""

from lqpbench.layer.dense.kernels.algebra.cholesky import factor_packed, solve_lower, unpack
from lqpbench.layer.dense.kernels.algebra.vectors import dot
from lqpbench.layer.dense.kernels.systems.by_inverse import factor_by_inverse
from lqpbench.layer.dense.kernels.systems.pool import empty_pool
from lqpbench.layer.dense.workspace import Work
from lqpbench.layer.engines import tuning
from lqpbench.layer.results.record import INACTIVE
from lqpbench.native.language import kernel
from lqpbench.native.lapack import row_products, solve_rows
from lqpbench.native.structs import Doubles

# Up to these counts, plain loops beat the cost of calling BLAS.
_FEW_ROWS = 3
_FEW_VARIABLES = 32


@kernel
def list_unknowns(w: Work) -> bool:
    """Fill `free` and `working` from the sides. True if the free variables are as before."""
    count, same = 0, True
    for j in range(w.n):
        if w.side[j] == INACTIVE:
            same = same and count < w.free_count and w.free[count] == j
            w.free[count] = j
            count += 1
    same = same and count == w.free_count
    w.free_count, count = count, 0
    for i in range(w.rows):
        if w.side[w.n + i] != INACTIVE:
            w.working[count] = i
            count += 1
    w.working_count = count
    return same


@kernel
def gather_quadratic(w: Work) -> None:
    """H = Q on the free variables."""
    count = w.free_count
    for i in range(count):
        target, source = w.H + i * count, w.Q + w.free[i] * w.n
        for j in range(i, count):
            target[j] = source[w.free[j]]


@kernel
def gather_row(w: Work, target: Doubles, row: int, factor: float) -> None:
    source = w.C + row * w.n
    for j in range(w.free_count):
        target[j] = factor * source[w.free[j]]


@kernel
def _extend_pool(w: Work) -> None:
    """Add C U^-1 for each working row that the pool lacks, and its products with the rest."""
    missing = 0
    for i in range(w.working_count):
        missing += w.pool_slot[w.working[i]] < 0
    if w.pool_count + missing > w.pool_capacity:
        empty_pool(w)
    n, first = w.free_count, w.pool_count
    for i in range(w.working_count):
        row = w.working[i]
        if w.pool_slot[row] < 0:
            w.pool_slot[row] = w.pool_count
            gather_row(w, w.pool + w.pool_count * n, row, 1.0)
            w.pool_count += 1
    end = w.pool_count
    if end - first > _FEW_ROWS and n > _FEW_VARIABLES:
        unpack(w.H, w.H_packed, n)
        solve_rows(w.H, n, w.pool + first * n, end - first)
        row_products(w.pool, n, first, end, w.pool_products, w.pool_capacity)
        return
    for i in range(first, end):
        solve_lower(w.H_packed, w.pool + i * n, n)
        for j in range(i + 1):
            w.pool_products[i * w.pool_capacity + j] = dot(w.pool + i * n, w.pool + j * n, n)


@kernel
def gather_schur(w: Work) -> None:
    """S = C H^-1 C' on the working rows, which must not outnumber the free variables."""
    _extend_pool(w)
    count = w.working_count
    for i in range(count):
        one = w.pool_slot[w.working[i]]
        for j in range(i, count):
            other = w.pool_slot[w.working[j]]
            w.S[i * count + j] = w.pool_products[
                max(one, other) * w.pool_capacity + min(one, other)
            ]


@kernel
def factor_regular(w: Work) -> bool:
    """False if Q is near singular on the free variables, or the working rows near dependent."""
    if not list_unknowns(w):
        w.factor_reusable = False
    if w.working_count > w.free_count:
        return False
    w.augmentation, safe = 0.0, tuning.SAFE_PIVOT_SINGLE if w.single else tuning.SAFE_PIVOT
    if not w.factor_reusable:
        # With nothing held, Q's own factor serves every member.
        if w.free_count < w.n and w.matrices_loaded and factor_by_inverse(w, safe):
            return True
        gather_quadratic(w)
        if factor_packed(w, w.H_packed, w.H, w.free_count) < safe:
            return False
        w.factor_reusable = True
        empty_pool(w)
    gather_schur(w)
    return factor_packed(w, w.S_packed, w.S, w.working_count) >= safe
