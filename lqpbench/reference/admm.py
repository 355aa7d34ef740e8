"""The paper's forward pass: ADMM on  minimize f(x) + g(z)  subject to  x = z.

f is the objective on {x | Ax = b}, and g the indicator of the box. Every tensor has one batch
dimension, of length 1 if the members share it.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from lqpbench.reference.factor import Factor


class Iterate(NamedTuple):
    """Where ADMM stopped. At a solution, Qz + p + A'eta + rho mu = 0.

    Attributes:
        z, mu: (batch, n) the point in the box, and the box's scaled multiplier.
        eta: (batch, m) the multiplier of Ax = b.
        residual: (batch,) the larger of the primal and dual residuals' norms.
    """

    z: Tensor
    mu: Tensor
    eta: Tensor
    residual: Tensor
    iterations: int


def iterate(
    factor: Factor, p: Tensor, b: Tensor, lb: Tensor, ub: Tensor, tol: float, max_iter: int
) -> Iterate:
    """Run the simplified iteration from zero until every member meets the stopping rule."""
    rho = factor.rho
    z = mu = torch.zeros_like(p)
    x_from_b = times(b, factor.E.mT)
    iterations = 0
    while True:
        iterations += 1
        previous, rhs = z, rho * (z - mu) - p
        x = times(rhs, factor.W) + x_from_b
        v = x + mu
        z = project(v, lb, ub)
        mu = v - z

        primal = _norm(x - z)
        dual = factor.dual_weight * _norm(z - previous)
        residual = torch.maximum(primal, dual)
        if iterations == max_iter or not (residual > tol).any():
            break
    eta = times(rhs, factor.E) - times(b, factor.S_inverse)
    residual = torch.maximum(residual, _contradiction(factor.A, b, x))
    return Iterate(z, mu, eta, residual, iterations)


def project(v: Tensor, lb: Tensor, ub: Tensor) -> Tensor:
    """The projection onto the box. Unlike `clamp`, it credits the right bound where lb = ub."""
    return torch.where(v < lb, lb, torch.where(v > ub, ub, v))


def times(v: Tensor, M: Tensor) -> Tensor:
    """v'M for each member. Torch is far faster at this than at Mv."""
    return v @ M[0] if len(M) == 1 else (v[:, None] @ M)[:, 0]


def _contradiction(A: Tensor, b: Tensor, x: Tensor) -> Tensor:
    """Each x meets Ax = b up to rounding, unless dependent rows contradict each other."""
    rounding = 1e-8 * times(x.abs(), A.abs().mT)
    return _norm(((times(x, A.mT) - b).abs() - rounding).clamp(min=0))


def _norm(v: Tensor) -> Tensor:
    return torch.linalg.vector_norm(v.detach(), dim=-1)
