"""Turning an engine's answer into a `Solution`, or into the error that its failures call for."""

import torch

from lqpbench.layer.results import record as columns
from lqpbench.layer.results.answer import Answer, Shifted
from lqpbench.qp import errors
from lqpbench.qp.problem import QP
from lqpbench.qp.solution import Solution
from lqpbench.qp.status import Status
from lqpbench.qp.values import describe_crossed_bounds, describe_invalid_entry

_LISTED = 8
# The most basic fault comes first, and decides the error's type.
_FAULTS = {
    Status.INVALID: (
        errors.InvalidDataError,
        "an input is too large for float64 arithmetic",
        "Check what computes the inputs; only lb, ub and h may be infinite",
    ),
    Status.NONCONVEX: (
        errors.NonConvexError,
        "Q is not positive semidefinite, so the problem is not convex",
        "Build Q as L @ L.mT, or raise `ridge` above its most negative eigenvalue",
    ),
    Status.INFEASIBLE: (
        errors.InfeasibleError,
        "no z meets all the constraints",
        "Loosen lb, ub, h or b, or add slack variables",
    ),
    Status.UNBOUNDED: (
        errors.UnboundedError,
        "the objective falls without limit",
        "Bound z with lb and ub, or set `ridge` above 0",
    ),
    Status.MAX_ITER: (
        errors.NotConvergedError,
        "no method met `tol`",
        "Raise `max_iter` or `tol`, keep `fallback=True`, or set `ridge` above 0",
    ),
}


def as_solution(qp: QP, answer: Answer) -> Solution:
    box_dual, eq_dual, ineq_dual = answer.duals.split_with_sizes(qp.sizes(), dim=-1)
    counts = answer.record[..., : columns.ROUTE + 1].to(torch.int64).unbind(-1)
    residuals = answer.record[..., columns.PRIMAL_RESIDUAL : columns.DUAL_RESIDUAL + 1]
    primal, dual = residuals.to(answer.z.dtype, copy=True).unbind(-1)
    return Solution(
        z=answer.z,
        eq_dual=eq_dual,
        ineq_dual=ineq_dual,
        box_dual=box_dual,
        status=counts[columns.STATUS],
        iterations=counts[columns.ITERATIONS],
        primal_residual=primal,
        dual_residual=dual,
        method=counts[columns.METHOD],
        degenerate=counts[columns.DEGENERATE].bool(),
        _route=counts[columns.ROUTE],
        _shifts=answer.factors if type(answer) is Shifted else primal.new_empty((*primal.shape, 0)),
    )


def raise_for_failures(qp: QP, answer: Answer, engine: str) -> None:
    solution = as_solution(qp, answer)
    present = [status for status in _FAULTS if (solution.status == status).any()]
    if not present:
        return
    lines = [_describe(qp, solution, status, engine) for status in present]
    lines.append('To go on with the other members, pass on_failure="mask".')
    raise _FAULTS[present[0]][0]("\n".join(lines), solution)


def _explain(qp: QP, solution: Solution, status: Status, engine: str) -> tuple[str, str]:
    """The cause and the remedy, worked out for the first member with this status."""
    _, cause, remedy = _FAULTS[status]
    if status == Status.INVALID:
        return describe_invalid_entry(qp) or cause, remedy
    if status not in (Status.INFEASIBLE, Status.NONCONVEX):
        return cause, remedy
    # Imported here, since it solves a problem of its own.
    from lqpbench.layer.results.explanations import describe_conflict, describe_curvature

    failed, batch = (solution.status == status).flatten().nonzero(), tuple(solution.status.shape)
    first, which = int(failed[0]), "in the first, " if len(failed) > 1 else ""
    if status == Status.NONCONVEX:
        if found := describe_curvature(qp, batch, first):
            return f"{cause}; {which}{found[0]}", f"Build Q as L @ L.mT, or pass {found[1]}"
    elif conflict := describe_conflict(qp, batch, first, engine):
        return which + conflict, remedy
    else:
        cause = describe_crossed_bounds(qp) or cause
    return cause, remedy


def _describe(qp: QP, solution: Solution, status: Status, engine: str) -> str:
    cause, remedy = _explain(qp, solution, status, engine)
    if solution.status.ndim == 0:
        return f"The problem is {status.name}: {cause}. {remedy}."
    places = (solution.status == status).nonzero()
    names = [
        str(place[0] if len(place) == 1 else tuple(place)) for place in places[:_LISTED].tolist()
    ]
    if len(places) > _LISTED:
        names.append(f"and {len(places) - _LISTED} more")
    noun = "Member" if len(places) == 1 else "Members"
    verb = "is" if len(places) == 1 else "are"
    total = solution.status.numel()
    return f"{noun} {', '.join(names)} of {total} {verb} {status.name}: {cause}. {remedy}."
