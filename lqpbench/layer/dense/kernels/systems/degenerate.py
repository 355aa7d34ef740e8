"""Factoring the KKT system of a degenerate active set, by keeping a regular part of it.

A dependent row leaves the working rows and keeps its multiplier. A variable along which the
objective is flat leaves the free variables and keeps its value.
"""

from math import sqrt

from lqpbench.layer.dense.kernels.algebra.cholesky import factor_packed
from lqpbench.layer.dense.kernels.algebra.vectors import dot, fill, largest
from lqpbench.layer.dense.kernels.systems.factor import (
    gather_quadratic,
    gather_row,
    gather_schur,
    list_unknowns,
)
from lqpbench.layer.dense.kernels.systems.pool import borrow_pool, empty_pool
from lqpbench.layer.dense.workspace import Work
from lqpbench.layer.engines import tuning
from lqpbench.native.language import kernel
from lqpbench.native.lapack import add_column_products, pivoted_cholesky, pivoted_qr, plain_qr
from lqpbench.native.structs import Doubles, Integers


@kernel
def _keep_pivots(w: Work, indices: Integers, count: int, rank: int) -> int:
    """Keep, in their order, the indices at the first `rank` places of `w.spare_indices`."""
    chosen, kept = w.spare_block, 0
    fill(chosen, 0.0, count)
    for i in range(rank):
        chosen[w.spare_indices[i] - 1] = 1.0
    for i in range(count):
        if chosen[i]:
            indices[kept] = indices[i]
            kept += 1
    return kept


@kernel
def _balance_rows(w: Work, rows: Doubles) -> None:
    """Bring the working rows and their columns to one size, so that no variable's unit
    decides which rows are dependent."""
    n, sizes = w.free_count, w.spare_vector
    for done in range(tuning.BALANCING_PASSES + 1):
        fill(sizes, 0.0, n)
        for i in range(w.working_count):
            row = rows + i * n
            length = sqrt(dot(row, row, n))
            factor = 1 / length if length * tuning.MOST_BALANCING > 1 else 0.0
            for j in range(n):
                row[j] *= factor
                sizes[j] = max(sizes[j], abs(row[j]))
        if done == tuning.BALANCING_PASSES:
            return
        for j in range(n):
            sizes[j] = 1 / sizes[j] if sizes[j] * tuning.MOST_BALANCING > 1 else 0.0
        for i in range(w.working_count):
            row = rows + i * n
            for j in range(n):
                row[j] *= sizes[j]


@kernel
def drop_dependent_rows(w: Work) -> None:
    list_unknowns(w)
    n, count, rank, rows = w.free_count, w.working_count, 0, borrow_pool(w)
    if n and count:
        for i in range(count):
            gather_row(w, rows + i * n, w.working[i], 1.0)
        _balance_rows(w, rows)
        for i in range(count):
            for j in range(n if w.working[i] >= w.m else 0):
                rows[i * n + j] *= tuning.INEQUALITY_LENGTH
        pivoted_qr(rows, count, n, w.spare_indices, w.spare_block, w.spare_block_size)
        while rank < min(n, count) and abs(rows[rank * (n + 1)]) > w.dependent:
            rank += 1
    w.working_count = _keep_pivots(w, w.working, count, rank)


@kernel
def _pin_flat_variables(w: Work) -> None:
    """Keep the free variables on which H is positive definite. H is destroyed."""
    count, H, sums = w.free_count, w.H, w.second_spare
    for i in range(count):
        entry = H[i * (count + 1)]
        w.spare_vector[i], sums[i] = 1 / sqrt(entry) if entry > 0 else 0.0, 0.0
    for i in range(count):
        row, total = H + i * count, 1.0
        for j in range(i, count):
            row[j] *= w.spare_vector[i] * w.spare_vector[j]
        for j in range(i + 1, count):
            total += abs(row[j])
            sums[j] += abs(row[j])
        sums[i] += total
    if count:
        rank = pivoted_cholesky(
            H, count, w.flat * largest(sums, count), w.spare_indices, w.spare_block
        )
        w.free_count = _keep_pivots(w, w.free, count, rank)


@kernel
def _gather_augmented(w: Work) -> None:
    n = w.free_count
    gather_quadratic(w)
    if n and w.working_count and w.augmentation:
        rows = borrow_pool(w)
        for i in range(w.working_count):
            gather_row(w, rows + i * n, w.working[i], sqrt(w.augmentation))
        add_column_products(w.H, n, rows, w.working_count)


@kernel
def _factor_schur(w: Work) -> bool:
    """Forming S squares the rows' condition number, so nearly dependent ones go through QR."""
    n, count, packed = w.free_count, w.working_count, w.S_packed
    empty_pool(w)
    gather_schur(w)
    if factor_packed(w, packed, w.S, count) >= tuning.SAFE_PIVOT:
        return True
    plain_qr(w.pool, count, n, w.spare_block, w.spare_block_size)
    for i in range(count):
        if w.pool[i * (n + 1)] == 0:
            return False
        for j in range(i, count):
            packed[j - i] = w.pool[j * n + i]
        packed[0] = 1 / packed[0]
        packed = packed + (count - i)
    return True


@kernel
def factor_listed(w: Work, safe: float) -> bool:
    """Factor the system of `free`, `working` and `augmentation`, if H's pivots are above `safe`."""
    _gather_augmented(w)
    return factor_packed(w, w.H_packed, w.H, w.free_count) > safe and _factor_schur(w)


@kernel
def factor_augmented(w: Work) -> bool:
    """After `drop_dependent_rows`."""
    top = 0.0
    for j in range(w.free_count):
        top = max(top, w.root_diagonal[w.free[j]] ** 2)
    w.augmentation = top if top > 0 else 1.0
    _gather_augmented(w)
    _pin_flat_variables(w)
    return w.working_count <= w.free_count and factor_listed(w, 0.0)
