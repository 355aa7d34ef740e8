"""The solve as a pair of custom operators, which `torch.compile` keeps whole in its graph."""

from math import prod
from typing import Any

import torch
from torch import Tensor

from lqpbench.layer import pipeline
from lqpbench.layer.answer import Answer, Start, empty_answer
from lqpbench.layer.autograd import wants_gradient, without_autocast
from lqpbench.layer.gradients import fit_to_inputs
from lqpbench.qp.problem import QP
from lqpbench.qp.settings import Settings


def traceable_solve(
    qp: QP, batch: tuple[int, ...], settings: Settings, start: Start | None
) -> Answer:
    outputs = _solve(
        list(qp.present().values()),
        [tensor is not None for tensor in qp],
        None if start is None else start.z,
        None if start is None else start.duals,
        list(batch),
        wants_gradient(qp),
        settings.tolerance(qp.Q.dtype),
        settings.max_iter,
        settings.on_failure,
        settings.engine,
        settings.fallback,
        settings.check_convexity,
        float(settings.ridge),
    )
    return Answer(*outputs)


def _spread(items: list[Any], mask: list[bool]) -> list[Any]:
    """Operators take no lists with None in them, so absent entries travel as a mask."""
    remaining = iter(items)
    return [next(remaining) if present else None for present in mask]


@torch.library.custom_op("lqpbench::solve", mutates_args=())
def _solve(
    inputs: list[Tensor],
    present: list[bool],
    start_z: Tensor | None,
    start_duals: Tensor | None,
    batch: list[int],
    keep: bool,
    tol: float,
    max_iter: int,
    on_failure: str,
    engine: str,
    fallback: bool,
    check_convexity: bool,
    ridge: float,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    settings = Settings(
        tol=tol,
        max_iter=max_iter,
        on_failure=on_failure,
        engine=engine,
        fallback=fallback,
        check_convexity=check_convexity,
        ridge=ridge,
    )
    start = None if start_z is None or start_duals is None else Start(start_z, start_duals)
    with without_autocast(inputs[0].device):
        return pipeline.solve(QP(*_spread(inputs, present)), tuple(batch), settings, start, keep)[:]


@_solve.register_fake
def _solve_shapes(*arguments: Any) -> tuple[Tensor, ...]:
    inputs, present, _, _, batch, keep, _, _, _, engine = arguments[:10]
    qp = QP(*_spread(inputs, present))
    size = pipeline.choose_engine(qp, engine).kept_size(qp, prod(batch)) if keep else 0
    return tuple(empty_answer(qp, tuple(batch), size))


@torch.library.custom_op("lqpbench::differentiate", mutates_args=())
def _differentiate(
    inputs: list[Tensor],
    present: list[bool],
    outputs: list[Tensor],
    grad_z: Tensor | None,
    grad_duals: Tensor | None,
    needs: list[bool],
    engine: str,
    ridge: float,
) -> list[Tensor]:
    qp = QP(*_spread(inputs, present))
    differentiate = pipeline.choose_engine(qp, engine).differentiate
    with without_autocast(qp.Q.device):
        gradients = differentiate(qp, Answer(*outputs), grad_z, grad_duals, needs, ridge)
    # An operator's outputs may not be views of one another.
    fitted = [g for g in fit_to_inputs(qp, gradients, needs) if g is not None]
    return [
        g if g._base is None else g.clone(memory_format=torch.contiguous_format) for g in fitted
    ]


@_differentiate.register_fake
def _differentiate_shapes(*arguments: Any) -> list[Tensor]:
    inputs, present, _, _, _, needs = arguments[:6]
    pairs = zip(_spread(inputs, present), needs, strict=True)
    return [tensor.new_empty(tensor.shape) for tensor, needed in pairs if needed]


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    tensors, ctx.present, *_, ctx.engine, _, _, ctx.ridge = inputs
    ctx.needs = [t is not None and t.requires_grad for t in _spread(tensors, ctx.present)]
    ctx.arguments = len(inputs)
    ctx.mark_non_differentiable(*output[2:])
    ctx.save_for_backward(*tensors, *output)


def _backward(ctx: Any, grad_z: Tensor, grad_duals: Tensor, *_: Any) -> tuple[Any, ...]:
    saved = list(ctx.saved_tensors)
    inputs, outputs = saved[:-4], saved[-4:]
    found = _differentiate(
        inputs, ctx.present, outputs, grad_z, grad_duals, ctx.needs, ctx.engine, ctx.ridge
    )
    gradients = zip(_spread(found, ctx.needs), ctx.present, strict=True)
    return [gradient for gradient, present in gradients if present], *[None] * (ctx.arguments - 1)


_solve.register_autograd(_backward, setup_context=_save)
