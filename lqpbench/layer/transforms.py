"""A problem as plain tensors, which is all that autograd and torch's transforms look into."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from lqpbench.layer.structure.forms import has_sparse
from lqpbench.qp.matrices import Pattern, Sparse
from lqpbench.qp.problem import QP, RANKS

INPUTS = len(RANKS)

# Each sparse input's shape, rows and columns, and None if there is none. `torch.func` wraps even
# index tensors, and unwraps them only inside lists and tuples.
Layout = list[tuple[tuple[int, int], Tensor, Tensor] | None] | None


def is_transformed() -> bool:
    """Whether `torch.func` or forward-mode differentiation is at work."""
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def layout_of(qp: QP) -> Layout:
    if not has_sparse(qp):
        return None
    patterns = (block.pattern if type(block) is Sparse else None for block in qp)
    return [None if each is None else (each.shape, each.rows, each.columns) for each in patterns]


def problem_of(values: Sequence[Any], layout: Layout) -> QP:
    if layout is None:
        return QP(*values)
    pairs = zip(values, layout, strict=True)
    blocks: list[Any] = [v if form is None else Sparse(Pattern(*form), v) for v, form in pairs]
    return QP(*blocks)


def into_batch(
    tensors: Sequence[Any], dims: Sequence[Any], layout: Layout, depth: int
) -> list[Any]:
    """Put vmap's dimension before the `depth` of the batch. Vectors may follow the eight inputs."""
    ranks = [1 if layout and layout[i] else rank for i, rank in enumerate(RANKS.values())]
    placed = list(tensors)
    for i, tensor in enumerate(tensors):
        if dims[i] is not None:
            moved = tensor.movedim(dims[i], 0)
            padding = (1,) * (1 + depth + (ranks[i] if i < INPUTS else 1) - moved.ndim)
            placed[i] = moved.reshape(len(moved), *padding, *moved.shape[1:])
    return placed


def without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    if torch._C._is_any_autocast_enabled():
        return torch.autocast(device.type, enabled=False)
    return nullcontext()
