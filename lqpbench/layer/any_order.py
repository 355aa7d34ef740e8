"""Derivatives of any order, in either mode and under vmap, from a route's adjoint alone.

With the active set fixed, the adjoint is a linear and symmetric map: the solution of a QP whose p
and limits are the cotangents. So each of its own derivatives is one more call of it, and nothing
is factored again or made dense.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from lqpbench.layer.gradients import Gradients, fit_to_inputs, input_gradients, tangent_terms
from lqpbench.layer.results.answer import Answer
from lqpbench.layer.transforms import (
    INPUTS,
    Layout,
    into_batch,
    layout_of,
    problem_of,
    without_autocast,
)
from lqpbench.qp.matrices import values_of
from lqpbench.qp.problem import QP

# (grad_z, grad_duals) -> (dz, dy), on plain tensors with the batch shape that was solved.
BoundAdjoint = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]

_IS_MATRIX = (True, False, True, False, True, False, False, False)


def pull_back(
    adjoint: BoundAdjoint,
    qp: QP,
    answer: Answer,
    grad_z: Tensor | None,
    grad_duals: Tensor | None,
    needs: Sequence[bool],
) -> Gradients:
    """The gradients that `needs` asks for, each in a shape that its input broadcasts to."""
    grad_z = torch.zeros_like(answer.z) if grad_z is None else grad_z
    grad_duals = torch.zeros_like(answer.duals) if grad_duals is None else grad_duals
    dz, dy = _respond(adjoint, qp, answer.record, grad_z, grad_duals)
    return input_gradients(qp, answer, dz, dy, needs)


def push_forward(
    adjoint: BoundAdjoint, qp: QP, answer: Answer, tangents: Sequence[Any]
) -> tuple[Tensor, Tensor]:
    """The tangents of z and of the duals."""
    slope, target = tangent_terms(qp, answer, tangents)
    return _respond(adjoint, qp, answer.record, slope, -target)


def _respond(
    adjoint: BoundAdjoint, qp: QP, record: Tensor, grad_z: Tensor, grad_duals: Tensor
) -> tuple[Tensor, Tensor]:
    respond = partial(_Adjoint.apply, adjoint, layout_of(qp), *map(values_of, qp), record)
    if not any(map(torch._C._functorch.is_legacy_batchedtensor, (grad_z, grad_duals))):
        return respond(grad_z, grad_duals)
    _LOOPED[id(respond)] = respond
    try:
        return torch.ops.lqpbench.each(grad_z, grad_duals, id(respond))
    finally:
        del _LOOPED[id(respond)]


# The older vmap behind `is_grads_batched` ignores a Function's rule, but loops over an operator.
_LOOPED: dict[int, BoundAdjoint] = {}
_LIBRARY = torch.library.Library("lqpbench", "FRAGMENT")
_LIBRARY.define("each(Tensor grad_z, Tensor grad_duals, int key) -> (Tensor, Tensor)")
_LIBRARY.impl("each", lambda z, duals, key: _LOOPED[key](z, duals), "CompositeImplicitAutograd")


class _Adjoint(torch.autograd.Function):
    """Takes the adjoint, the layout, the eight inputs, the record and the two cotangents."""

    @staticmethod
    def forward(adjoint: BoundAdjoint, *arguments: Any) -> tuple[Tensor, Tensor]:
        return adjoint(*arguments[-2:])

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
        ctx.adjoint, ctx.layout, *problem, record, _, _ = inputs
        ctx.save_for_backward(*problem, *output, record)
        ctx.save_for_forward(*problem, *output, record)

    @staticmethod
    def backward(ctx: Any, *cotangents: Any) -> tuple[Tensor | None, ...]:
        qp, response = _restore(ctx)
        needs = [a and b for a, b in zip(ctx.needs_input_grad[2:], _IS_MATRIX, strict=False)]
        with without_autocast(qp.p.device):
            dz, dy = _respond(ctx.adjoint, qp, response.record, *cotangents)
            gradients = input_gradients(qp, response, dz, dy, needs)
        return None, None, *fit_to_inputs(qp, gradients, needs), None, dz, dy

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> tuple[Tensor, Tensor]:
        qp, response = _restore(ctx)
        matrices = [t if kept else None for t, kept in zip(tangents[2:], _IS_MATRIX, strict=False)]
        grad_z, grad_duals = tangents[-2:]
        with without_autocast(qp.p.device):
            slope, target = tangent_terms(qp, response, matrices)
        return _respond(ctx.adjoint, qp, response.record, grad_z + slope, grad_duals - target)

    @staticmethod
    def vmap(info: Any, in_dims: Any, adjoint: BoundAdjoint, layout: Layout, *tensors: Any) -> Any:
        count, dims = info.batch_size, in_dims[2:]
        record, *cotangents = (
            tensor.expand(count, *tensor.shape) if dim is None else tensor.movedim(dim, 0)
            for tensor, dim in zip(tensors[INPUTS:], dims[INPUTS:], strict=True)
        )
        if dims[INPUTS] is not None:
            # The solve was mapped too, so this is one of the adjoint's batch dimensions.
            problem = into_batch(tensors[:INPUTS], dims, layout, record.ndim - 2)
            return _Adjoint.apply(adjoint, layout, *problem, record, *cotangents), (0, 0)
        respond = partial(_Adjoint.apply, adjoint, layout, *tensors[: INPUTS + 1])
        return tuple(map(torch.stack, zip(*map(respond, *cotangents), strict=True))), (0, 0)


def _restore(ctx: Any) -> tuple[QP, Answer]:
    *problem, dz, dy, record = ctx.saved_tensors
    return problem_of(problem, ctx.layout), Answer(dz, dy, record, record[..., :0])
