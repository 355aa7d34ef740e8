"""The paper's two implicit backward passes. Each solves one linear system for each member."""

from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import torch
from torch import Tensor

from lqpbench.reference.admm import Iterate, times
from lqpbench.reference.factor import symmetric_part
from lqpbench.reference.linear import groups, solve


class Point(NamedTuple):
    """What a backward pass reads: some members' data and solution, and the cotangent dl/dz."""

    Q: Tensor
    A: Tensor
    lb: Tensor
    ub: Tensor
    rho: Tensor
    z: Tensor
    mu: Tensor
    cotangent: Tensor


# d_z, d_eta, dl/dlb and dl/dub
Adjoint = tuple[Tensor, Tensor, Tensor, Tensor]


def fixed_point(point: Point) -> Adjoint:
    """Propositions 2 and 3: a system of size n + m."""
    Q, A, _, _, rho, z, mu, cotangent = point
    n, m = z.shape[1], A.shape[1]
    D = (mu == 0).to(z.dtype)  # the projection's derivative at v = z + mu
    M = z.new_zeros(len(z), n + m, n + m)
    M[:, :n, :n] = D[..., None] * Q
    M[:, :n, n:] = D[..., None] * A.mT
    M[:, n:, :n] = A
    M.diagonal(dim1=1, dim2=2)[:, :n] += rho * (1 - D)  # D rho - rho (2D - 1)
    d_x, d_eta = solve(M, -D * cotangent).split([n, m], dim=1)

    d_lambda = (-cotangent - times(d_x, Q) - times(d_eta, A)) / (rho * mu.where(mu != 0, 1))
    lambda_lower, lambda_upper = _bound_multipliers(rho, mu)
    return d_x, d_eta, lambda_lower * d_lambda, -lambda_upper * d_lambda


def kkt(point: Point) -> Adjoint:
    """The KKT conditions with G = [-I; I] and h = [-lb; ub]: a system of size 3n + m."""
    Q, A, lb, ub, rho, z, mu, cotangent = point
    n, m = z.shape[1], A.shape[1]
    identity = torch.eye(n, dtype=z.dtype, device=z.device)
    G = torch.cat([-identity, identity])
    lambdas = torch.cat(_bound_multipliers(rho, mu), dim=1)
    # A row without a multiplier plays no part, so its slack, even 0 or infinite, can be 1.
    slack = torch.cat([z - lb, ub - z], dim=1).where(lambdas > 0, 1)
    M = z.new_zeros(len(z), 3 * n + m, 3 * n + m)
    M[:, :n, :n] = Q
    M[:, :n, n : 3 * n] = G.mT * lambdas[:, None]
    M[:, :n, 3 * n :] = A.mT
    M[:, n : 3 * n, :n] = G
    M.diagonal(dim1=1, dim2=2)[:, n : 3 * n] = -slack
    M[:, 3 * n :, :n] = A
    d_z, d_lambda, d_eta = solve(M, -cotangent).split([n, 2 * n, m], dim=1)

    d_h = -lambdas * d_lambda
    return d_z, d_eta, -d_h[:, :n], d_h[:, n:]


class Implicit(torch.autograd.Function):
    """Gives a finished iterate its gradients. It keeps nothing from the steps before the last.

    It returns z, and an empty tensor through which the graph leads back to every input.
    """

    @staticmethod
    def forward(
        ctx: Any, adjoint: Callable[[Point], Adjoint], last: Iterate, rho: Tensor, *inputs: Tensor
    ) -> tuple[Tensor, Tensor]:
        Q, _, A, _, lb, ub = inputs
        ctx.adjoint, link = adjoint, Q.new_empty(0)
        ctx.save_for_backward(Q, A, lb, ub, rho, last.z, last.mu, last.eta, link)
        return last.z.clone(), link

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
        *saved, eta, link = ctx.saved_tensors
        point = Point._make([*saved, cotangent])
        z, needs = point.z, ctx.needs_input_grad[3:]
        with torch.no_grad():
            d_z, d_eta, d_lb, d_ub = _by_groups(ctx.adjoint, point)
            d_Q = _outer_sum(point.Q, (d_z / 2, z), (z, d_z / 2)) if needs[0] else None
            d_A = _outer_sum(point.A, (d_eta, z), (eta, d_z)) if needs[2] else None
        # Autograd sums the vectors' gradients over the batch where they are shared.
        gradients = [d_Q, d_z, d_A, -d_eta, d_lb, d_ub]
        if torch.is_grad_enabled():
            gradients = [d if d is None else _Final.apply(d, link, cotangent) for d in gradients]
        return None, None, None, *gradients


class _Final(torch.autograd.Function):
    """A gradient that raises if differentiated. `once_differentiable` may leave it constant."""

    @staticmethod
    def forward(ctx: Any, gradient: Tensor, *sources: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, _: Tensor) -> NoReturn:
        raise NotImplementedError(
            "ADMMLayer's implicit backward passes give first derivatives only; "
            "use backward='unroll' or QPLayer."
        )


def _by_groups(adjoint: Callable[[Point], Adjoint], point: Point) -> list[Tensor]:
    count, n = point.z.shape
    shared_Q = symmetric_part(point.Q) if len(point.Q) == 1 else None
    results = []
    for members in groups(count, size=3 * n + point.A.shape[1]):
        part = Point._make(each if len(each) == 1 else each[members] for each in point)
        Q = symmetric_part(part.Q) if shared_Q is None else shared_Q
        results.append(adjoint(part._replace(Q=Q)))
    return [torch.cat(pieces) for pieces in zip(*results, strict=True)]


def _bound_multipliers(rho: Tensor, mu: Tensor) -> tuple[Tensor, Tensor]:
    return -(rho * mu).clamp(max=0), (rho * mu).clamp(min=0)


def _outer_sum(like: Tensor, *pairs: tuple[Tensor, Tensor]) -> Tensor:
    """The sum of uv' over the pairs, and over the batch too if `like` is shared."""
    U, V = (torch.stack(side, dim=1) for side in zip(*pairs, strict=True))
    if len(like) == 1:
        U, V = U.flatten(0, 1)[None], V.flatten(0, 1)[None]
    return U.mT @ V
