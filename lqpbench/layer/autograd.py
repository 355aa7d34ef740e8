"""The solve as a differentiable operation, in eager mode and under `torch.func`."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lqpbench.layer import pipeline
from lqpbench.layer.answer import Answer, Start
from lqpbench.layer.batched.implicit import pull_back, push_forward
from lqpbench.layer.gradients import fit_to_inputs
from lqpbench.qp.problem import QP, RANKS
from lqpbench.qp.settings import Settings

_INPUTS = len(RANKS)
_START_RANKS = (1, 1)


class _Options(NamedTuple):
    batch: tuple[int, ...]
    settings: Settings
    keep: bool


def differentiable_solve(
    qp: QP, batch: tuple[int, ...], settings: Settings, start: Start | None
) -> Answer:
    transformed = torch._C._are_functorch_transforms_active()
    if transformed:
        _refuse_nested_forward_mode()
    options = _Options(batch, settings, not transformed and wants_gradient(qp))
    function = _TransformableSolve if transformed else _Solve
    return Answer(*function.apply(*qp, *(start or (None, None))[:2], options))


def _refuse_nested_forward_mode() -> None:
    """Torch does not differentiate a custom `jvp` in forward mode, and would return zeros."""
    levels = [level.key() for level in torch._C._functorch.get_interpreter_stack()]
    if levels.count(torch._C._functorch.TransformType.Jvp) > 1:
        raise NotImplementedError(
            "QPLayer takes one level of forward-mode differentiation, not two; "
            "use torch.func.hessian, or jacrev in place of one jacfwd or jvp."
        )


def wants_gradient(qp: QP) -> bool:
    return torch.is_grad_enabled() and any(t is not None and t.requires_grad for t in qp)


def without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    if torch._C._is_any_autocast_enabled():
        return torch.autocast(device.type, enabled=False)
    return nullcontext()


def _forward(*arguments: Any) -> tuple[Tensor, ...]:
    *inputs, start_z, start_duals, (batch, settings, keep) = arguments
    start = None if start_z is None else Start(start_z, start_duals)
    with without_autocast(inputs[0].device):
        return tuple(pipeline.solve(QP(*inputs), batch, settings, start, keep))


def _save(ctx: Any, arguments: tuple[Any, ...], outputs: tuple[Tensor, ...]) -> None:
    ctx.options = arguments[-1]
    ctx.set_materialize_grads(False)
    ctx.mark_non_differentiable(*outputs[2:])
    ctx.save_for_backward(*arguments[:_INPUTS], *outputs)
    ctx.save_for_forward(*arguments[:_INPUTS], *outputs)


def _restore(ctx: Any) -> tuple[QP, Answer]:
    saved = ctx.saved_tensors
    return QP(*saved[:_INPUTS]), Answer(*saved[_INPUTS:])


def _is_plain(cotangent: Tensor | None) -> bool:
    """False for one that is batched by vmap, or that carries a tangent."""
    if cotangent is None:
        return True
    return torch._C._has_storage(cotangent) and torch.autograd.forward_ad._current_level < 0


class _Solve(torch.autograd.Function):
    """Takes the eight inputs, a start's z and duals, and the options."""

    @staticmethod
    def forward(ctx: Any, *arguments: Any) -> tuple[Tensor, ...]:
        outputs = _forward(*arguments)
        _save(ctx, arguments, outputs)
        return outputs

    @staticmethod
    def backward(ctx: Any, *cotangents: Any) -> tuple[Tensor | None, ...]:
        qp, answer = _restore(ctx)
        grad_z, grad_duals = cotangents[:2]
        needs, settings = ctx.needs_input_grad[:_INPUTS], ctx.options.settings
        last = ctx.options.keep and not torch.is_grad_enabled()
        if last and _is_plain(grad_z) and _is_plain(grad_duals):
            differentiate = pipeline.choose_engine(qp, settings.engine).differentiate
        else:
            differentiate = pull_back
        with without_autocast(qp.Q.device):
            gradients = differentiate(qp, answer, grad_z, grad_duals, needs, settings.ridge)
        return (*fit_to_inputs(qp, gradients, needs), None, None, None)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> tuple[Tensor | None, ...]:
        qp, answer = _restore(ctx)
        ridge = ctx.options.settings.ridge
        return (*push_forward(qp, answer, tangents[:_INPUTS], ridge), None, None)


class _TransformableSolve(_Solve):
    """The form that `torch.func` needs. Calling it costs more than a small solve does."""

    forward = staticmethod(_forward)  # type: ignore[assignment]
    setup_context = staticmethod(_save)  # type: ignore[assignment]

    @staticmethod
    def vmap(info: Any, in_dims: Any, *arguments: Any) -> Any:
        """The mapped dimension becomes one more batch dimension."""
        *tensors, (batch, settings, _) = arguments
        for i, rank in enumerate((*RANKS.values(), *_START_RANKS)):
            if in_dims[i] is not None:
                moved = tensors[i].movedim(in_dims[i], 0)
                padding = (1,) * (1 + len(batch) + rank - moved.ndim)
                tensors[i] = moved.reshape(info.batch_size, *padding, *moved.shape[1:])
        start = None if tensors[_INPUTS] is None else Start(*tensors[_INPUTS:])
        qp = QP(*tensors[:_INPUTS])
        return tuple(differentiable_solve(qp, (info.batch_size, *batch), settings, start)), (0,) * 4
