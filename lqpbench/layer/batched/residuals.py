"""The KKT residuals, each relative to the size of its own terms."""

from typing import NamedTuple

import torch
from torch import Tensor

from lqpbench.layer import tuning
from lqpbench.layer.batched.algebra import diagonal, inner, largest, times
from lqpbench.layer.batched.members import Members
from lqpbench.layer.record import AT_LOWER, INACTIVE


class Measured(NamedTuple):
    """A point, and how far it is from optimal.

    Attributes:
        z: (batch, n).
        dual: (batch, size) with the box duals that stationarity implies.
        gradient: (batch, n) Qz + p + C'y.
        excess: (batch, size) Kz less the active bound; 0 for an inactive row.
        margin: (batch, size) relative slack if inactive, else relative multiplier.
        stationarity: (batch, n) relative, on the inactive variables.
        violation: (batch, size) `excess`, relative.
    """

    z: Tensor
    dual: Tensor
    gradient: Tensor
    excess: Tensor
    margin: Tensor
    stationarity: Tensor
    violation: Tensor

    def residuals(self, side: Tensor) -> Tensor:
        """(batch, 2) the primal and the dual residual; infinite for NaN."""
        wrong = self.margin.clamp(max=0)
        primal = largest(torch.where(side == INACTIVE, wrong, self.violation))
        dual = largest(torch.cat([self.stationarity, torch.where(side == INACTIVE, 0, wrong)], -1))
        return torch.cat([primal, dual], dim=-1).nan_to_num(torch.inf, torch.inf)


def active_bounds(members: Members, side: Tensor) -> Tensor:
    return torch.where(side == AT_LOWER, members.lower, members.upper)


def measure(members: Members, z: Tensor, dual: Tensor, side: Tensor) -> Measured:
    n, active, entries = members.n, side != INACTIVE, members.C.abs()
    curvature = times(z, members.Q)
    own = curvature.abs() + members.p.abs()
    slope, pull = inner(own, members.scale[:, :n]), inner(dual.abs()[:, n:], members.scale[:, n:])
    y = torch.where(slope <= tuning.CANCELLING * pull, 0, dual[:, n:])
    gradient = curvature + members.p + times(y, members.C)
    dual = torch.cat([torch.where(active[:, :n], -gradient, 0), y], dim=-1)
    dual_weight = _dual_weight(members, z, own, times(y.abs(), entries), active[:, :n])
    terms = torch.cat([z.abs(), times(z.abs(), entries.mT)], dim=-1)
    norm = torch.minimum(
        largest(z / members.scale[:, :n]) * members.scale, largest(z) * members.row_norm
    )
    norm_share = tuning.NORM_SHARE_SINGLE if members.single else tuning.NORM_SHARE
    primal_weight = 1 / (terms + norm_share * norm + tuning.TINY)

    value = members.extend(z)
    slack = torch.minimum(value - members.lower, members.upper - value) * primal_weight
    pressure = side * dual * torch.cat([dual_weight, times(dual_weight, entries.mT)], dim=-1)
    pressure = torch.where(members.lower == members.upper, torch.inf, pressure)
    excess = torch.where(active, value - active_bounds(members, side), 0)
    stationarity = (gradient + dual[:, :n]) * dual_weight
    margin = torch.where(active, pressure, slack)
    return Measured(z, dual, gradient, excess, margin, stationarity, excess * primal_weight)


def _dual_weight(members: Members, z: Tensor, own: Tensor, pull: Tensor, held: Tensor) -> Tensor:
    scale, roots = members.scale[:, : members.n], diagonal(members.Q).clamp(min=0).sqrt()
    rounding = tuning.ROUNDING_SHARE_SINGLE if members.single else tuning.ROUNDING_SHARE
    # Where Qz and p vanish, Q times the size of z still gives the gradient a unit.
    length = rounding * largest(z / scale).minimum(tuning.REACH * members.reach)
    # A cost that its own bound absorbs is no measure for the other variables.
    shared = torch.where(held, own.minimum(pull), own) + length * roots**2 * scale
    norm = torch.minimum(largest(shared * scale) / scale, largest(shared))
    size = own + pull + tuning.NORM_SHARE * norm + rounding * inner(roots, z.abs()) * roots
    return 1 / (size.minimum(tuning.ROUNDING_CAP * norm.maximum(own)) + tuning.TINY)
