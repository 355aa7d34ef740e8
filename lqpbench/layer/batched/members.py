"""A slice of the batch as stacked float64 tensors, and the checks that its data must pass.

Matrices are never scaled. `scale` enters through penalties and norms instead, which is the same
arithmetic without the passes over Q.
"""

from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from lqpbench.layer import certificate
from lqpbench.layer.batched.algebra import cholesky, diagonal, largest, times
from lqpbench.layer.batched.implicit import stack_rows, symmetric_part
from lqpbench.layer.batched.scaling import equilibrate
from lqpbench.layer.engines import tuning
from lqpbench.qp.problem import QP
from lqpbench.qp.settings import Settings
from lqpbench.qp.status import Status

_Group = TypeVar("_Group", bound=tuple)
_row_residual: Any = certificate.row_residual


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
        typical_limit: (batch, 1) the geometric mean of such bounds, or 0.
        crossing: (batch,) by how much the bounds crossed.
        conflict_tol: (1,) as in `Settings`.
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
    typical_limit: Tensor
    crossing: Tensor
    conflict_tol: Tensor

    @property
    def roots(self) -> Tensor:
        """Of Q's diagonal."""
        return diagonal(self.Q).clamp(min=0).sqrt()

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
    index, count = mask.nonzero()[:, 0], len(mask)
    return type(group)(*(t.index_select(0, index) if t.shape[0] == count else t for t in group))


def load(flat: QP, count: int, settings: Settings) -> tuple[Members, Tensor]:
    """The members, and the status that each one's data decide: MAX_ITER if it is still open."""
    n, ridge = flat.n, settings.ridge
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
    noise = certificate.ROUNDING * _largest_number(sizes[..., n:], 1)
    empty = row_norm == 0
    conflict_tol = p.new_full((1,), settings.conflict_tolerance(flat.Q.dtype))
    crossing = torch.where(lower > upper, _row_residual(lower - upper, lower, upper, 0), 0)
    impossible = (crossing > conflict_tol) | lower.isposinf() | upper.isneginf()
    impossible |= empty & ((lower > noise) | (upper < -noise))
    lower = torch.where(empty & (lower > -torch.inf), 0, lower)
    upper = torch.where(empty & ((lower == 0) | (upper < 0)), 0, upper).maximum(lower)

    status = torch.where(impossible.any(-1), Status.INFEASIBLE, Status.MAX_ITER)
    single = flat.Q.dtype is torch.float32
    roundness = p.new_full((1, 1), tuning.ASSUMED_ROUNDNESS)
    if settings.check_convexity:
        convex, roundness = _test_convexity(Q)
        if not convex.all():
            Q = torch.where(convex[:, None, None], Q, without_noise_rows(Q, single))
            convex, roundness = _test_convexity(Q)
        status = torch.where(convex, status, Status.NONCONVEX)
    scale = equilibrate(diagonal(Q).clamp(min=0).sqrt(), C, p, lower, upper).expand(count, -1)
    reach = _largest_number(sizes / scale, row_norm / scale)
    counted = (sizes / scale > tuning.NEGLIGIBLE_BOUND * reach) & (sizes / scale <= reach)
    typical = torch.where(counted, sizes / scale, torch.nan).log().nanmean((0, 2)).exp()
    flag = p.new_full((1,), single, dtype=torch.bool)
    rest = (
        flag,
        roundness,
        reach,
        typical.nan_to_num(0)[:, None],
        crossing.amax(dim=-1),
        conflict_tol,
    )
    members = Members(Q, C, p, p, lower, upper, scale, row_norm, *rest)
    return members, torch.where(invalid, Status.INVALID, status)


def _largest_number(sizes: Tensor, unit: Tensor | int) -> Tensor:
    return largest(torch.where(sizes < tuning.PRACTICALLY_INFINITE * unit, sizes, 0).amax(dim=0))


def without_noise_rows(Q: Tensor, single: bool) -> Tensor:
    """With zeros for each row and column that is rounding beside the largest entry."""
    noise = (tuning.NOISE_ROW_SINGLE if single else tuning.NOISE_ROW) * largest(diagonal(Q))
    kept = largest(Q) > noise.unsqueeze(-1)
    return torch.where(kept & kept.mT, Q, 0)


def _test_convexity(Q: Tensor) -> tuple[Tensor, Tensor]:
    """Try the smallest margin in float32 first. Also returns the roundness."""
    entries = diagonal(Q)
    top = entries.amax(dim=-1, keepdim=True).clamp(min=0)
    squares = torch.where(entries > 0, entries, torch.where(top > 0, top, 1))
    inverse = squares.rsqrt()
    unit = (Q * inverse.unsqueeze(-1)).mul_(inverse.unsqueeze(-2))
    # The last term lets a row of zeros pass.
    margin, base = tuning.CONVEXITY_MARGIN * diagonal(unit).abs(), 1e-30
    single = unit.float()
    diagonal(single).add_(margin + base)
    factor, pivot = cholesky(single)
    convex, roots = pivot > 0, diagonal(factor).double()
    if not convex.all():
        unit = unit[~convex]
        diagonal(unit).add_(margin[~convex] * _largest_eigenvalue(unit) + base)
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
