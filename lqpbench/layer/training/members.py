"""Solving some members of a batch again, in ways that autograd and `torch.func` can follow."""

from collections.abc import Callable
from math import prod
from typing import Any

import torch
from torch import Tensor

from lqpbench.layer.results.answer import Answer
from lqpbench.layer.results.record import HEADER, STATUS
from lqpbench.layer.transforms import into_batch
from lqpbench.qp.matrices import Sparse
from lqpbench.qp.problem import QP, RANKS
from lqpbench.qp.status import Status


def has_status(answer: Answer, status: Status) -> Tensor:
    return answer.record[..., STATUS] == status


def detached(qp: QP) -> QP:
    return map_blocks(qp, lambda block: block.detach())


def map_blocks(qp: QP, change: Callable[[Any], Any]) -> QP:
    blocks: list[Any] = [None if block is None else change(block) for block in qp]
    return QP(*blocks)


def side_by_side(*vectors: Tensor) -> Tensor:
    """Join along the last dimension, and broadcast the others."""
    leading = torch.broadcast_tensors(*(vector[..., :0] for vector in vectors))[0].shape[:-1]
    return torch.cat([vector.expand(*leading, -1) for vector in vectors], dim=-1)


def places_of(chosen: Tensor) -> Tensor:
    """Indices into the flattened batch. Under `vmap`, those that any mapped call has chosen."""
    if torch._C._are_functorch_transforms_active():
        chosen = _AnyMapped.apply(chosen)
    return chosen.flatten().nonzero().squeeze(-1)


class Some:
    """The members at `places` of a batch, as a batch with one dimension."""

    def __init__(self, batch: tuple[int, ...], places: Tensor) -> None:
        self._whole, self.places, self.batch = batch, places, (len(places),)

    def of(self, tensor: Tensor, rank: int = 1) -> Tensor:
        """`rank` counts the dimensions of one member."""
        member = tensor.shape[tensor.ndim - rank :]
        flat = tensor.expand((*self._whole, *member)).reshape(prod(self._whole), *member)
        return flat if len(self.places) == len(flat) else flat[self.places]

    def problems(self, qp: QP) -> QP:
        """What is shared stays shared."""

        def chosen(block: Any, rank: int) -> Any:
            if type(block) is Sparse:
                return Sparse(block.pattern, chosen(block.values, 1))
            if block is None or block.ndim <= rank:
                return block
            is_shared = block.shape[:-rank].numel() == 1
            return block.reshape(block.shape[-rank:]) if is_shared else self.of(block, rank)

        return QP(*map(chosen, qp, RANKS.values()))

    def put(self, whole: Tensor, part: Tensor, chosen: Tensor) -> Tensor:
        """`whole` (..., size), with `part` for these members where they are `chosen` (...)."""
        flat = whole.reshape(prod(self._whole), whole.shape[-1])
        merged = flat.index_put((self.places,), part).reshape(whole.shape)
        return torch.where(chosen.unsqueeze(-1), merged, whole)

    def put_answer(self, whole: Answer, part: Answer, chosen: Tensor) -> Answer:
        """Only the header of the record is kept."""
        return whole._replace(
            z=self.put(whole.z, part.z, chosen),
            duals=self.put(whole.duals, part.duals, chosen),
            record=self.put(whole.record[..., :HEADER], part.record[..., :HEADER], chosen),
        )


def on_values(
    function: Callable[..., tuple[Tensor, ...]], qp: QP, batch: tuple[int, ...], *vectors: Tensor
) -> tuple[Tensor, ...]:
    """`function(qp, batch, *vectors)` on plain tensors, so that it may branch on their values.

    The vectors and the results are (*batch, size). No derivative passes through.
    """
    qp, vectors = detached(qp), tuple(vector.detach() for vector in vectors)
    if torch._C._are_functorch_transforms_active():
        return _OnValues.apply(function, torch.Size(batch), *qp, *vectors)
    return function(qp, batch, *vectors)


class _Constant(torch.autograd.Function):
    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.mark_non_differentiable(*(output if isinstance(output, tuple) else [output]))


class _AnyMapped(_Constant):
    @staticmethod
    def forward(chosen: Tensor) -> Tensor:
        return chosen.clone()

    @staticmethod
    def vmap(info: Any, in_dims: Any, chosen: Tensor) -> tuple[Tensor, None]:
        return _AnyMapped.apply(chosen.any(in_dims[0])), None


class _OnValues(_Constant):
    @staticmethod
    def forward(function: Any, batch: Any, *tensors: Any) -> tuple[Tensor, ...]:
        return function(QP(*tensors[: len(RANKS)]), tuple(batch), *tensors[len(RANKS) :])

    @staticmethod
    def vmap(info: Any, in_dims: Any, function: Any, batch: Any, *tensors: Any) -> Any:
        """The mapped dimension becomes one more batch dimension."""
        whole = (info.batch_size, *batch)
        moved = into_batch(tensors, in_dims[2:], None, len(batch))
        vectors = [vector.expand(*whole, -1) for vector in moved[len(RANKS) :]]
        results = on_values(function, QP(*moved[: len(RANKS)]), whole, *vectors)
        return results, (0,) * len(results)
