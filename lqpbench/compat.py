"""qpth's interface over `QPLayer`: import `QPFunction` from here instead of `qpth.qp`."""

from collections.abc import Callable
from enum import Enum

from torch import Tensor

from lqpbench.layer.api import QPLayer

__all__ = ["QPFunction", "QPSolvers"]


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
) -> Callable[..., Tensor]:
    """Return `solve(Q, p, G, h, A, b) -> z` of shape (batch, n), or (1, n) without a batch.

    An empty tensor stands for an absent block. The gradient of an input without a batch dimension
    is the sum over the batch, where qpth gives the mean. A member without a solution raises.

    `check_Q_spd` is `QPLayer`'s `check_convexity`. The other arguments steer qpth's interior-point
    method and have no effect: every answer meets `QPLayer`'s default tolerance.
    """
    layer = QPLayer(check_convexity=bool(check_Q_spd))

    def solve(
        Q: Tensor, p: Tensor, G: Tensor | None, h: Tensor | None, A: Tensor | None, b: Tensor | None
    ) -> Tensor:
        z = layer(Q, p, *map(_none_if_empty, (G, h, A, b)))
        return z[None] if z.ndim == 1 else z

    return solve


def _none_if_empty(block: Tensor | None) -> Tensor | None:
    return None if isinstance(block, Tensor) and block.numel() == 0 else block
