"""Factoring the KKT system of a degenerate active set, by keeping a regular part of it.

A dependent row leaves the working rows and keeps its multiplier. A variable along which the
objective is flat leaves the free variables and keeps its value.
"""

from math import sqrt

from lqpbench.layer import tuning
from lqpbench.layer.dense.kernels.cholesky import factor_packed
from lqpbench.layer.dense.kernels.dense import fill
from lqpbench.layer.dense.kernels.factor import (
    empty_pool,
    gather_quadratic,
    gather_row,
    gather_schur,
    list_unknowns,
)
from lqpbench.layer.dense.workspace import Work
from lqpbench.native.language import kernel
from lqpbench.native.lapack import add_column_products, pivoted_cholesky, pivoted_qr
from lqpbench.native.structs import Doubles, Integers


@kernel
def _keep_pivots(w: Work, indices: Integers, count: int, rank: int) -> int:
    """Keep, in their order, the indices at the first `rank` places of `w.order`."""
    chosen, kept = w.scratch, 0
    fill(chosen, 0.0, count)
    for i in range(rank):
        chosen[w.order[i] - 1] = 1.0
    for i in range(count):
        if chosen[i]:
            indices[kept] = indices[i]
            kept += 1
    return kept


@kernel
def _drop_dependent_rows(w: Work, floor: float) -> None:
    n, count, rank = w.free_count, w.working_count, 0
    if n and count:
        for i in range(count):
            row = w.working[i]
            gather_row(w, w.pool + i * n, row, 1.0 if row < w.m else tuning.INEQUALITY_LENGTH)
        pivoted_qr(w.pool, count, n, w.order, w.scratch, w.scratch_size)
        while rank < min(n, count) and abs(w.pool[rank * (n + 1)]) > floor:
            rank += 1
    w.working_count = _keep_pivots(w, w.working, count, rank)


@kernel
def _keep_full_rank(w: Work, H: Doubles, indices: Integers, count: int, floor: float) -> int:
    """Keep the indices on which H (count, count) is positive definite. H is destroyed."""
    if count == 0:
        return 0
    for i in range(count):
        entry = H[i * (count + 1)]
        w.reduced[i] = 1 / sqrt(entry) if entry > 0 else 0.0
    for i in range(count):
        for j in range(i, count):
            H[i * count + j] *= w.reduced[i] * w.reduced[j]
    return _keep_pivots(w, indices, count, pivoted_cholesky(H, count, floor, w.order, w.scratch))


@kernel
def _gather_augmented(w: Work) -> None:
    n = w.free_count
    gather_quadratic(w)
    if n and w.working_count and w.augmentation:
        for i in range(w.working_count):
            gather_row(w, w.pool + i * n, w.working[i], sqrt(w.augmentation))
        add_column_products(w.H, n, w.pool, w.working_count)


@kernel
def factor_listed(w: Work) -> bool:
    """Factor the system of `free`, `working` and `augmentation` as they stand."""
    _gather_augmented(w)
    if not factor_packed(w, w.H_packed, w.H, w.free_count):
        return False
    empty_pool(w)
    gather_schur(w)
    return factor_packed(w, w.S_packed, w.S, w.working_count) > 0


@kernel
def factor_degenerate(w: Work, dependent: float, flat: float) -> bool:
    list_unknowns(w)
    w.factor_reusable = False
    _drop_dependent_rows(w, dependent)
    top = 0.0
    for j in range(w.free_count):
        top = max(top, w.root_diagonal[w.free[j]] ** 2)
    w.augmentation = top if top > 0 else 1.0
    _gather_augmented(w)
    w.free_count = _keep_full_rank(w, w.H, w.free, w.free_count, flat)
    return w.working_count <= w.free_count and factor_listed(w)
