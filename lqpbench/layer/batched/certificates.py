"""Holding a direction to the proofs of infeasibility and unboundedness in `certificate.py`."""

from typing import Any

import torch
from torch import Tensor

from lqpbench.layer import certificate
from lqpbench.layer.batched.algebra import inner, largest, times
from lqpbench.layer.batched.members import Members
from lqpbench.layer.engines import tuning

_cancellation_allowance: Any = certificate.cancellation_allowance
_gap_allowance: Any = certificate.gap_allowance
_curvature_allowance: Any = certificate.curvature_allowance


def clean(vector: Tensor, unit: Tensor, share: float) -> Tensor:
    size = (vector / unit).abs()
    return torch.where(size > share * largest(size), vector, 0)


def _product(vector: Tensor, matrix: Tensor) -> Tensor:
    """With zeros where the terms cancel."""
    product, terms = times(vector, matrix), times(vector.abs(), matrix.abs())
    return torch.where(product.abs() <= _cancellation_allowance(terms), 0, product)


def complete_mix(members: Members, y: Tensor) -> Tensor:
    """The bounds' part of a mix y of the rows, then y."""
    return torch.cat([-_product(y, members.C), y], dim=-1)


def proves_infeasible(members: Members, y: Tensor) -> Tensor:
    """Farkas: a mix y of the rows for which y'Cz exceeds y'limit everywhere in the box."""
    n = members.n
    y = torch.where(torch.where(y > 0, members.upper[:, n:], members.lower[:, n:]).isinf(), 0, y)
    mix = complete_mix(members, y)
    shares = torch.where(mix == 0, 0, mix * torch.where(mix > 0, members.upper, members.lower))
    gap, terms = -inner(shares, 1), inner(shares.abs(), 1)
    noise = tuning.ROUNDED_ZERO * members.typical_limit * largest(y * members.scale[:, n:])
    return (gap > _gap_allowance(members.conflict_tol, terms)) & (terms > noise)


def complete_ray(members: Members, ray: Tensor) -> Tensor:
    """The ray d, then the rows' motion Cd."""
    return torch.cat([ray, _product(ray, members.C.mT)], dim=-1)


def ray_curvature(members: Members, ray: Tensor) -> Tensor:
    """d'Qd, or 0 if float64 cannot tell it from none."""
    curvature = inner(times(ray, members.Q), ray)
    least = _curvature_allowance(inner(members.roots, ray.abs()))
    return torch.where(curvature.abs() <= least, 0, curvature)


def proves_descent_ray(members: Members, ray: Tensor) -> Tensor:
    """A direction that no constraint blocks, along which Q is flat and the objective falls."""
    gains, motion = -members.p * ray, complete_ray(members, ray)
    falls = inner(gains, 1) > _gap_allowance(members.conflict_tol, inner(gains.abs(), 1))
    blocked = (motion != 0) & torch.where(motion > 0, members.upper, members.lower).isfinite()
    return falls & (ray_curvature(members, ray) <= 0) & ~blocked.any(dim=-1, keepdim=True)
