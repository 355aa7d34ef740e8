"""What a route returns, and what routes need to hand members to one another."""

from collections.abc import Callable, Sequence
from math import prod
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lqpbench.layer.results.answer import Answer, Start
from lqpbench.qp.matrices import Sparse
from lqpbench.qp.problem import QP, RANKS

# (qp, kept, grad_z, grad_duals) -> (dz, dy) on the rows of qp, as `gradients.py` defines them.
Adjoint = Callable[[QP, Sequence[Tensor], Tensor | None, Tensor | None], tuple[Tensor, Tensor]]


class Solved(NamedTuple):
    """`kept` holds every tensor that `adjoint` needs, so that autograd can free them."""

    answer: Answer
    all_solved: bool
    adjoint: Adjoint | None = None  # None if the problem went to an engine as it was given
    kept: tuple[Tensor, ...] = ()


def without_repeats(tensor: Tensor, rank: int) -> Tensor:
    """An `expand`ed input, with size 1 along the batch dimensions that only repeat it."""
    steps = tensor.stride()[:-rank]
    return tensor[tuple(slice(None if step else 1) for step in steps)] if 0 in steps else tensor


def some_members(qp: QP, batch: tuple[int, ...], index: Tensor) -> QP:
    """The members at `index` of the flattened batch. What is shared stays shared."""

    def chosen(block: Any, rank: int) -> Any:
        if type(block) is Sparse:
            return Sparse(block.pattern, chosen(block.values, 1))
        if block is None or block.ndim <= rank:
            return block
        block = without_repeats(block, rank)
        if block.shape[:-rank].numel() == 1:
            return block.reshape(block.shape[-rank:])
        return some_rows(block.expand(*batch, *block.shape[-rank:]), batch, index)

    return QP(*map(chosen, qp, RANKS.values()))


def some_rows(tensor: Tensor, batch: tuple[int, ...], index: Tensor) -> Tensor:
    return tensor.reshape(prod(batch), *tensor.shape[len(batch) :])[index]


def some_starts(start: Start | None, batch: tuple[int, ...], index: Tensor) -> Start | None:
    if start is None:
        return None
    z, duals = (some_rows(part.expand(*batch, -1), batch, index) for part in start[:2])
    return Start(z, duals, start.polish)


def flat(tensor: Tensor) -> Tensor:
    """A view of a contiguous output with one batch dimension."""
    return tensor.view(torch.Size(tensor.shape[:-1]).numel(), tensor.shape[-1])
