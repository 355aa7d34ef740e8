"""A slice of the batch as stacked float64 tensors, and the checks that its data must pass.

Matrices are never scaled. `scale` enters through penalties and norms instead, which is the same
arithmetic without the passes over Q.
"""

from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from lqpbench.layer import tuning
from lqpbench.layer.batched.algebra import cholesky, diagonal, largest, times
from lqpbench.layer.batched.implicit import stack_rows, symmetric_part
from lqpbench.qp.problem import QP
from lqpbench.qp.status import Status

_Group = TypeVar("_Group", bound=tuple)


class Members(NamedTuple):
    """Problems with lower <= Kz <= upper, where K = [I; C] has `size` rows.

    Attributes:
        Q: (batch or 1, n, n) symmetric.
        C: (batch or 1, rows, n).
        p: (batch, n).
        soft_p: (batch, n) p for the splitting methods, with overwhelming costs cut down.
        lower, upper: (batch, size).
        scale: (batch, size) the natural unit of each row of Kz.
        row_norm: (batch, size) the length of each row of K.
        single: (1,) whether the data came as float32.
        roundness: (batch or 1, 1) the geometric mean of the eigenvalues of Q with a unit diagonal.
        reach: (batch, 1) the largest bound that is meant as a number, in natural units.
    """

    Q: Tensor
    C: Tensor
    p: Tensor
    soft_p: Tensor
    lower: Tensor
    upper: Tensor
    scale: Tensor
    row_norm: Tensor
    single: Tensor
    roundness: Tensor
    reach: Tensor

    @property
    def n(self) -> int:
        return self.p.shape[-1]

    def extend(self, z: Tensor) -> Tensor:
        """Kz."""
        return torch.cat([z, times(z, self.C.mT)], dim=-1)

    def fold(self, vector: Tensor) -> Tensor:
        """K'vector."""
        return vector[:, : self.n] + times(vector[:, self.n :], self.C)

    def project(self, vector: Tensor) -> Tensor:
        return vector.clamp(self.lower, self.upper)


def take(group: _Group, mask: Tensor) -> _Group:
    """The masked members of a named tuple of tensors. Shared tensors stay shared."""
    if mask.all():
        return group
    return type(group)(*(t[mask] if len(t) == len(mask) else t for t in group))


def load(flat: QP, count: int, ridge: float, check_convexity: bool) -> tuple[Members, Tensor]:
    """The members, and the status that each one's data decide: MAX_ITER if it is still open."""
    n = flat.n
    Q, C, p = symmetric_part(flat.Q, ridge), stack_rows(flat), flat.p.double().expand(count, n)

    def stacked(parts: tuple[Tensor | None, ...], infinity: float) -> Tensor:
        blocks = [
            p.new_full((count, size), infinity) if part is None else part.double().expand(count, -1)
            for part, size in zip(parts, (n, flat.m, flat.k), strict=True)
        ]
        return torch.cat(blocks, dim=-1)

    lower = stacked((flat.lb, flat.b, None), -torch.inf)
    upper = stacked((flat.ub, flat.b, flat.h), torch.inf)
    row_norm = torch.cat([torch.ones_like(p), C.norm(dim=-1).expand(count, -1)], dim=-1)
    total = Q.sum((-2, -1)) + p.sum(-1) + row_norm.sum(-1) + upper[:, n : n + flat.m].sum(-1)
    invalid = ~total.isfinite() | lower.isnan().any(-1) | upper.isnan().any(-1)

    sizes = torch.stack([lower, upper]).abs()
    noise = tuning.NEGLIGIBLE_BOUND * _largest_number(sizes[..., n:], 1)
    empty = row_norm == 0
    impossible = (lower > upper) | lower.isposinf() | upper.isneginf()
    impossible |= empty & ((lower > noise) | (upper < -noise))
    lower = torch.where(empty & (lower > -torch.inf), 0, lower)
    upper = torch.where(empty & ((lower == 0) | (upper < 0)), 0, upper)

    status = torch.where(impossible.any(-1), Status.INFEASIBLE, Status.MAX_ITER)
    single = flat.Q.dtype is torch.float32
    roundness = p.new_full((1, 1), tuning.ASSUMED_ROUNDNESS)
    if check_convexity:
        floor = tuning.CONVEXITY_FLOOR_SINGLE if single else tuning.CONVEXITY_FLOOR
        convex, roundness = _test_convexity(Q, floor)
        status = torch.where(convex, status, Status.NONCONVEX)
    scale = _equilibrate(Q, C).expand(count, -1)
    reach = _largest_number(sizes / scale, row_norm / scale)
    flag = p.new_full((1,), single, dtype=torch.bool)
    members = Members(Q, C, p, p, lower, upper, scale, row_norm, flag, roundness, reach)
    return members, torch.where(invalid, Status.INVALID, status)


