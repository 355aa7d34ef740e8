"""A solve with smoothing or relaxing, and the error that its failures call for."""

from dataclasses import replace
from functools import lru_cache, partial

import torch
from torch import Tensor

from lqpbench.layer.results.answer import Answer, Start
from lqpbench.layer.results.failures import as_solution, raise_for_failures
from lqpbench.layer.results.record import STATUS
from lqpbench.layer.structure.forms import densified
from lqpbench.layer.training.members import on_values, places_of
from lqpbench.layer.training.relaxing import solve_relaxed
from lqpbench.layer.training.smoothing import solve_smoothed
from lqpbench.layer.transforms import is_transformed, without_autocast
from lqpbench.qp.errors import InfeasibleError, NotConvergedError, SolveError
from lqpbench.qp.problem import QP
from lqpbench.qp.settings import Settings
from lqpbench.qp.status import Status

_NO_MINIMISER = (
    "With smoothing, this also means that the barrier problem's minimiser was not found. It has "
    "none if some slack can grow without limit at no cost: bound z, or set `ridge` above 0. "
    "Otherwise the smoothing is too small beside the costs: raise it."
)
_NO_SHIFT = 'on_failure="relax" shifts only h and b, and no finite shift of those helps.'


def solve_for_training(
    qp: QP, batch: tuple[int, ...], settings: Settings, start: Start | None
) -> Answer:
    if is_transformed():
        qp = densified(qp, "Forward-mode differentiation, like all of torch.func,")
    masking, relaxed = _masking(settings), None
    solve = partial(solve_smoothed, masking)
    with without_autocast(qp.p.device):
        if settings.on_failure == "relax":
            answer, relaxed = solve_relaxed(solve, qp, batch, masking, start)
        else:
            answer = solve(qp, batch, start)
    # The status of a solved member is 0.
    if settings.on_failure != "mask" and len(places_of(answer.record[..., STATUS])):
        marked = answer if relaxed is None else _marked_infeasible(answer, relaxed)
        on_values(partial(_raise, settings, type(answer)), qp, batch, answer.record, *marked)
    return answer if relaxed is None else _marked_infeasible(answer, relaxed)


@lru_cache(maxsize=64)
def _masking(settings: Settings) -> Settings:
    return replace(settings, on_failure="mask")


def _marked_infeasible(answer: Answer, relaxed: Tensor) -> Answer:
    record = answer.record.clone()
    record[..., STATUS] = torch.where(relaxed, Status.INFEASIBLE, record[..., STATUS])
    return answer._replace(record=record)


def _raise(
    settings: Settings, kind: type[Answer], qp: QP, _: tuple[int, ...], *tensors: Tensor
) -> tuple[Tensor, ...]:
    """`tensors` are a record in which relaxed members count as solved, then the answer."""
    answer = kind(*tensors[1:])
    try:
        raise_for_failures(qp, answer._replace(record=tensors[0]), settings.engine)
    except SolveError as error:
        lines = [str(error)]
        if isinstance(error, NotConvergedError) and settings.kappa:
            lines.insert(1, _NO_MINIMISER)
        if isinstance(error, InfeasibleError) and settings.on_failure == "relax":
            lines.insert(1, _NO_SHIFT)
        raise type(error)("\n".join(lines), as_solution(qp, answer)) from None
    return ()
