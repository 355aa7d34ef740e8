"""Solving the backward passes' linear systems, which are singular at a degenerate solution."""

import torch
from torch import Tensor

# After torch.set_num_threads(), MKL's batched LU breaks on matrices from about 150 rows.
_LARGEST_BATCHED_LU = 128
_GROUP_ENTRIES = 2**22


def groups(count: int, size: int) -> list[slice]:
    """Split a batch so that the size x size systems of a group take little memory."""
    step = max(1, _GROUP_ENTRIES // size**2)
    return [slice(start, start + step) for start in range(0, max(count, 1), step)]


def solve(M: Tensor, head: Tensor) -> Tensor:
    """Solve M d = (head, 0), by least squares where M is singular. M is overwritten."""
    size = M.shape[-1]
    rhs = torch.nn.functional.pad(head, (0, size - head.shape[1]))[..., None]
    # With rows and columns of one scale, a tiny pivot means singular and not just badly scaled.
    columns = _equilibrate(M, dim=1)
    rhs = rhs / _equilibrate(M, dim=2)
    parts = M.split(1) if size > _LARGEST_BATCHED_LU and len(M) else [M]
    factors = [torch.linalg.lu_factor_ex(part)[:2] for part in parts]
    LU, pivots = (torch.cat(pieces) for pieces in zip(*factors, strict=True))
    d = torch.linalg.lu_solve(LU, pivots, rhs)
    least_pivot = LU.diagonal(dim1=1, dim2=2).abs().amin(1)
    singular = least_pivot < 10 * size * torch.finfo(M.dtype).eps
    if singular.any():
        d[singular] = torch.linalg.pinv(M[singular]) @ rhs[singular]
    return d[..., 0] / columns[:, 0]


def _equilibrate(M: Tensor, dim: int) -> Tensor:
    largest = M.abs().amax(dim, keepdim=True)
    largest = largest.where(largest > 0, 1)
    M /= largest
    return largest
