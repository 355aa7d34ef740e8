"""Turning a QP's blocks into the forms that other libraries take. Gradients flow back."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from lqpbench.qp.errors import InputError
from lqpbench.qp.matrices import Sparse, from_torch
from lqpbench.qp.problem import QP, RANKS, batch_dims


class Blocks(NamedTuple):
    """A QP with every block present. Each has the batch's one dimension, or none if shared.

    Q, G and A are dense tensors, or `Sparse` for the adapters that declare `sparse`.
    """

    Q: Any
    p: Tensor
    G: Any
    h: Tensor
    A: Any
    b: Tensor
    lb: Tensor
    ub: Tensor
    n: int
    batch: torch.Size


def complete(qp: QP) -> Blocks:
    """Make absent rows empty blocks, and absent bounds infinite."""
    n, batch, new = qp.n, qp.batch_shape, qp.p.new_full
    if len(batch) > 1:
        raise InputError(f"the batch has shape {tuple(batch)}; flatten it to one dimension.")
    blocks: dict[str, Any] = qp.present()
    for name, absent in (("lb", -torch.inf), ("ub", torch.inf)):
        bound = blocks.get(name, new((), absent))
        blocks[name] = bound.expand(*bound.shape[:-1], n)
    for matrix, rhs in (("G", "h"), ("A", "b")):
        if matrix not in blocks:
            blocks[matrix], blocks[rhs] = new((0, n), 0), new((0,), 0)
    for name, block in blocks.items():
        if isinstance(block, Tensor) and block.layout is not torch.strided:
            blocks[name] = block = from_torch(block)
        if batch_dims(name, block) in ((), batch):
            continue
        if isinstance(block, Sparse):
            blocks[name] = Sparse(block.pattern, block.values.expand(*batch, -1))
        else:
            blocks[name] = block.expand(*batch, *block.shape[-RANKS[name] :])
    return Blocks(**blocks, n=n, batch=batch)


def join(parts: list[Tensor], rank: int = 1) -> Tensor:
    """Stack the rows of vectors (rank 1) or matrices (2). The result is shared if all parts are."""
    batch = max(part.shape[:-rank] for part in parts)
    return torch.cat([part.expand(*batch, *part.shape[-rank:]) for part in parts], dim=-rank)


def check_still_infinite(dropped_limits: Tensor) -> None:
    """A layer is built without the rows that were infinite, and must not ignore them later."""
    if not dropped_limits.isposinf().all():
        raise InputError("a limit that was infinite is now finite; build the layer again.")


class Inequalities:
    """Gz <= h, -z <= -lb and z <= ub as one block, without the rows that are always infinite.

    A row that is infinite for only some members becomes 0 <= 1 for those.

    Attributes:
        general: the rows of G that are kept.
        columns, signs: the variable and the coefficient of each bound's row.
    """

    def __init__(self, example: Blocks) -> None:
        infinite = torch.atleast_2d(self._all_limits(example).isposinf())
        self._dropped = infinite.all(0)
        self._kept = (~self._dropped).nonzero()[:, 0]
        self.partly_infinite = bool(infinite[:, self._kept].any())
        k, n = len(self._dropped) - 2 * example.n, example.n
        self.general = self._kept[self._kept < k]
        bounds = self._kept[self._kept >= k] - k
        self.columns = bounds % n
        self.signs = torch.where(bounds < n, -1, 1).to(example.p.dtype)

    def __len__(self) -> int:
        return len(self._kept)

    def limits(self, qp: Blocks) -> tuple[Tensor, Tensor | None]:
        """The limits (..., rows), and where they were finite, unless that is everywhere."""
        limits = self._all_limits(qp)
        if len(self) < limits.shape[-1]:
            check_still_infinite(limits[..., self._dropped])
            limits = limits[..., self._kept]
        if not self.partly_infinite:
            return limits, None
        finite = ~limits.isposinf()
        return limits.where(finite, 1), finite

    def dense(self, qp: Blocks) -> tuple[Tensor, Tensor]:
        """The whole block as a matrix (..., rows, n) and its limits (..., rows)."""
        limits, finite = self.limits(qp)
        G = qp.G if len(self.general) == qp.G.shape[-2] else qp.G[..., self.general, :]
        if len(self.columns):
            selection = self.columns[:, None] == torch.arange(qp.n)
            G = join([G, self.signs[:, None] * selection], rank=2)
        return G if finite is None else G * finite[..., None], limits

    @staticmethod
    def _all_limits(qp: Blocks) -> Tensor:
        return join([qp.h, -qp.lb, qp.ub])
