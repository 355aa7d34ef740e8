"""Judging a claimed solution from the data alone, entry by entry, so that units do not matter."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lqpbench.qp.problem import QP
from lqpbench.verify.oracles.member import Array, Member, Point, largest, members, rows, sums
from lqpbench.verify.oracles.scales import Scales, scales_at

_EPS = float(np.finfo(np.float64).eps)
# Terms that cancel are forgiven this many roundings of their sum.
_ROUNDINGS = 4
# A variable that weighs nothing is held to this share of the objective's largest term.
_LEAST_FORCE = 1e-6


class Residuals(NamedTuple):
    """The KKT conditions at a point. Each entry is relative to its own size.

    Attributes:
        slack, pressure: each constraint's room (negative if it is broken) and multiplier.
        force: the size of the terms in each entry of Qz + p + C'y.
        primal: the worst violation of a constraint.
        dual: the worst of stationarity, the multipliers' signs and complementarity.
    """

    scales: Scales
    slack: Array
    pressure: Array
    force: Array
    primal: float
    dual: float

    @property
    def worst(self) -> float:
        return max(self.primal, self.dual)


def kkt_residual(qp: QP, z: Tensor, eq_dual: Tensor, ineq_dual: Tensor, box_dual: Tensor) -> Tensor:
    """(...) the worst relative violation of any KKT condition; infinite if a value is NaN."""
    points = zip(*(rows(part, qp) for part in (z, eq_dual, ineq_dual, box_dual)), strict=True)
    pairs = zip(members(qp), points, strict=True)
    return per_member(qp, (residuals(one, Point.of(*point), one.eps).worst for one, point in pairs))


def infeasibility(qp: QP, z: Tensor) -> Tensor:
    """(...) the worst violation of a constraint, over that constraint's size; infinite for NaN."""
    pairs = zip(members(qp), rows(z, qp), strict=True)
    return per_member(qp, (violations(member, x).max() for member, x in pairs))


def objective(qp: QP, z: Tensor) -> Tensor:
    """(...) 0.5 z'Qz + p'z in float64."""
    pairs = zip(members(qp), rows(z, qp), strict=True)
    return per_member(qp, (x @ (member.Q @ x / 2 + member.p) for member, x in pairs))


def per_member(qp: QP, values: Iterable[float]) -> Tensor:
    with np.errstate(all="ignore"):
        found = torch.tensor(list(values), dtype=torch.float64)
    return found.reshape(qp.batch_shape)


def residuals(member: Member, point: Point, eps: float = _EPS) -> Residuals:
    """`eps` is the precision that the point was rounded to."""
    z, y = point
    with np.errstate(all="ignore"):
        scales = scales_at(member, z)
        slack = slacks(member, z, scales, eps)
        curving, pushing = member.Q @ z, member.combine(y)
        own = np.maximum(np.abs(curving), np.abs(member.p))
        force = np.maximum(own, _LEAST_FORCE * largest(own * z) / scales.variables)
        row, column, values = member.C
        terms = abs(member.Q) @ np.abs(z) + sums(column, np.abs(values * y[row]), len(z))
        if member.p.any():
            force = np.where(force > 0, force, _LEAST_FORCE * _typical(own, scales))
            excused = _rounding(terms, force, eps)
        else:
            # Nothing can run away, and at a minimum of zero all the terms cancel.
            force = np.maximum(force, _LEAST_FORCE * _typical(terms, scales))
            excused = _ROUNDINGS * eps * terms
        pull = (np.abs(curving + member.p + pushing) - excused) / force
        pressure = y * member.largest_terms(1 / force)
        wrong = np.maximum(-pressure, np.minimum(pressure, slack))[len(member.b) :]
        primal, dual = _broken(member, slack).max(), np.max((pull.max(), wrong.max(), 0.0))
    return Residuals(scales, slack, pressure, force, primal, np.inf if np.isnan(dual) else dual)


def objective_gap(member: Member, point: Point, found: Residuals) -> float:
    """By what share the optimal value could differ, if no variable moved by more than its size."""
    z, y = point
    y = np.where(member.is_equality, y, np.maximum(y, 0))
    curving, room = member.Q @ z, member.limits - member.apply(z)
    gap = np.abs(curving + member.p + member.combine(y)) @ found.scales.variables
    gap += np.abs(y * room)[y != 0].sum()
    return float(gap / max(abs(z @ curving) / 2, abs(z @ member.p)))


def slacks(
    member: Member, z: Array, scales: Scales, eps: float, near: Array | None = None
) -> Array:
    """Each constraint's relative room, less what rounding explains at `near`, a true solution."""
    row, column, values = member.C
    terms = sums(row, np.abs(values * (z if near is None else near)[column]), len(member.limits))
    excused = _rounding(terms, scales.constraints if near is None else np.inf, eps)
    room = member.limits - member.apply(z)
    return np.sign(room) * np.maximum(np.abs(room) - excused, 0) / scales.constraints


def violations(member: Member, z: Array, solution: Array | None = None) -> Array:
    """How far `z` breaks each constraint. Sizes come from the `solution`, if it is known."""
    with np.errstate(all="ignore"):
        scales = scales_at(member, z if solution is None else solution, solution is not None)
        return _broken(member, slacks(member, z, scales, member.eps, solution))


def _broken(member: Member, slack: Array) -> Array:
    broken = np.where(member.is_equality, np.abs(slack), np.maximum(-slack, 0))
    return np.where(np.isnan(broken), np.inf, broken)


def _rounding(terms: Array, size: Array | float, eps: float) -> Array:
    """What rounding explains. The cap is for a point that has run away to excuse anything."""
    return np.minimum(_ROUNDINGS * eps * terms, eps ** (1 / 3) * size)


def _typical(forces: Array, scales: Scales) -> Array:
    """For each variable, the force that would weigh as much as the heaviest of `forces`."""
    return (largest(forces * scales.variables) or 1.0) / scales.variables
