"""What both splitting methods share: their unit of penalty, and Q + K' diag(penalty) K."""

import torch
from torch import Tensor

from lqpbench.layer.batched.algebra import cholesky, diagonal, largest, times
from lqpbench.layer.batched.members import Members
from lqpbench.layer.engines import tuning


def soften_costs(members: Members) -> Members:
    """Cut down overwhelming costs that press their variables against a bound."""
    n, p = members.n, members.p
    scale = members.scale[:, :n]
    costs = (p * scale).abs()
    top, curvature = largest(costs), largest(diagonal(members.Q) * scale**2)
    rest = largest(costs * (costs * tuning.SOFTENED < top)).maximum(curvature * members.reach)
    blocked = torch.where(p > 0, members.lower[:, :n], members.upper[:, :n]).isfinite()
    limit = tuning.SOFTENED * rest / scale
    cut = blocked & (rest > 0) & (rest * tuning.OVERWHELMING < top)
    return members._replace(soft_p=torch.where(cut, p.clamp(-limit, limit), p))


def typical_curvature(members: Members, roundness: Tensor | float) -> Tensor:
    """A guess at |dual| / |z|: from Q's diagonal, or p against the typical bound if more."""
    scale = members.scale[:, : members.n]
    slope = (members.soft_p * scale).square().mean(dim=-1, keepdim=True).sqrt()
    quadratic = (diagonal(members.Q).clamp(min=0) * scale**2).mean(dim=-1, keepdim=True)
    curvature = (roundness * quadratic).maximum(
        (tuning.SLOPE_SHARE * slope / members.typical_limit).nan_to_num(0, 0)
    )
    return torch.where(curvature > 0, curvature, torch.where(slope > 0, slope, 1))


def dual_over_primal(members: Members, z: Tensor) -> Tensor:
    """The ratio of sizes that makes a penalty free of units."""
    scale, default = members.scale[:, : members.n], typical_curvature(members, 1.0)
    dual = largest(times(z, members.Q) * scale).maximum(largest(members.soft_p * scale))
    ratio = dual / (largest(z / scale) + tuning.TINY)
    limited = ratio.clamp(default / tuning.UNIT_RANGE, default * tuning.UNIT_RANGE)
    return torch.where(dual > 0, limited, default)


def factor_penalised(members: Members, penalty: Tensor) -> Tensor:
    """The Cholesky factor, made once if all members have the same matrix. Rounding or a barely
    indefinite Q is met by raising the diagonal."""
    n, Q, C = members.n, members.Q, members.C
    if len(Q) == len(C) == 1 and (penalty == penalty[:1]).all():
        penalty = penalty[:1]
    H = torch.baddbmm(Q, C.mT * penalty[:, None, n:], C.expand(len(penalty), -1, -1))
    diagonal(H).add_(penalty[:, :n]).abs_()
    factor, pivot = cholesky(H)
    lift = 1e-13
    while lift < 1 and (failed := pivot == 0).any():
        lifted = H[failed]
        diagonal(lifted).mul_(1 + lift)
        factor[failed], pivot[failed] = cholesky(lifted)
        lift *= 100
    return factor
