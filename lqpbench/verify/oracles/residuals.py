"""Judging a claimed solution from the data alone. No result depends on the data's units."""

from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from lqpbench.qp.problem import QP
from lqpbench.verify.oracles.member import Array, Member, Point, largest, members, row_sizes, rows

_TINY = float(np.finfo(np.float64).tiny) ** 0.5


def kkt_residual(qp: QP, z: Tensor, eq_dual: Tensor, ineq_dual: Tensor, box_dual: Tensor) -> Tensor:
    """(...) the worst relative violation of any KKT condition; infinite if a value is NaN."""
    points = zip(*(rows(part, qp) for part in (z, eq_dual, ineq_dual, box_dual)), strict=True)
    pairs = zip(members(qp), points, strict=True)
    return _per_member(qp, (point_residual(member, Point(*point)) for member, point in pairs))


def infeasibility(qp: QP, z: Tensor) -> Tensor:
    """(...) the worst distance to a violated constraint, over the size of z; infinite for NaN."""
    return _per_member(qp, map(_infeasibility, members(qp), rows(z, qp)))


def objective(qp: QP, z: Tensor) -> Tensor:
    """(...) 0.5 z'Qz + p'z in float64."""
    pairs = zip(members(qp), rows(z, qp), strict=True)
    return _per_member(qp, (x @ (member.Q @ x / 2 + member.p) for member, x in pairs))


def point_residual(member: Member, point: Point) -> float:
    """The worst of feasibility, stationarity, the multipliers' signs and complementarity."""
    if not all(np.isfinite(part).all() for part in point):
        return np.inf
    z, eq_dual, ineq_dual, box_dual = point
    pull = member.Q @ z + member.p + member.A.T @ eq_dual + member.G.T @ ineq_dual + box_dual
    pressure = multipliers(member, point)
    return max(
        _infeasibility(member, z),
        largest(pull) / _force(member, point),
        -pressure.min(),
        np.minimum(pressure, slacks(member, z)).max(),
    )


def slacks(member: Member, z: Array) -> Array:
    """(k + 2n) relative distances to the rows of G, the lower bounds and the upper bounds."""
    distances = ((member.h - member.G @ z) / row_sizes(member.G), z - member.lb, member.ub - z)
    with np.errstate(over="ignore"):
        return np.concatenate(distances) / max(member.length(z), _TINY)


def multipliers(member: Member, point: Point) -> Array:
    """(k + 2n) relative multipliers, in the order of `slacks`."""
    lower, upper = (-point.box_dual).clip(min=0), point.box_dual.clip(min=0)
    pressure = np.concatenate((point.ineq_dual * row_sizes(member.G), lower, upper))
    return pressure / _force(member, point)


def _infeasibility(member: Member, z: Array) -> float:
    if not np.isfinite(z).all():
        return np.inf
    missed = largest((member.A @ z - member.b) / row_sizes(member.A))
    return max(missed / max(member.length(z), _TINY), -slacks(member, z).min())


def _force(member: Member, point: Point) -> float:
    """The size of the terms of stationarity. Multipliers, which could be inflated, are left out."""
    curvature = largest(np.abs(member.Q) @ np.abs(point.z))
    shortfall = member.length(point.z) - largest(point.z)
    at_zero = shortfall and shortfall * largest(member.Q)
    return max(curvature, at_zero, largest(member.p)) or 1.0


def _per_member(qp: QP, values: Iterable[float]) -> Tensor:
    return torch.tensor(list(values), dtype=torch.float64).reshape(qp.batch_shape)
