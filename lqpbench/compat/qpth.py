"""qpth's interface over `QPLayer`."""

from collections.abc import Callable, Sequence
from enum import Enum
from typing import Any

import torch
from torch import Tensor

from lqpbench.compat.rounding import lenient_layer
from lqpbench.qp.errors import InputError
from lqpbench.qp.matrices import Pattern, Sparse
from lqpbench.qp.problem import QP


class QPSolvers(Enum):
    """qpth's choices of solver. `QPFunction` takes either, and solves with `QPLayer`."""

    PDIPM_BATCHED = 1
    CVXPY = 2


def QPFunction(
    eps: float = 1e-12,
    verbose: int = 0,
    notImprovedLim: int = 3,
    maxIter: int = 20,
    solver: Enum = QPSolvers.PDIPM_BATCHED,
    check_Q_spd: bool = True,
    on_failure: str = "raise",
    **settings: Any,
) -> Callable[..., Tensor]:
    """Return `solve(Q, p, G, h, A, b) -> z` of shape (batch, n), or (1, n) without a batch.

    An empty G or A stands for an absent block. The gradient of an input without a batch dimension
    is the sum over the batch, where qpth gives the mean.

    `check_Q_spd` is `QPLayer`'s `check_convexity`, and `on_failure` and `settings` are its own too.
    The other arguments steer qpth's interior-point method, and have no effect.
    """
    return _Solver({"check_convexity": bool(check_Q_spd), "on_failure": on_failure} | settings)


class SpQPFunction:
    """`QPFunction` for sparse matrices: `SpQPFunction(...)(Qv, p, Gv, h, Av, b)` returns z.

    Qi (2, entries) holds the row and the column of each entry of Q, Qsz is its shape, and a call's
    Qv (batch, entries) or (entries,) holds their values. G and A are given in the same way.
    """

    def __init__(
        self,
        Qi: Tensor,
        Qsz: Sequence[int],
        Gi: Tensor,
        Gsz: Sequence[int],
        Ai: Tensor,
        Asz: Sequence[int],
        eps: float = 1e-12,
        verbose: int = 0,
        notImprovedLim: int = 3,
        maxIter: int = 20,
        **settings: Any,
    ) -> None:
        self._solve = _Solver(settings)
        self._Q, self._G, self._A = map(_Entries, "QGA", (Qi, Gi, Ai), (Qsz, Gsz, Asz))

    def forward(
        self, Qv: Tensor, p: Tensor, Gv: Tensor, h: Tensor, Av: Tensor, b: Tensor
    ) -> Tensor:
        return self._solve(self._Q.matrix(Qv), p, self._G.matrix(Gv), h, self._A.matrix(Av), b)

    __call__ = forward


def problem_of(Q: Any, p: Any, G: Any, h: Any, A: Any, b: Any) -> QP:
    """qpth's arguments as `QPLayer` takes them. What is wrong is left for its checks."""
    return QP(Q, p, *_rows(G, h), *_rows(A, b))


class _Solver:
    def __init__(self, settings: dict[str, Any]) -> None:
        self.layer = lenient_layer(**settings)

    def __call__(self, Q: Any, p: Any, G: Any, h: Any, A: Any, b: Any) -> Tensor:
        z = self.layer(*problem_of(Q, p, G, h, A, b))
        if z.ndim > 1:
            return z
        # qpth takes the batch's size even from a block that it ignores.
        sides = (side for side in (h, b) if isinstance(side, Tensor) and side.ndim == 2)
        return z.repeat(max([1, *map(len, sides)]), 1)


class _Entries:
    """Where the values of one matrix of `SpQPFunction` go. Those at one place are added."""

    def __init__(self, name: str, indices: Any, shape: Sequence[int]) -> None:
        self.name, self.pattern = name, None
        if shape is None or 0 in shape or not len(shape):
            return
        indices = torch.as_tensor(indices).cpu()
        indices = indices if indices.numel() else torch.empty(2, 0, dtype=torch.int64)
        fits = len(shape) == indices.ndim == len(indices) == 2 and not indices.is_floating_point()
        if not fits or (indices < 0).any() or (torch.tensor(shape) <= indices.T).any():
            raise InputError(
                f"{name}i does not hold places in a matrix of shape {name}sz = {tuple(shape)}; "
                "pass whole numbers of shape (2, entries): the rows, and then the columns."
            )
        rows, columns = indices.long()
        places, self.slots = torch.unique(rows * shape[1] + columns, return_inverse=True)
        self.pattern = Pattern(shape, places // shape[1], places % shape[1])

    def matrix(self, values: Tensor) -> Sparse | None:
        if self.pattern is None:
            return None
        if not isinstance(values, Tensor) or values.shape[-1:] != self.slots.shape:
            raise InputError(
                f"{self.name}v does not match {self.name}i; pass a tensor of shape "
                f"(batch, {len(self.slots)})."
            )
        total = values.new_zeros(*values.shape[:-1], len(self.pattern.rows))
        return Sparse(self.pattern, total.index_add(-1, self.slots.to(values.device), values))


def _rows(matrix: Any, side: Any) -> tuple[Any, Any]:
    """qpth only subtracts h and b, so they may have any dtype and any shape that broadcasts."""
    if _is_empty(matrix) or (matrix is None and _is_empty(side)):
        return None, None
    if isinstance(side, Tensor) and isinstance(matrix, Tensor | Sparse) and matrix.ndim > 1:
        if side.dtype != matrix.dtype and matrix.dtype in (torch.float32, torch.float64):
            side = side.to(matrix.dtype)
        if side.shape[-1:] in ((), (1,)):
            side = side.expand(*side.shape[:-1], matrix.shape[-2])
    return matrix, side


def _is_empty(block: Any) -> bool:
    return isinstance(block, Tensor) and block.numel() == 0
