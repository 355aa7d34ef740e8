"""From the caller's forms of Q, G and A to the two that routes take: dense, or `Sparse`."""

from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from lqpbench.qp.errors import InputError, TooLargeError
from lqpbench.qp.matrices import Diagonal, LowRank, Sparse, as_dense, diagonal_matrix, from_torch
from lqpbench.qp.problem import QP
from lqpbench.qp.settings import Settings

# The entries of one member's dense Q, G and A, beyond which a sparse input is not made dense.
MOST_DENSE_ENTRIES = 1 << 24


def standard_form(name: str, matrix: Any) -> Any:
    """What is of no known form passes through, for the input checks to describe."""
    if isinstance(matrix, Tensor):
        if matrix.layout is torch.strided:
            return matrix
        # torch.func cannot wrap a CSR tensor, and would wrap even one that it holds constant.
        is_constant = not torch._C._functorch.is_functorch_wrapped_tensor(matrix)
        with torch._C._DisableFuncTorch() if is_constant else nullcontext():
            return _from_sparse_tensor(name, matrix)
    if isinstance(matrix, (Diagonal, LowRank)):
        if name != "Q":
            raise InputError(
                f"{name} is a {type(matrix).__name__}, which only Q may be; pass a dense or "
                "sparse tensor, or use lb and ub for bounds."
            )
        if not isinstance(matrix.d, Tensor) or matrix.d.is_sparse or matrix.d.ndim == 0:
            raise InputError(
                f"d of {type(matrix).__name__} is not a dense tensor of shape (..., n); pass one "
                "entry for each variable, for example with torch.full((n,), value)."
            )
        return diagonal_matrix(matrix.d)
    return matrix


def _from_sparse_tensor(name: str, matrix: Tensor) -> Sparse:
    is_plain = matrix.layout in (torch.sparse_coo, torch.sparse_csr) and not matrix.dense_dim()
    if not is_plain or matrix.ndim < 2:
        raise InputError(
            f"{name} is a {matrix.layout} tensor of shape {tuple(matrix.shape)} with "
            f"{matrix.dense_dim()} dense dimension(s); pass matrices in the COO or CSR layout "
            "with none, as .to_sparse_coo() makes them."
        )
    return from_torch(matrix)


def has_sparse(qp: QP) -> bool:
    return type(qp.Q) is Sparse or type(qp.G) is Sparse or type(qp.A) is Sparse


def fits_dense(qp: QP) -> bool:
    n, m, k = qp.sizes()
    return not has_sparse(qp) or n * (n + m + k) <= MOST_DENSE_ENTRIES


def densified(qp: QP, feature: str) -> QP:
    """The same problem in dense tensors, for a `feature` that needs them."""
    if not has_sparse(qp):
        return qp
    if not fits_dense(qp):
        raise TooLargeError(
            f"{feature} works on dense matrices, and a sparse or structured input with {qp.n} "
            f"variables and {qp.m + qp.k} rows is too large to be made dense; do without it, or "
            "pass dense tensors if they fit in memory."
        )
    return QP._make(as_dense(block) if type(block) is Sparse else block for block in qp)


def dense_if_required(qp: QP, settings: Settings) -> QP:
    if settings.engine == "torch":
        return densified(qp, "The torch engine")
    return densified(qp, 'route="dense"') if settings.route == "dense" else qp


def check_route(Q: Any, settings: Settings) -> None:
    if settings.route == "low_rank" and type(Q) is not LowRank:
        raise InputError('route is "low_rank" but Q is not a LowRank; pass one, or route="auto".')
    if settings.route != "dense" and settings.engine == "torch":
        raise InputError(
            f'route is "{settings.route}", which engine="torch" does not have; pass engine="auto" '
            'or route="auto".'
        )
