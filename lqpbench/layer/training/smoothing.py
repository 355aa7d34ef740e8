"""`smoothing` and `gradient_smoothing`: the exact solve, and from it the barrier problem's."""

from functools import partial
from math import prod

import torch
from torch import Tensor

from lqpbench.layer import routes
from lqpbench.layer.autograd import differentiable_solve, wants_gradient
from lqpbench.layer.results import record as columns
from lqpbench.layer.results.answer import Answer, Start
from lqpbench.layer.training.barrier import compiled, equations, newton
from lqpbench.layer.training.barrier.derivatives import attach, attach_centre
from lqpbench.layer.training.barrier.system import Form
from lqpbench.layer.training.members import (
    Some,
    detached,
    has_status,
    on_values,
    places_of,
)
from lqpbench.layer.training.tight import find_ray, solve_held
from lqpbench.layer.transforms import is_transformed
from lqpbench.qp.problem import QP
from lqpbench.qp.settings import Settings
from lqpbench.qp.status import Method, Status


def solve_smoothed(
    settings: Settings, qp: QP, batch: tuple[int, ...], start: Start | None
) -> Answer:
    is_needed = settings.smoothing or wants_gradient(qp) or is_transformed()
    if not (settings.kappa and is_needed) or 0 in batch or _has_no_inequalities(qp):
        return differentiable_solve(qp, batch, settings, start)
    plan = None if is_transformed() else compiled.plan_for(qp, prod(batch), settings)
    if plan is None:
        exact = _solve_exactly(settings, qp, batch, start)
        smooth = _from_exact(settings, exact.record, False, qp, batch, Start(exact.z, exact.duals))
        return _settle(settings, qp, batch, smooth, exact)

    keep = wants_gradient(qp)
    centre, all_found = compiled.minimise(plan, qp, batch, settings, keep)

    def carried(shown: Answer) -> Answer:
        return attach_centre(qp, settings, plan, centre, shown) if keep else shown

    def smooth_answer() -> Answer:
        # Copies, since the backward pass reads the centre, and the caller may write to z.
        z, duals = (part.to(qp.p.dtype, copy=True) for part in centre[:2])
        return carried(Answer(z, duals, centre.record, centre.record))

    if all_found and settings.smoothing:
        return smooth_answer()
    exact = _solve_exactly(settings, qp, batch, start)
    if all_found and not exact.record[..., columns.STATUS].any():
        return carried(exact)
    return _settle(settings, qp, batch, smooth_answer(), exact)


def _solve_exactly(
    settings: Settings, qp: QP, batch: tuple[int, ...], start: Start | None
) -> Answer:
    if start is not None and settings.smoothing:
        # A smoothed solution has no zero multipliers. Those below their slacks stand for zeros.
        start = Start(start.z, start.duals * (start.duals.square() > settings.kappa))
    if is_transformed():
        exact = differentiable_solve(detached(qp), batch, settings, start)
    else:
        with torch.no_grad():
            exact = routes.solve(qp, batch, settings, start, keep=False).answer
    return exact._replace(record=exact.record[..., : columns.HEADER])


def _settle(
    settings: Settings, qp: QP, batch: tuple[int, ...], smooth: Answer, exact: Answer
) -> Answer:
    """A member that was not found fails as its exact solve did, or else gets a careful try."""
    missing, solved = ~has_status(smooth, Status.SOLVED), has_status(exact, Status.SOLVED)
    record = torch.where((missing & ~solved).unsqueeze(-1), exact.record, smooth.record)
    smooth = smooth._replace(record=record)
    # Room that is only the rounding of float32 data is given up if the minimiser eludes us in it.
    for dtype in dict.fromkeys([qp.p.dtype, torch.float32]):
        is_open = solved & ~has_status(smooth, Status.SOLVED)
        some = Some(batch, places_of(is_open))
        if not len(some.places):
            break
        members, start = some.problems(qp), Start(some.of(exact.z), some.of(exact.duals))
        ray = find_ray(detached(members), some.batch, start.z, settings, torch.finfo(dtype).eps)
        if dtype is qp.p.dtype or len(places_of(ray)):
            carefully = partial(_from_exact, settings, some.of(exact.record), True)
            again = solve_held(carefully, members, some.batch, ray, start)
            smooth = some.put_answer(smooth, again, is_open)
    return smooth if settings.smoothing else _with_exact_values(smooth, exact)


def _has_no_inequalities(qp: QP) -> bool:
    return qp.k == 0 and qp.lb is None and qp.ub is None


def _from_exact(
    settings: Settings, record: Tensor, careful: bool, qp: QP, batch: tuple[int, ...], start: Start
) -> Answer:
    """`record` and `start` are those of the exact solve."""
    form, solved = (
        _form(settings, qp, record, careful),
        record[..., columns.STATUS] == Status.SOLVED,
    )
    minimise = partial(newton.minimise, form, careful)
    *parts, outcome = on_values(minimise, qp, batch, *start[:2], solved.unsqueeze(-1))
    found = outcome[..., newton.FOUND] == 1
    point = attach(qp, form, equations.Point(*parts), found)

    fields = list(record.unbind(-1))
    fields[columns.STATUS] = fields[columns.STATUS].masked_fill(solved & ~found, Status.MAX_ITER)
    fields[columns.METHOD] = torch.where(found, fields[columns.METHOD], Method.NONE)
    fields[columns.ITERATIONS] = fields[columns.ITERATIONS] + outcome[..., newton.STEPS]
    fields[columns.DEGENERATE] = outcome[..., newton.IS_DEGENERATE]
    primal = torch.maximum(fields[columns.PRIMAL_RESIDUAL], outcome[..., newton.PRIMAL])
    fields[columns.PRIMAL_RESIDUAL] = torch.where(found, primal, torch.inf)
    fields[columns.DUAL_RESIDUAL] = torch.where(found, outcome[..., newton.DUAL], torch.inf)
    record = torch.stack(fields, dim=-1)
    duals, dtype = torch.cat(equations.as_duals(qp, point.y, point.w), dim=-1), qp.p.dtype
    # A copy, as the caller may change z in place.
    return Answer(point.z.to(dtype, copy=True), duals.to(dtype), record, record[..., :0])


def _form(settings: Settings, qp: QP, record: Tensor, careful: bool) -> Form:
    """The exact solve has shown which route suits the problem, and if rows may be dependent."""
    route = columns.AS_GIVEN if is_transformed() else int(record[..., columns.ROUTE].max())
    sparse = route in (columns.SPARSE, columns.LOW_RANK)
    single = qp.p.dtype is torch.float32 and qp.m > 1
    single = single and (careful or len(places_of(record[..., columns.DEGENERATE] != 0)) > 0)
    return Form(
        settings,
        sparse=sparse,
        lifted=sparse or single or careful,
        bounds_as_rows=route == columns.PRESOLVED,
        dtype=torch.float32 if single else torch.float64,
    )


def _with_exact_values(smooth: Answer, exact: Answer) -> Answer:
    """The exact solution, carrying the derivatives of the smooth one."""
    solved = has_status(exact, Status.SOLVED).unsqueeze(-1)
    found = has_status(smooth, Status.SOLVED).unsqueeze(-1) & solved
    z, duals = (
        torch.where(found, value + (carrier - carrier.detach()), 0)
        for value, carrier in zip(exact[:2], smooth[:2], strict=True)
    )
    return Answer(
        z, duals, torch.where(solved & ~found, smooth.record, exact.record), exact.factors
    )
