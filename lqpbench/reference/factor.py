"""The one factorisation that every ADMM step reuses, and its cache for a shared Q and A."""

from typing import Literal, NamedTuple

import torch
from torch import Tensor

from lqpbench.qp.errors import NonConvexError

Rho = float | Literal["auto"]

_ROUNDING = 1e-5  # a negative eigenvalue within this share of the norm of Q is taken for rounding
_LEAST_RHO = 1e-2  # as a share of the mean eigenvalue; it matters when Q is singular
_DEPENDENT_ROWS = 1e-12


class Factor(NamedTuple):
    """The blocks of  [[Q + rho I, A'], [A, 0]]^-1 = [[W, E], [E', -S_inverse]].

    Attributes:
        rho: (batch, 1) the penalty.
        dual_weight: what turns a step in z into the dual residual.
    """

    W: Tensor
    E: Tensor
    S_inverse: Tensor
    A: Tensor
    rho: Tensor
    dual_weight: float


def factorize(Q: Tensor, A: Tensor, rho: Rho) -> Factor:
    """Invert by way of a Cholesky factor and the Schur complement S. Autograd can follow it."""
    Q = symmetric_part(Q)
    unit = _typical_eigenvalue(Q.detach())
    # "auto" is rho = 1 on the objective divided by `unit`, without the division.
    penalty, dual_weight = (unit, 1.0) if rho == "auto" else (torch.full_like(unit, rho), rho)
    identity = torch.eye(Q.shape[-1], dtype=Q.dtype, device=Q.device)
    L = _cholesky(Q, penalty)
    L_inverse = torch.linalg.solve_triangular(L, identity, upper=False)
    H_inverse = L_inverse.mT @ L_inverse
    AH = A @ H_inverse
    S_inverse = _pseudo_inverse(AH @ A.mT)
    E = AH.mT @ S_inverse
    return Factor(H_inverse.baddbmm(E, AH, alpha=-1), E, S_inverse, A, penalty, dual_weight)


class FactorCache:
    """Keeps the last factor. It compares values, since `.data` changes leave no other trace."""

    def __init__(self) -> None:
        self._entry: tuple[object, Tensor, Factor] | None = None

    def factorize(self, Q: Tensor, A: Tensor, rho: Rho) -> Factor:
        # Autograd refuses tensors that were made in inference mode.
        key = (rho, Q.device, torch.is_inference_mode_enabled())
        if entry := self._entry:
            kept_key, kept_Q, factor = entry
            if key == kept_key and torch.equal(Q, kept_Q) and torch.equal(A, factor.A):
                return factor
        Q = Q.detach().clone()
        factor = factorize(Q, A.detach().clone(), rho)
        self._entry = (key, Q, factor)
        return factor


def symmetric_part(Q: Tensor) -> Tensor:
    return torch.lerp(Q, Q.mT, 0.5)


def _typical_eigenvalue(Q: Tensor) -> Tensor:
    """(batch, 1) the geometric mean of the eigenvalues, from the factor that proves Q convex."""
    norm = torch.linalg.matrix_norm(Q)[:, None]
    L = _cholesky(Q, torch.where(norm > 0, _ROUNDING * norm, 1))
    geometric = L.diagonal(dim1=1, dim2=2).log().mean(1, keepdim=True).mul(2).exp()
    return geometric.maximum(_LEAST_RHO * Q.diagonal(dim1=1, dim2=2).mean(1, keepdim=True))


def _cholesky(Q: Tensor, shift: Tensor) -> Tensor:
    shifted = Q.clone()
    shifted.diagonal(dim1=1, dim2=2).add_(shift)
    L, failed = torch.linalg.cholesky_ex(shifted.mT)  # the transpose is in LAPACK's own order
    if failed.any():
        raise NonConvexError(
            f"Q of member {failed.nonzero()[0].item()} has a negative eigenvalue; "
            "make it positive semidefinite, for example as L @ L.mT."
        )
    return L


def _pseudo_inverse(S: Tensor) -> Tensor:
    """Allows dependent rows in A. The unit diagonal keeps a small row from passing for one."""
    diagonal = S.detach().diagonal(dim1=1, dim2=2)
    weight = torch.where(diagonal > 0, diagonal.rsqrt(), 0)
    weights = weight[:, :, None] * weight[:, None]
    return weights * torch.linalg.pinv(weights * S, rtol=_DEPENDENT_ROWS, hermitian=True)
