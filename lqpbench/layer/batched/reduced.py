"""The KKT system of an active set, with masks in place of index lists.

Nothing here branches on a value, so torch can differentiate and vmap it.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from lqpbench.layer.batched.algebra import cholesky, cholesky_solve, times


class Basis(NamedTuple):
    """A regular part of an active set.

    Attributes:
        free: (batch, n) the variables that are solved for.
        order: (batch, q) rows of C, the working ones first; q = min(n, rows).
        used: (batch, q) which of those are working.
        C: (batch, q, n) those rows, zero where unused.
        weight: (batch, q) H is Q + C' diag(weight) C on the free variables.
    """

    free: Tensor
    order: Tensor
    used: Tensor
    C: Tensor
    weight: Tensor


def make_basis(C: Tensor, free: Tensor, working: Tensor, weight: Tensor) -> Basis:
    """From C (batch or 1, rows, n), with `working` and `weight` given for each of its rows."""
    order = torch.argsort((~working).to(torch.int8), dim=-1, stable=True)[:, : free.shape[-1]]
    used = working.gather(-1, order)
    rows = C.expand(len(order), -1, -1).gather(-2, order.unsqueeze(-1).expand(-1, -1, C.shape[-1]))
    return Basis(
        free, order, used, torch.where(used.unsqueeze(-1), rows, 0), weight.gather(-1, order)
    )


def augmented(Q: Tensor, basis: Basis) -> Tensor:
    return torch.baddbmm(Q, basis.C.mT * basis.weight.unsqueeze(-2), basis.C)


def restricted(H: Tensor, mask: Tensor) -> Tensor:
    """H on the masked indices, and the identity elsewhere."""
    identity = torch.eye(H.shape[-1], dtype=H.dtype, device=H.device)
    return torch.where(mask.unsqueeze(-1) & mask.unsqueeze(-2), H, identity)


def factor(H: Tensor, basis: Basis, by_qr: bool = True) -> tuple[Tensor, Tensor, Tensor]:
    """Triangular factors of H and of S = C H^-1 C', and the smallest pivot of their Cholesky.

    Forming S squares the rows' condition number, which QR avoids.
    """
    H_factor, H_pivot = cholesky(restricted(H, basis.free))
    columns = (basis.C * basis.free.unsqueeze(-2)).mT
    half = torch.linalg.solve_triangular(H_factor, columns, upper=False)
    if by_qr and half.shape[-1]:
        unused = torch.diag_embed((~basis.used).to(half.dtype))
        return H_factor, torch.linalg.qr(torch.cat([half, unused], dim=-2)).R.mT, H_pivot
    S_factor, S_pivot = cholesky(restricted(half.mT @ half, basis.used))
    return H_factor, S_factor, torch.minimum(H_pivot, S_pivot)


def newton_step(
    basis: Basis, H: Tensor, S: Tensor, gradient: Tensor, row_excess: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The changes of z and of the row duals that cancel `gradient` and `row_excess`.

    Also returns the change that z would make without the working rows.
    """

    def descend(row_weights: Tensor) -> Tensor:
        slope = torch.where(basis.free, gradient + times(row_weights, basis.C), 0)
        return -cholesky_solve(H, slope)

    excess = torch.where(basis.used, row_excess.gather(-1, basis.order), 0)
    unconstrained = descend(basis.weight * excess)
    if basis.order.shape[-1] == 0:
        return unconstrained, row_excess, unconstrained
    dual_step = cholesky_solve(S, excess + times(unconstrained, basis.C.mT))
    step = descend(basis.weight * excess + dual_step)
    return step, torch.zeros_like(row_excess).scatter(-1, basis.order, dual_step), unconstrained
