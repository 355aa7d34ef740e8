"""Proofs of infeasibility and unboundedness, from the last change of the iterates."""

import torch
from torch import Tensor

from lqpbench.layer import tuning
from lqpbench.layer.batched.algebra import diagonal, inner, largest, times
from lqpbench.layer.batched.members import Members


def _clean(change: Tensor, unit: Tensor) -> Tensor:
    size = (change / unit).abs()
    return torch.where(size > tuning.CERTIFICATE_NOISE * largest(size), change, 0)


def proves_infeasible(members: Members, dual_change: Tensor, tol: float) -> Tensor:
    """Farkas: a mix y of the rows for which y'Cz exceeds y'rhs everywhere in the box."""
    n, scale = members.n, members.scale
    y = _clean(dual_change[:, n:], 1 / scale[:, n:])
    y = torch.where(torch.where(y > 0, members.upper[:, n:], members.lower[:, n:]).isinf(), 0, y)
    mix = torch.cat([-times(y, members.C), y], dim=-1)
    bound = torch.where(mix > 0, members.upper, members.lower)
    is_open = (bound / scale).abs() > members.reach
    support = torch.where(is_open, 0, mix * bound)
    terms, leak = inner(support.abs(), 1), inner((mix * scale).abs(), is_open)
    # Where the box is open, the proof holds only as far as the leak lets it.
    size = terms / (largest(y * scale[:, n:]) + tuning.TINY)
    radius = tuning.CERTIFICATE_RADIUS * size.maximum(tuning.NORM_SHARE * members.reach)
    return (-inner(support, 1) > tol * terms + leak * radius).squeeze(-1)


def proves_descent_ray(members: Members, change: Tensor) -> Tensor:
    """A direction that no constraint blocks, along which Q is flat and the objective falls."""
    ray = _clean(change, members.scale[:, : members.n])
    falls = inner(members.p, ray) < -tuning.RAY_SLOPE * inner(members.p.abs(), ray.abs())
    motion = members.extend(ray)
    terms = torch.cat([torch.zeros_like(ray), times(ray.abs(), members.C.abs().mT)], dim=-1)
    ahead = torch.where(motion > 0, members.upper, members.lower)
    blocked = (motion.abs() > tuning.RAY_DRIFT * terms) & ahead.isfinite()
    bound = inner(diagonal(members.Q).clamp(min=0).sqrt(), ray.abs()) ** 2
    flat = inner(times(ray, members.Q), ray) <= tuning.RAY_CURVATURE * bound
    return (falls & flat).squeeze(-1) & ~blocked.any(dim=-1)
