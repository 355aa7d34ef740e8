"""The solve as a differentiable operation, in eager mode and under `torch.func`."""

from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd import forward_ad

from lqpbench.layer import any_order, routes
from lqpbench.layer.batched import implicit
from lqpbench.layer.gradients import fit_to_inputs
from lqpbench.layer.results.answer import Answer, Start
from lqpbench.layer.structure.route import Solved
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
from lqpbench.qp.settings import Settings


class _Route:
    """Carries the adjoint from the solve, under all of `torch.func`'s levels, back up to each."""

    adjoint: any_order.BoundAdjoint | None = None


class _Options(NamedTuple):
    batch: tuple[int, ...]
    settings: Settings
    keep: bool
    layout: Layout
    route: _Route | None  # None unless a transform or forward mode takes derivatives


def differentiable_solve(
    qp: QP,
    batch: tuple[int, ...],
    settings: Settings,
    start: Start | None,
    route: _Route | None = None,
) -> Answer:
    function: Any = _Solve
    differentiated = forward_ad._current_level >= 0
    if torch._C._are_functorch_transforms_active():
        levels = [level.key() for level in torch._C._functorch.get_interpreter_stack()]
        _refuse_nested_forward_mode(levels)
        function = _TransformableSolve
        differentiated |= set(levels) != {torch._C._functorch.TransformType.Vmap}
    if differentiated and route is None:
        route = _Route()
    layout = layout_of(qp)
    options = _Options(batch, settings, route is not None or wants_gradient(qp), layout, route)
    inputs = qp if layout is None else map(values_of, qp)
    return Answer(*function.apply(*inputs, *(start or (None, None))[:2], options))


def _refuse_nested_forward_mode(levels: list[Any]) -> None:
    """Torch does not differentiate a custom `jvp` in forward mode, and would return zeros."""
    if levels.count(torch._C._functorch.TransformType.Jvp) > 1:
        raise NotImplementedError(
            "QPLayer takes one level of forward-mode differentiation, not two; "
            "use torch.func.hessian, or jacrev in place of one jacfwd or jvp."
        )


def wants_gradient(qp: QP) -> bool:
    return torch.is_grad_enabled() and any(t is not None and values_of(t).requires_grad for t in qp)


def _solve(*arguments: Any) -> Solved:
    *inputs, start_z, start_duals, (batch, settings, keep, layout, route) = arguments
    qp, start = problem_of(inputs, layout), None if start_z is None else Start(start_z, start_duals)
    with without_autocast(qp.p.device):
        solved = routes.solve(qp, batch, settings, start, keep)
    if route is not None:
        route.adjoint = _bound_adjoint(qp, solved)
    return solved


def _bound_adjoint(qp: QP, solved: Solved) -> any_order.BoundAdjoint | None:
    """It holds no tensor of the graph, which would then hold itself."""
    if solved.adjoint is None:
        return None
    blocks: list[Any] = [None if block is None else block.detach() for block in qp]
    return partial(solved.adjoint, QP(*blocks), [tensor.detach() for tensor in solved.kept])


def _save(ctx: Any, arguments: tuple[Any, ...], solved: Solved) -> None:
    ctx.options, ctx.adjoint = arguments[-1], solved.adjoint
    ctx.set_materialize_grads(False)
    ctx.mark_non_differentiable(*solved.answer[2:])
    ctx.save_for_backward(*arguments[:INPUTS], *solved.answer, *solved.kept)
    if ctx.options.route is not None:
        ctx.save_for_forward(*arguments[:INPUTS], *solved.answer)


def _restore(ctx: Any) -> tuple[QP, Solved]:
    saved = ctx.saved_tensors
    answer, kept = Answer(*saved[INPUTS : INPUTS + 4]), saved[INPUTS + 4 :]
    return problem_of(saved[:INPUTS], ctx.options.layout), Solved(answer, True, ctx.adjoint, kept)


def is_plain(cotangent: Tensor | None) -> bool:
    """False for one that is batched by vmap, or that carries a tangent."""
    if cotangent is None:
        return True
    return torch._C._has_storage(cotangent) and forward_ad._current_level < 0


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
        needs, (_, settings, _, _, route) = ctx.needs_input_grad[:INPUTS], ctx.options
        last = route is None and not torch.is_grad_enabled()
        with without_autocast(qp.p.device):
            if last and is_plain(grad_z) and is_plain(grad_duals):
                gradients = routes.differentiate(qp, solved, grad_z, grad_duals, needs, settings)
            else:
                adjoint = _bound_adjoint(qp, solved) if route is None else route.adjoint
                given = (qp, solved.answer, grad_z, grad_duals, needs)
                if adjoint is None:
                    gradients = implicit.pull_back(*given, settings.ridge)
                else:
                    gradients = any_order.pull_back(adjoint, *given)
        return (*fit_to_inputs(qp, gradients, needs), None, None, None)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> tuple[Tensor | None, ...]:
        qp, solved = _restore(ctx)
        adjoint, given = ctx.options.route.adjoint, (qp, solved.answer, tangents[:INPUTS])
        with without_autocast(qp.p.device):
            if adjoint is None:
                return *implicit.push_forward(*given, ctx.options.settings.ridge), None, None
            return *any_order.push_forward(adjoint, *given), None, None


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
        *tensors, (batch, settings, _, layout, route) = arguments
        *inputs, start_z, start_duals = into_batch(tensors, in_dims, layout, len(batch))
        qp, batch = problem_of(inputs, layout), (info.batch_size, *batch)
        start = None if start_z is None else Start(start_z, start_duals)
        return differentiable_solve(qp, batch, settings, start, route)[:], (0,) * 4
