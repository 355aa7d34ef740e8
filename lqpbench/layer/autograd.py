"""The solve as a differentiable operation, in eager mode and under `torch.func`."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lqpbench.layer import routes
from lqpbench.layer.answer import Answer, Start
from lqpbench.layer.batched.implicit import pull_back, push_forward
from lqpbench.layer.gradients import Gradients, fit_to_inputs
from lqpbench.layer.structure.forms import densified, has_sparse
from lqpbench.layer.structure.route import Solved
from lqpbench.qp.matrices import Pattern, Sparse, patterns_of, values_of, with_patterns
from lqpbench.qp.problem import QP, RANKS
from lqpbench.qp.settings import Settings

_INPUTS = len(RANKS)
_START_RANKS = (1, 1)


class _Options(NamedTuple):
    batch: tuple[int, ...]
    settings: Settings
    keep: bool
    as_given: bool  # skip the routes, since derivatives will be taken in tensor operations
    patterns: list[Pattern | None] | None  # of the inputs, if any is sparse


def differentiable_solve(
    qp: QP, batch: tuple[int, ...], settings: Settings, start: Start | None, as_given: bool = False
) -> Answer:
    transformed = torch._C._are_functorch_transforms_active()
    if transformed:
        _refuse_nested_forward_mode()
    as_given = as_given or transformed or torch.autograd.forward_ad._current_level >= 0
    if as_given:
        qp = densified(qp, "Forward-mode differentiation, like all of torch.func,")
    keep, patterns = not transformed and wants_gradient(qp), None
    if has_sparse(qp):
        patterns, qp = patterns_of(qp), QP(*map(values_of, qp))
    options = _Options(batch, settings, keep, as_given, patterns)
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
    return torch.is_grad_enabled() and any(t is not None and values_of(t).requires_grad for t in qp)


def without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    if torch._C._is_any_autocast_enabled():
        return torch.autocast(device.type, enabled=False)
    return nullcontext()


def _problem(inputs: Sequence[Any], options: _Options) -> QP:
    return QP(*(inputs if options.patterns is None else with_patterns(options.patterns, inputs)))


def _solve(*arguments: Any) -> Solved:
    *inputs, start_z, start_duals, options = arguments
    qp, (batch, settings, keep, as_given, _) = _problem(inputs, options), options
    start = None if start_z is None else Start(start_z, start_duals)
    with without_autocast(qp.p.device):
        return routes.solve(qp, batch, settings, start, keep, as_given)


def _save(ctx: Any, arguments: tuple[Any, ...], solved: Solved) -> None:
    ctx.options, ctx.adjoint = arguments[-1], solved.adjoint
    ctx.set_materialize_grads(False)
    ctx.mark_non_differentiable(*solved.answer[2:])
    ctx.save_for_backward(*arguments[:_INPUTS], *solved.answer, *solved.kept)
    if ctx.options.as_given:
        ctx.save_for_forward(*arguments[:_INPUTS], *solved.answer)


def _restore(ctx: Any) -> tuple[QP, Solved]:
    saved = ctx.saved_tensors
    answer, kept = Answer(*saved[_INPUTS : _INPUTS + 4]), saved[_INPUTS + 4 :]
    return _problem(saved[:_INPUTS], ctx.options), Solved(answer, True, ctx.adjoint, kept)


def _pull_back(
    qp: QP,
    solved: Solved,
    grad_z: Tensor | None,
    grad_duals: Tensor | None,
    needs: Sequence[bool],
    settings: Settings,
) -> Gradients:
    """The gradients in tensor operations, which torch can differentiate and vmap."""
    dense, answer = densified(qp, "A second derivative, like a batched cotangent,"), solved.answer
    if solved.adjoint is not None:
        answer = routes.with_dense_record(dense, answer, settings)
    gradients = pull_back(dense, answer, grad_z, grad_duals, needs, settings.ridge)
    for i, (block, gradient) in enumerate(zip(qp, gradients, strict=True)):
        if type(block) is Sparse and gradient is not None:
            gradients[i] = gradient[..., block.pattern.rows, block.pattern.columns]
    return gradients


def _is_plain(cotangent: Tensor | None) -> bool:
    """False for one that is batched by vmap, or that carries a tangent."""
    if cotangent is None:
        return True
    return torch._C._has_storage(cotangent) and torch.autograd.forward_ad._current_level < 0


class _Solve(torch.autograd.Function):
    """Takes the eight inputs, a start's z and duals, and the options."""

    @staticmethod
    def forward(ctx: Any, *arguments: Any) -> tuple[Tensor, ...]:
        solved = _solve(*arguments)
        _save(ctx, arguments, solved)
        return solved.answer[:]

    @staticmethod
    def backward(ctx: Any, *cotangents: Any) -> tuple[Tensor | None, ...]:
        qp, solved = _restore(ctx)
        grad_z, grad_duals = cotangents[:2]
        needs, settings = ctx.needs_input_grad[:_INPUTS], ctx.options.settings
        last = ctx.options.keep and not torch.is_grad_enabled()
        plain = last and _is_plain(grad_z) and _is_plain(grad_duals)
        differentiate = routes.differentiate if plain else _pull_back
        with without_autocast(qp.p.device):
            gradients = differentiate(qp, solved, grad_z, grad_duals, needs, settings)
        return (*fit_to_inputs(qp, gradients, needs), None, None, None)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> tuple[Tensor | None, ...]:
        qp, solved = _restore(ctx)
        ridge = ctx.options.settings.ridge
        return (*push_forward(qp, solved.answer, tangents[:_INPUTS], ridge), None, None)


class _TransformableSolve(_Solve):
    """The form that `torch.func` needs. Calling it costs more than a small solve does."""

    @staticmethod
    def forward(*arguments: Any) -> tuple[Tensor, ...]:
        return _solve(*arguments).answer[:]

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        _save(ctx, inputs, Solved(Answer(*output), True))

    @staticmethod
    def vmap(info: Any, in_dims: Any, *arguments: Any) -> Any:
        """The mapped dimension becomes one more batch dimension."""
        *tensors, (batch, settings, *_) = arguments
        for i, rank in enumerate((*RANKS.values(), *_START_RANKS)):
            if in_dims[i] is not None:
                moved = tensors[i].movedim(in_dims[i], 0)
                padding = (1,) * (1 + len(batch) + rank - moved.ndim)
                tensors[i] = moved.reshape(info.batch_size, *padding, *moved.shape[1:])
        start = None if tensors[_INPUTS] is None else Start(*tensors[_INPUTS:])
        qp = QP(*tensors[:_INPUTS])
        answer = differentiable_solve(qp, (info.batch_size, *batch), settings, start, True)
        return answer[:], (0,) * 4
