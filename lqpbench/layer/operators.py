"""The solve as a pair of custom operators, which `torch.compile` keeps whole in its graph.

An operator's outputs have shapes that no value changes, but the route and its factors depend on
values. So the factors wait outside the graph for as long as the graph holds their ticket. If it
has kept only a copy of the ticket, the backward pass solves again from the solution.
"""

from dataclasses import dataclass, replace
from functools import partial
from secrets import randbits
from typing import Any
from weakref import WeakValueDictionary

import torch
from torch import Tensor

from lqpbench.layer import routes
from lqpbench.layer.autograd import wants_gradient
from lqpbench.layer.gradients import fit_to_inputs
from lqpbench.layer.results.answer import Answer, Start, empty_answer
from lqpbench.layer.results.record import STATUS
from lqpbench.layer.stand_in import on_some_engine
from lqpbench.layer.structure.forms import dense_if_required
from lqpbench.layer.structure.low_rank import drop_from_solution
from lqpbench.layer.structure.route import Adjoint, Solved
from lqpbench.layer.transforms import without_autocast
from lqpbench.qp.errors import SolveError
from lqpbench.qp.matrices import Pattern, Sparse, values_of
from lqpbench.qp.problem import QP
from lqpbench.qp.settings import Settings
from lqpbench.qp.status import Status

# Operators take no None in a list, so each input's form travels apart from its tensors.
_ABSENT, _DENSE, _SPARSE = range(3)
_NUMBERS = ("tol", "max_iter", "fallback", "check_convexity", "ridge")
_WORDS = ("on_failure", "engine", "route")


@dataclass
class _Kept:
    """What the backward pass needs beside the operator's inputs and outputs."""

    settings: Settings
    factors: Tensor
    adjoint: Adjoint | None
    tensors: tuple[Tensor, ...]


_BY_TICKET: WeakValueDictionary[int, _Kept] = WeakValueDictionary()


def traceable_solve(
    qp: QP, batch: tuple[int, ...], settings: Settings, start: Start | None, rank: int
) -> Answer:
    """No handler around a compiled graph runs, so the operator takes a lifted problem's `rank`."""
    blocks: list[Any] = list(qp.present().values())
    patterns = [block.pattern for block in blocks if type(block) is Sparse]
    z, duals, record, _ = _solve(
        [values_of(block) for block in blocks],
        [index for pattern in patterns for index in (pattern.rows, pattern.columns)],
        [_ABSENT if b is None else _SPARSE if type(b) is Sparse else _DENSE for b in qp],
        [float(getattr(settings, name) or 0) for name in _NUMBERS],
        " ".join([getattr(settings, name) for name in _WORDS]),
        None if start is None else start.z,
        None if start is None else start.duals,
        list(batch),
        wants_gradient(qp),
        rank,
    )
    return Answer(z, duals, record, record[..., :0])


def _spread(items: list[Any], mask: list[Any]) -> list[Any]:
    remaining = iter(items)
    return [next(remaining) if present else None for present in mask]


def _problem(inputs: list[Tensor], indices: list[Tensor], forms: list[int]) -> QP:
    blocks, remaining = _spread(inputs, forms), iter([index.clone() for index in indices])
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


def _follow(
    keep: bool, qp: QP, batch: tuple[int, ...], settings: Settings, start: Start | None
) -> tuple[Answer, _Kept]:
    with without_autocast(qp.p.device):
        answer, _, adjoint, tensors = routes.solve(qp, batch, settings, start, keep)
    return answer, _Kept(settings, answer.factors, adjoint, tensors)


def _issue_ticket(kept: _Kept, graph_s: list[Tensor]) -> Tensor:
    """The compiler may overwrite the graph's tensors, so nothing that is kept shares them."""
    taken = {tensor.untyped_storage()._cdata for tensor in graph_s}
    kept.tensors = tuple(
        t.detach().clone() if t.untyped_storage()._cdata in taken else t for t in kept.tensors
    )
    number = randbits(63)
    ticket = torch.tensor(number, device="cpu")
    ticket.untyped_storage().kept = _BY_TICKET[number] = kept  # type: ignore[attr-defined]
    return ticket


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
    rank: int,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    qp = _problem(inputs, indices, forms)
    start = None if start_z is None or start_duals is None else Start(start_z, start_duals)
    settings = _settings(numbers, words)
    try:
        answer, kept = on_some_engine(partial(_follow, keep), qp, tuple(batch), settings, start)
    except SolveError as error:
        error.solution = drop_from_solution(error.solution, rank) if rank else error.solution
        raise
    return answer.z, answer.duals, answer.record, _issue_ticket(kept, [*inputs, *answer[:3]])


@_solve.register_fake
def _solve_shapes(*arguments: Any) -> tuple[Tensor, ...]:
    inputs, indices, forms, *_, batch, _, _ = arguments
    answer = empty_answer(_problem(inputs, indices, forms), tuple(batch), 0)
    return *answer[:3], answer.z.new_empty((), dtype=torch.int64, device="cpu")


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
    qp: Any = _problem(inputs, indices, forms)
    z, duals, record, ticket = outputs
    if (kept := _BY_TICKET.get(int(ticket))) is None:
        failed = record[..., STATUS, None] != Status.SOLVED
        grad_z, grad_duals = grad_z.masked_fill(failed, 0), grad_duals.masked_fill(failed, 0)
        masking, start = replace(_settings(numbers, words), on_failure="mask"), Start(z, duals)
        again, kept = on_some_engine(partial(_follow, True), qp, z.shape[:-1], masking, start)
        z, duals, record, _ = again
    solved = Solved(Answer(z, duals, record, kept.factors), True, kept.adjoint, kept.tensors)
    taken = dense_if_required(qp, kept.settings)
    with without_autocast(qp.p.device):
        gradients = routes.differentiate(taken, solved, grad_z, grad_duals, needs, kept.settings)
    for i, gradient in enumerate(gradients):
        if gradient is not None and type(qp[i]) is not type(taken[i]):
            gradients[i] = gradient.flatten(-2)[..., qp[i].pattern.places()]
    # An operator's outputs may not be views of one another.
    fitted = [g.contiguous() for g in fit_to_inputs(qp, gradients, needs) if g is not None]
    return [g if g._base is None else g.clone() for g in fitted]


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
    return given, [None] * len(indices), *[None] * 5, None if grad_z.ndim > 1 else [], None, None


_solve.register_autograd(_backward, setup_context=_save)
