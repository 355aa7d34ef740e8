"""The dense route after presolve: rows that are bounds or zero no longer count as rows."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lqpbench.layer.engines import pipeline
from lqpbench.layer.results.answer import Answer, Start
from lqpbench.layer.results.record import HEADER, PINNED, PRESOLVED, ROUTE, STATUS
from lqpbench.layer.structure.call import Call, Links
from lqpbench.layer.structure.presolve import Reduction
from lqpbench.layer.structure.route import Solved, flat, without_repeats
from lqpbench.qp.matrices import Sparse, as_dense
from lqpbench.qp.problem import QP
from lqpbench.qp.settings import Settings
from lqpbench.qp.status import Status

_VECTORS = (False, True, False, True, False, True, True, True)


def solve(
    qp: QP,
    batch: tuple[int, ...],
    reduction: Reduction,
    settings: Settings,
    start: Start | None,
    keep: bool,
) -> Solved:
    """`reduction` must not merge rows, since the dense route's have one limit each."""
    call = Call(qp, batch, reduction)
    if call.reduce(settings):
        _make_failures_visible(call)
    reduced = _reduced_problem(call)
    if start is not None:
        call.reduce_start(start)
        x, y = (part.view(*batch, -1).to(qp.p.dtype) for part in (call.x, call.y))
        start = Start(x, y, start.polish)
    inner, all_solved = pipeline.solve(reduced, batch, settings, start, keep)
    call.x.copy_(flat(inner.z))
    call.y.copy_(flat(inner.duals))
    header, roles = flat(inner.record).split([HEADER, 2 * reduction.size], dim=-1)
    roles = roles[:, : reduction.size]
    torch.mul(roles, roles != PINNED, out=call.links.sides)
    # A dependent row has no role, but may have a multiplier.
    call.links.sides[:, qp.n :].masked_fill_(call.y[:, qp.n :] != 0, 1)
    record = flat(call.record)
    # Presolve may have found a tie, or limits that cross by their rounding.
    record[:, STATUS], record[:, ROUTE] = 0, PRESOLVED
    record[:, :HEADER].clamp_(min=header)
    present = [block is not None for block in reduced]
    adjoint = partial(_adjoint, batch, reduction, settings.ridge, present)
    kept = (*call.links, *inner, *reduced.present().values())
    return Solved(call.answer(), all_solved, adjoint, kept if keep else ())


def _make_failures_visible(call: Call) -> None:
    """A zero row that fails is gone from the reduced problem, so a bound fails in its place."""
    status, lower = flat(call.record)[:, STATUS], call.limits[:, 0, 0]
    lower.masked_fill_(status == Status.INFEASIBLE, torch.inf)
    lower.masked_fill_(status == Status.INVALID, torch.nan)


def _reduced_problem(call: Call) -> QP:
    qp, n, m, rows = call.qp, call.qp.n, call.reduction.m, call.reduction.rows
    lower, upper = call.limits.view(*call.batch, 2, -1).unbind(-2)
    G, A = _rows(qp.G, rows[m:] - qp.m), _rows(qp.A, rows[:m])
    h, b = None if G is None else upper[..., n + m :], None if A is None else upper[..., n : n + m]
    return QP(_rows(qp.Q, None), qp.p, G, h, A, b, lower[..., :n], upper[..., :n])


def _rows(matrix: Any, rows: np.ndarray | None) -> Any:
    if rows is not None and len(rows) == 0:
        return None
    if type(matrix) is Sparse:
        matrix = as_dense(Sparse(matrix.pattern, without_repeats(matrix.values, 1)))
    if rows is None or len(rows) == matrix.shape[-2]:
        return matrix
    return without_repeats(matrix, 2).index_select(-2, torch.from_numpy(rows))


def _adjoint(
    batch: tuple[int, ...],
    reduction: Reduction,
    ridge: float,
    present: list[bool],
    qp: QP,
    kept: Sequence[Tensor],
    grad_z: Tensor | None,
    grad_duals: Tensor | None,
) -> tuple[Tensor, Tensor]:
    blocks: Any = iter(kept[7:])
    reduced = QP._make(next(blocks) if given else None for given in present)
    call = Call(qp, batch, reduction)
    call.contract(Links(*kept[:3]), grad_z, grad_duals)
    grad_y = None if grad_duals is None else call.y.view(*batch, -1).to(qp.p.dtype)
    dx, dy = adjoint_as_given(ridge, reduced, kept[3:7], grad_z, grad_y)
    call.x.copy_(flat(dx))
    call.y.copy_(flat(dy))
    return call.expand()


def adjoint_as_given(
    ridge: float, qp: QP, kept: Sequence[Tensor], grad_z: Tensor | None, grad_duals: Tensor | None
) -> tuple[Tensor, Tensor]:
    """`kept` is the engine's answer."""
    differentiate = pipeline.choose_engine("compiled").differentiate
    _, dz, _, h, _, b, lb, ub = differentiate(
        qp, Answer(*kept), grad_z, grad_duals, _VECTORS, ridge
    )
    return dz, torch.cat([lb + ub, b, h], dim=-1).neg_()