def _largest_number(sizes: Tensor, unit: Tensor | int) -> Tensor:
    return largest(torch.where(sizes < tuning.PRACTICALLY_INFINITE * unit, sizes, 0).amax(dim=0))


def _equilibrate(Q: Tensor, C: Tensor) -> Tensor:
    """Ruiz's iteration on Q's diagonal and C."""
    curvature, entries = diagonal(Q).clamp(min=0), C.abs()
    columns = Q.new_ones(max(len(Q), len(C)), Q.shape[-1])
    for _ in range(tuning.EQUILIBRATION_PASSES):
        sizes = curvature * columns**2
        sizes = sizes / (largest(sizes) + tuning.TINY)
        if C.shape[-2]:
            scaled = entries * columns.unsqueeze(-2)
            sizes = sizes.maximum((scaled / (largest(scaled) + tuning.TINY)).amax(dim=-2))
        columns = torch.where(sizes > 0, columns * sizes.rsqrt(), columns)
    lengths = times(columns**2, (C**2).mT).sqrt()
    return torch.cat([columns, torch.where(lengths > 0, lengths, 1)], dim=-1)


def _test_convexity(Q: Tensor, floor: float) -> tuple[Tensor, Tensor]:
    """Try the smallest margin in float32 first. Also returns the roundness."""
    entries = diagonal(Q)
    top = entries.amax(dim=-1, keepdim=True).clamp(min=0)
    squares = torch.where(entries > 0, entries, torch.where(top > 0, top, 1))
    inverse = squares.rsqrt()
    unit = (Q * inverse.unsqueeze(-1)).mul_(inverse.unsqueeze(-2))
    # The last term lets Q = 0 pass.
    margin, base = tuning.CONVEXITY_MARGIN * diagonal(unit).abs(), floor * top / squares + 1e-30
    single = unit.float()
    diagonal(single).add_(margin + base)
    factor, pivot = cholesky(single)
    convex, roots = pivot > 0, diagonal(factor).double()
    if not convex.all():
        unit = unit[~convex]
        diagonal(unit).add_(margin[~convex] * _largest_eigenvalue(unit) + base[~convex])
        factor, pivot = cholesky(unit)
        roots[~convex] = diagonal(factor)
        convex = convex.masked_scatter(~convex, pivot > 0)
    pivots = roots.square().clamp(tuning.CONVEXITY_MARGIN, 1)
    return convex, pivots.log().mean(dim=-1, keepdim=True).exp()


def _largest_eigenvalue(unit: Tensor) -> Tensor:
    """An estimate from below, within the range that a unit diagonal allows."""
    n = unit.shape[-1]
    vector = torch.linspace(1, 2, n, dtype=unit.dtype, device=unit.device).expand(len(unit), n)
    for _ in range(tuning.POWER_STEPS):
        vector = times(vector / (vector.norm(dim=-1, keepdim=True) + tuning.TINY), unit)
    return vector.norm(dim=-1, keepdim=True).clamp(1, n)
