"""The solve as a pair of custom operators, which `torch.compile` keeps whole in its graph.

An operator's outputs have shapes that no value changes, but the route depends on values. So only
a problem solved as given keeps its factors, and on the other routes the backward pass solves it
again from its solution.
"""

from dataclasses import replace
from math import prod
from typing import Any

import torch
from torch import Tensor

from lqpbench.layer import pipeline, routes
from lqpbench.layer.answer import Answer, Start, empty_answer
from lqpbench.layer.autograd import wants_gradient, without_autocast
from lqpbench.layer.gradients import fit_to_inputs
from lqpbench.layer.record import AS_GIVEN, ROUTE, STATUS
from lqpbench.layer.structure.forms import has_sparse
from lqpbench.layer.structure.route import Solved
from lqpbench.qp.matrices import Pattern, Sparse, values_of
from lqpbench.qp.problem import QP
from lqpbench.qp.settings import Settings
from lqpbench.qp.status import Status

# Operators take no None in a list, so each input's form travels apart from its tensors.
_ABSENT, _DENSE, _SPARSE = range(3)
_NUMBERS = ("tol", "max_iter", "fallback", "check_convexity", "ridge")
_WORDS = ("on_failure", "engine", "route")


def traceable_solve(
    qp: QP, batch: tuple[int, ...], settings: Settings, start: Start | None
) -> Answer:
    blocks: list[Any] = list(qp.present().values())
    patterns = [block.pattern for block in blocks if type(block) is Sparse]
    outputs = _solve(
        [values_of(block) for block in blocks],
        [index for pattern in patterns for index in (pattern.rows, pattern.columns)],
        [_ABSENT if b is None else _SPARSE if type(b) is Sparse else _DENSE for b in qp],
        [float(getattr(settings, name) or 0) for name in _NUMBERS],
        " ".join([getattr(settings, name) for name in _WORDS]),
        None if start is None else start.z,
        None if start is None else start.duals,
        list(batch),
        wants_gradient(qp),
    )
    return Answer(*outputs)


def _spread(items: list[Any], mask: list[Any]) -> list[Any]:
    remaining = iter(items)
    return [next(remaining) if present else None for present in mask]


def _problem(inputs: list[Tensor], indices: list[Tensor], forms: list[int]) -> QP:
    blocks, remaining = _spread(inputs, forms), iter(indices)
    for i, form in enumerate(forms):
        if form == _SPARSE:
            # Each matrix is followed by the vector with an entry for each of its rows.
            shape = (blocks[i + 1].shape[-1], blocks[1].shape[-1])
            blocks[i] = Sparse(Pattern(shape, next(remaining), next(remaining)), blocks[i])
    return QP(*blocks)


def _settings(numbers: list[float], words: str) -> Settings:
    tol, max_iter, fallback, check_convexity, ridge = numbers
    on_failure, engine, route = words.split()
    return Settings(
        tol=tol or None,
        max_iter=min(int(max_iter), 2**61),
        on_failure=on_failure,
        engine=engine,
        fallback=bool(fallback),
        check_convexity=bool(check_convexity),
        ridge=ridge,
        route=route,
    )


def _kept_size(qp: QP, batch: list[int], words: str, keep: bool) -> int:
    if not keep or has_sparse(qp):
        return 0
    return pipeline.choose_engine(qp, words.split()[1]).kept_size(qp, prod(batch))


@torch.library.custom_op("lqpbench::solve", mutates_args=())
def _solve(
    inputs: list[Tensor],
    indices: list[Tensor],
    forms: list[int],
    numbers: list[float],
    words: str,
    start_z: Tensor | None,
    start_duals: Tensor | None,
    batch: list[int],
    keep: bool,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    qp = _problem(inputs, indices, forms)
    start = None if start_z is None or start_duals is None else Start(start_z, start_duals)
    with without_autocast(qp.p.device):
        answer, _, adjoint, _ = routes.solve(
            qp, tuple(batch), _settings(numbers, words), start, keep
        )
    if adjoint is not None:
        unused = answer.record.new_empty((*batch, _kept_size(qp, batch, words, keep)))
        answer = answer._replace(factors=unused)
    return answer[:]


@_solve.register_fake
def _solve_shapes(*arguments: Any) -> tuple[Tensor, ...]:
    inputs, indices, forms, _, words, _, _, batch, keep = arguments
    qp = _problem(inputs, indices, forms)
    return tuple(empty_answer(qp, tuple(batch), _kept_size(qp, batch, words, keep)))


@torch.library.custom_op("lqpbench::differentiate", mutates_args=())
def _differentiate(
    inputs: list[Tensor],
    indices: list[Tensor],
    forms: list[int],
    numbers: list[float],
    words: str,
    outputs: list[Tensor],
    grad_z: Tensor,
    grad_duals: Tensor,
    needs: list[bool],
) -> list[Tensor]:
    qp, settings = _problem(inputs, indices, forms), _settings(numbers, words)
    answer = Answer(*outputs)
    solved = Solved(answer, True)
    with without_autocast(qp.p.device):
        if (answer.record[..., ROUTE] != AS_GIVEN).any():
            batch, masking = tuple(answer.z.shape[:-1]), replace(settings, on_failure="mask")
            solved = routes.solve(qp, batch, masking, Start(answer.z, answer.duals), True)
            failed = answer.record[..., STATUS, None] != Status.SOLVED
            grad_z, grad_duals = grad_z.masked_fill(failed, 0), grad_duals.masked_fill(failed, 0)
        gradients = routes.differentiate(qp, solved, grad_z, grad_duals, needs, settings)
    # An operator's outputs may not be views of one another.
    fitted = [g for g in fit_to_inputs(qp, gradients, needs) if g is not None]
    return [
        g if g._base is None else g.clone(memory_format=torch.contiguous_format) for g in fitted
    ]


@_differentiate.register_fake
def _differentiate_shapes(*arguments: Any) -> list[Tensor]:
    inputs, _, forms, *_, needs = arguments
    pairs = zip(_spread(inputs, forms), needs, strict=True)
    return [tensor.new_empty(tensor.shape) for tensor, needed in pairs if needed]


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    tensors, indices, ctx.forms, ctx.numbers, ctx.words, *_ = inputs
    ctx.needs = [t is not None and t.requires_grad for t in _spread(tensors, ctx.forms)]
    ctx.input_count = len(tensors)
    ctx.mark_non_differentiable(*output[2:])
    ctx.save_for_backward(*tensors, *indices, *output)


def _backward(ctx: Any, grad_z: Tensor, grad_duals: Tensor, *_: Any) -> tuple[Any, ...]:
    saved = list(ctx.saved_tensors)
    inputs, indices, outputs = saved[: ctx.input_count], saved[ctx.input_count : -4], saved[-4:]
    found = _differentiate(
        inputs, indices, ctx.forms, ctx.numbers, ctx.words, outputs, grad_z, grad_duals, ctx.needs
    )
    gradients = zip(_spread(found, ctx.needs), ctx.forms, strict=True)
    given = [gradient for gradient, form in gradients if form != _ABSENT]
    # Torch takes a list of tensors for one, and so an empty list too, and wants one back.
    return given, [None] * len(indices), *[None] * 5, None if grad_z.ndim > 1 else [], None


_solve.register_autograd(_backward, setup_context=_save)
