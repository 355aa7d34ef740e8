"""The forms that Q, G and A may take beside a dense tensor."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Diagonal:
    """Q = diag(d), for d (..., n)."""

    d: Tensor


@dataclass(frozen=True, eq=False)
class LowRank:
    """Q = F F' + diag(d), for F (..., n, r) and d (..., n), which must not be negative."""

    F: Tensor
    d: Tensor


class Pattern:
    """Where a matrix has entries: no place twice, and sorted by row and then by column."""

    def __init__(self, shape: Sequence[int], rows: Any, columns: Any) -> None:
        self.shape = (shape[0], shape[1])
        self.rows = torch.as_tensor(rows, dtype=torch.int64, device="cpu")
        self.columns = torch.as_tensor(columns, dtype=torch.int64, device="cpu")

    def places(self) -> Tensor:
        """Each entry's index in the flattened dense matrix."""
        return self.rows * self.shape[1] + self.columns

    @cached_property
    def key(self) -> bytes:
        return self.places().numpy().tobytes()


class Sparse:
    """Matrices with one pattern, and `values` (..., entries) that autograd treats as any tensor.

    It has the attributes of a tensor that code about shapes needs.
    """

    def __init__(self, pattern: Pattern, values: Tensor) -> None:
        self.pattern, self.values = pattern, values
        self.shape = torch.Size((*values.shape[:-1], *pattern.shape))
        self.dtype, self.device, self.is_cpu = values.dtype, values.device, values.is_cpu
        self.ndim = values.ndim + 1

    def detach(self) -> "Sparse":
        return Sparse(self.pattern, self.values.detach())

    def to(self, *arguments: Any) -> "Sparse":
        return Sparse(self.pattern, self.values.to(*arguments))


Matrix = Tensor | Sparse


def values_of(matrix: Any) -> Any:
    """The tensor that holds the numbers of an input in either form; None stays None."""
    return matrix.values if type(matrix) is Sparse else matrix


def diagonal_matrix(d: Tensor) -> Sparse:
    n = d.shape[-1]
    index = torch.arange(n, device="cpu")
    return Sparse(Pattern((n, n), index, index), d)


def from_entries(shape: Sequence[int], rows: Tensor, columns: Tensor, values: Tensor) -> Sparse:
    """From entries in any order, with values (..., entries). Those at one place are added."""
    places, slots = torch.unique(rows * shape[1] + columns, return_inverse=True)
    total = values.new_zeros(*values.shape[:-1], len(places))
    total = total.index_add(-1, slots.to(values.device), values)
    return Sparse(Pattern(shape, places // shape[1], places % shape[1]), total)


def from_torch(matrix: Tensor) -> Sparse:
    """From a COO or CSR tensor. The pattern of a batch is the union of its members'."""
    batch, shape = matrix.shape[:-2], matrix.shape[-2:]
    if matrix.layout is torch.sparse_coo:
        matrix = matrix.coalesce()
        *leading, rows, columns = matrix.indices().cpu()
        member = torch.zeros_like(rows)
        for index, size in zip(leading, batch, strict=True):
            member = member * size + index
    else:
        columns = matrix.col_indices().cpu().long()
        rows = torch.repeat_interleave(matrix.crow_indices().cpu().diff().flatten().long())
        member, rows = rows // max(shape[0], 1), rows % max(shape[0], 1)
        columns = columns.flatten()
    values, places = matrix.values().flatten(), rows * shape[1] + columns
    count = batch.numel()
    if count and len(places) % count == 0:
        each, owners = places.view(count, -1), member.view(count, -1)
        first, own = each[0], torch.arange(count, device="cpu")[:, None]
        if (first.diff() > 0).all() and (each == first).all() and (owners == own).all():
            pattern = Pattern(shape, rows[: len(first)], columns[: len(first)])
            return Sparse(pattern, values.view(*batch, len(first)))
    places, slots = torch.unique(places, return_inverse=True)
    slots = (member * len(places) + slots).to(values.device)
    spread = values.new_zeros(count * len(places)).index_add(0, slots, values)
    pattern = Pattern(shape, places // shape[1], places % shape[1])
    return Sparse(pattern, spread.view(*batch, len(places)))


def as_sparse(matrix: Matrix) -> Sparse:
    """A dense tensor keeps every entry, zeros too, so that each still gets its gradient."""
    if isinstance(matrix, Sparse):
        return matrix
    height, width = matrix.shape[-2:]
    places = torch.arange(height * width, device="cpu")
    return Sparse(Pattern((height, width), places // width, places % width), matrix.flatten(-2))


def as_coo(matrix: Sparse) -> Tensor:
    """A coalesced COO tensor, from a matrix with one batch dimension or none."""
    places = torch.stack([matrix.pattern.rows, matrix.pattern.columns])
    if matrix.ndim == 3:
        members = torch.arange(matrix.shape[0]).repeat_interleave(places.shape[1])
        places = torch.cat([members[None], places.repeat(1, matrix.shape[0])])
    values = matrix.values.flatten()
    return torch.sparse_coo_tensor(
        places, values, matrix.shape, is_coalesced=True, check_invariants=False
    )


def as_dense(matrix: Matrix) -> Tensor:
    if not isinstance(matrix, Sparse):
        return matrix
    values, (height, width) = matrix.values, matrix.pattern.shape
    flat = values.new_zeros(*values.shape[:-1], height * width)
    return flat.index_add(-1, matrix.pattern.places().to(values.device), values).view(matrix.shape)


def multiply(matrix: Matrix, vector: Tensor, transpose: bool = False) -> Tensor:
    """Mv, or M'v, with the batch dimensions broadcast."""
    if not isinstance(matrix, Sparse):
        return (vector.unsqueeze(-2) @ (matrix if transpose else matrix.mT)).squeeze(-2)
    pattern = matrix.pattern
    rows, columns = pattern.rows.to(vector.device), pattern.columns.to(vector.device)
    if transpose:
        rows, columns = columns, rows
    terms = matrix.values * vector.index_select(-1, columns)
    return terms.new_zeros(*terms.shape[:-1], pattern.shape[transpose]).index_add(-1, rows, terms)


def join_blocks(
    grid: Sequence[Sequence[Matrix | None]], heights: Sequence[int], widths: Sequence[int]
) -> Matrix:
    """One matrix from rows of blocks, with None for zeros. It is `Sparse` if any block is."""
    given = [block for row in grid for block in row if block is not None]
    batch = torch.broadcast_shapes(*(block.shape[:-2] for block in given))
    if not any(isinstance(block, Sparse) for block in given):
        zero = values_of(given[0]).new_zeros(())
        strips = [
            [
                values_of(zero if block is None else block).expand(*batch, height, width)
                for block, width in zip(row, widths, strict=True)
            ]
            for row, height in zip(grid, heights, strict=True)
        ]
        return torch.cat([torch.cat(strip, dim=-1) for strip in strips], dim=-2)
    rows, columns, values = [], [], []
    for row, top in zip(grid, accumulate(heights, initial=0), strict=False):
        for block, left in zip(row, accumulate(widths, initial=0), strict=False):
            if block is not None:
                block = as_sparse(block)
                rows.append(block.pattern.rows + top)
                columns.append(block.pattern.columns + left)
                values.append(block.values.expand(*batch, -1))
    sorted_rows, order = torch.sort(torch.cat(rows), stable=True)
    pattern = Pattern((sum(heights), sum(widths)), sorted_rows, torch.cat(columns)[order])
    return Sparse(pattern, torch.cat(values, -1).index_select(-1, order.to(given[0].device)))
