"""The sparse route from the caller's problem to its answer, and the adjoint."""

from collections.abc import Sequence
from functools import partial
from math import prod

from torch import Tensor

from lqpbench.layer.results.answer import Start
from lqpbench.layer.sparse import engine
from lqpbench.layer.sparse.symbolic import analysis_of
from lqpbench.layer.structure.call import Call, Links
from lqpbench.layer.structure.presolve import Reduction
from lqpbench.layer.structure.route import Solved
from lqpbench.qp.problem import QP
from lqpbench.qp.settings import Settings


def solve(
    qp: QP,
    batch: tuple[int, ...],
    reduction: Reduction,
    lanes: int,
    settings: Settings,
    start: Start | None,
    keep: bool,
    is_last_resort: bool,
) -> Solved:
    """Unless it `is_last_resort`, it leaves open each member that it cannot solve exactly."""
    analysis = analysis_of(reduction)
    engine.require_room(qp, prod(batch), analysis, lanes, keep)
    call = Call(qp, batch, reduction)
    call.reduce(settings)
    if start is not None:
        call.reduce_start(start)
    kept, failures = engine.solve(call, analysis, lanes, settings, keep, start, is_last_resort)
    adjoint = partial(_adjoint, batch, reduction, lanes)
    return Solved(call.answer(), not failures, adjoint, (*call.links, kept) if keep else ())


def _adjoint(
    batch: tuple[int, ...],
    reduction: Reduction,
    lanes: int,
    qp: QP,
    kept: Sequence[Tensor],
    grad_z: Tensor | None,
    grad_duals: Tensor | None,
) -> tuple[Tensor, Tensor]:
    call = Call(qp, batch, reduction)
    call.contract(Links(*kept[:3]), grad_z, grad_duals)
    engine.solve_adjoint(call, analysis_of(reduction), lanes, kept[3])
    return call.expand()
