"""Batched linear algebra. A matrix has the batch's leading size, or 1 if it is shared."""

import torch
from torch import Tensor


def times(vectors: Tensor, matrix: Tensor) -> Tensor:
    """v'M for each member. On the CPU this is several times faster than Mv."""
    if matrix.shape[0] == 1:
        return vectors @ matrix[0]
    return (vectors.unsqueeze(-2) @ matrix).squeeze(-2)


def largest(vectors: Tensor) -> Tensor:
    """(batch, 1) the largest magnitude in each vector, or 0 if they are empty."""
    if vectors.shape[-1] == 0:
        return vectors.new_zeros(*vectors.shape[:-1], 1)
    return vectors.abs().amax(dim=-1, keepdim=True)


def inner(left: Tensor, right: Tensor | int) -> Tensor:
    """(batch, 1) the dot products."""
    return (left * right).sum(dim=-1, keepdim=True)


def diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1)


def cholesky(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """L with LL' = the symmetric matrix, and (batch,) its smallest pivot as a share of the
    diagonal: 0 where it is not positive definite."""
    # The transpose is laid out as LAPACK wants it.
    factor, info = torch.linalg.cholesky_ex(matrix.mT)
    weakest = 1 / largest(diagonal(matrix.detach()) / diagonal(factor.detach()) ** 2).clamp(min=1)
    return factor, torch.where(info == 0, weakest.squeeze(-1).nan_to_num(0), 0)


def cholesky_solve(factor: Tensor, vectors: Tensor) -> Tensor:
    """(LL')^-1 v. `torch.cholesky_solve` would copy the factors on every call."""
    shared = factor.shape[0] == 1
    columns = vectors.mT.unsqueeze(0) if shared else vectors.unsqueeze(-1)
    half = torch.linalg.solve_triangular(factor, columns, upper=False)
    solved = torch.linalg.solve_triangular(factor.mT, half, upper=True)
    return solved[0].mT if shared else solved.squeeze(-1)


def independent_rows(rows: Tensor, floor: Tensor) -> Tensor:
    """Mark the rows that Gram-Schmidt, longest first, finds more than `floor` from the rest."""
    chosen = torch.zeros_like(rows[..., 0], dtype=torch.bool)
    for _ in range(min(rows.shape[-2:])):
        length, best = torch.linalg.vector_norm(rows, dim=-1).max(dim=-1, keepdim=True)
        taken = length > floor
        if not taken.any():
            break
        chosen |= torch.zeros_like(chosen).scatter(-1, best, taken)
        unit = rows.take_along_dim(best.unsqueeze(-1), dim=-2)
        unit = unit * torch.where(taken, 1 / length, 0).unsqueeze(-1)
        rows = torch.baddbmm(rows, rows @ unit.mT, unit, alpha=-1)
    return chosen


def positive_pivots(matrix: Tensor, floor: Tensor) -> Tensor:
    """Mark the indices that pivoted Cholesky takes before the pivot, at a unit diagonal and over
    the largest row sum, falls to `floor`."""
    entries = diagonal(matrix)
    inverse = torch.where(entries > 0, entries.rsqrt(), 0)
    matrix = matrix * inverse.unsqueeze(-1) * inverse.unsqueeze(-2)
    floor = floor * largest(matrix.abs().sum(dim=-1))
    remaining, factor = diagonal(matrix).clone(), torch.zeros_like(matrix)
    chosen = torch.zeros_like(remaining, dtype=torch.bool)
    for step in range(matrix.shape[-1]):
        pivot, best = remaining.masked_fill(chosen, 0).max(dim=-1, keepdim=True)
        taken = pivot > floor
        if not taken.any():
            break
        chosen |= torch.zeros_like(chosen).scatter(-1, best, taken)
        index, done = best.unsqueeze(-1), factor[:, :step]
        row = matrix.take_along_dim(index, dim=-2) - done.take_along_dim(index, dim=-1).mT @ done
        factor[:, step] = row.squeeze(-2) * torch.where(taken, pivot.rsqrt(), 0)
        remaining -= factor[:, step] ** 2
    return chosen
