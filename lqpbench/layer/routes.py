"""One solve from start to end, without autograd: choose a route, follow it, then raise any error.

A member that the sparse route leaves open goes on to the dense route if it is small, and
otherwise to the sparse fallback.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from math import prod

from torch import Tensor

from lqpbench.layer.dense import presolved
from lqpbench.layer.engines import pipeline
from lqpbench.layer.gradients import Gradients, input_gradients
from lqpbench.layer.results.answer import Start
from lqpbench.layer.results.failures import raise_for_failures
from lqpbench.layer.results.record import HEADER, ITERATIONS, ROUTE, SPARSE, STATUS
from lqpbench.layer.structure.call import multiply_factors
from lqpbench.layer.structure.choice import Choice, choose
from lqpbench.layer.structure.forms import fits_dense
from lqpbench.layer.structure.route import (
    Adjoint,
    Solved,
    flat,
    some_members,
    some_rows,
    some_starts,
)
from lqpbench.qp.problem import QP
from lqpbench.qp.settings import Settings
from lqpbench.qp.status import Status

# Up to this many variables and rows after presolve, the dense route soon settles any member.
_SMALL = 700


def solve(
    qp: QP,
    batch: tuple[int, ...],
    settings: Settings,
    start: Start | None,
    keep: bool,
) -> Solved:
    """`keep` asks for what the backward pass needs."""
    choice = choose(qp, prod(batch), settings)
    solved = _follow(choice, qp, batch, settings, start, keep)
    if not solved.all_solved and settings.on_failure == "raise":
        raise_for_failures(qp, solved.answer, settings.engine)
    return solved


def differentiate(
    qp: QP,
    solved: Solved,
    grad_z: Tensor | None,
    grad_duals: Tensor | None,
    needs: Sequence[bool],
    settings: Settings,
) -> Gradients:
    """The gradients that `needs` asks for, each in a shape that its input broadcasts to."""
    if solved.adjoint is None:
        engine = pipeline.choose_engine(settings.engine)
        return engine.differentiate(qp, solved.answer, grad_z, grad_duals, needs, settings.ridge)
    dz, dy = solved.adjoint(qp, solved.kept, grad_z, grad_duals)
    return input_gradients(qp, solved.answer, dz, dy, needs, multiply_factors)


def _follow(
    choice: Choice | None,
    qp: QP,
    batch: tuple[int, ...],
    settings: Settings,
    start: Start | None,
    keep: bool,
) -> Solved:
    if choice is None:
        return Solved(*pipeline.solve(qp, batch, settings, start, keep))
    if not choice.lanes:
        return presolved.solve(qp, batch, choice.reduction, settings, start, keep)
    # Imported here, so that a dense problem never waits for SciPy's sparse matrices.
    from lqpbench.layer.sparse import route

    small = choice.reduction.size <= _SMALL and fits_dense(qp)
    solved = route.solve(qp, batch, *choice, settings, start, keep, is_last_resort=not small)
    if solved.all_solved:
        return solved
    if not small:
        from lqpbench.layer.sparse import fallback

        solved = _hand_over(fallback.settle, qp, batch, solved, settings, None, keep)
    if small or (settings.fallback and fits_dense(qp)):
        solved = _hand_over(_solve_densely, qp, batch, solved, settings, start, keep)
    return solved


def _solve_densely(
    qp: QP, batch: tuple[int, ...], settings: Settings, start: Start | None, keep: bool
) -> Solved:
    choice = choose(qp, prod(batch), replace(settings, route="dense"))
    solved = _follow(choice, qp, batch, settings, start, keep)
    if solved.adjoint is not None:
        return solved
    adjoint = partial(presolved.adjoint_as_given, settings.ridge)
    return solved._replace(adjoint=adjoint, kept=tuple(solved.answer))


def _hand_over(
    solve_rest: Callable[..., Solved],
    qp: QP,
    batch: tuple[int, ...],
    solved: Solved,
    settings: Settings,
    start: Start | None,
    keep: bool,
) -> Solved:
    """Give the members that are still open to `solve_rest`, and merge what it finds."""
    if solved.all_solved:
        return solved
    z, duals, record = map(flat, solved.answer[:3])
    (index,) = (record[:, STATUS] == Status.MAX_ITER).nonzero(as_tuple=True)
    if len(index) == 0:
        return solved
    members = some_members(qp, batch, index)
    rest = solve_rest(members, (len(index),), settings, some_starts(start, batch, index), keep)
    found = rest.answer.record[:, : HEADER + qp.n].clone()
    found[:, ITERATIONS] += record[index, ITERATIONS]
    found[:, ROUTE] = SPARSE
    z[index], duals[index], record[index, : HEADER + qp.n] = *rest.answer[:2], found
    assert solved.adjoint is not None
    assert rest.adjoint is not None
    adjoint = partial(_merged_adjoint, solved.adjoint, len(solved.kept), rest.adjoint, batch, index)
    return Solved(solved.answer, False, adjoint, solved.kept + rest.kept)


def _merged_adjoint(
    first: Adjoint,
    first_count: int,
    second: Adjoint,
    batch: tuple[int, ...],
    index: Tensor,
    qp: QP,
    kept: Sequence[Tensor],
    grad_z: Tensor | None,
    grad_duals: Tensor | None,
) -> tuple[Tensor, Tensor]:
    dz, dy = first(qp, kept[:first_count], grad_z, grad_duals)
    grad_z, grad_duals = (
        g if g is None else some_rows(g, batch, index) for g in (grad_z, grad_duals)
    )
    members = some_members(qp, batch, index)
    flat(dz)[index], flat(dy)[index] = second(members, kept[first_count:], grad_z, grad_duals)
    return dz, dy
