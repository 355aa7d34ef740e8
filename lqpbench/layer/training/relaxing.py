"""`on_failure="relax"`: an infeasible member solves the nearest feasible problem."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from lqpbench.layer.results.answer import Answer, Shifted, Start
from lqpbench.layer.results.record import HEADER, ITERATIONS, STATUS
from lqpbench.layer.training.members import Some, has_status, places_of
from lqpbench.layer.training.tight import Solve, full_bounds, solve_auxiliary, solve_held
from lqpbench.qp.matrices import diagonal_matrix, join_blocks, multiply
from lqpbench.qp.problem import QP
from lqpbench.qp.settings import Settings
from lqpbench.qp.status import Status


def solve_relaxed(
    solve: Solve, qp: QP, batch: tuple[int, ...], settings: Settings, start: Start | None
) -> tuple[Answer, Tensor]:
    """Also returns which members were relaxed. Their status is SOLVED for now."""
    answer, n = solve(qp, batch, start), qp.n
    infeasible = has_status(answer, Status.INFEASIBLE)
    # Zeros that are part of the graph, so that a loss made of the shifts alone has a gradient.
    shifts = torch.where(infeasible.unsqueeze(-1), answer.duals[..., n:], 0)
    some = Some(batch, places_of(infeasible))
    if not len(some.places) or qp.m + qp.k == 0:
        return Shifted(*answer[:3], shifts), torch.zeros_like(infeasible)

    members = some.problems(qp)
    least = _least_shift(members, some.batch, settings)
    nearest = least.z[..., :n]
    ray = torch.cat([least.duals[..., :n], least.duals[..., n + qp.m + qp.k :]], dim=-1)
    relaxed = solve_held(solve, _shifted(members, nearest, ray), some.batch, ray)

    # Where no shift helps, as with crossed bounds, the member fails as that problem did.
    has_shift = has_status(least, Status.SOLVED).unsqueeze(-1)
    record = torch.where(has_shift, relaxed.record[..., :HEADER], least.record[..., :HEADER])
    record[..., ITERATIONS] += some.of(answer.record)[..., ITERATIONS]
    worked = (record[..., STATUS] == Status.SOLVED).unsqueeze(-1)
    z, duals, shift = (torch.where(worked, t, 0) for t in (*relaxed[:2], ray[..., n:]))
    answer = some.put_answer(answer, relaxed._replace(z=z, duals=duals, record=record), infeasible)
    shifts = some.put(shifts, shift, infeasible)
    return Shifted(*answer[:3], shifts), infeasible & has_status(answer, Status.SOLVED)


def _least_shift(qp: QP, batch: tuple[int, ...], settings: Settings) -> Answer:
    """Over (z, v, u): minimise |v|² + |u|² with Az - v = b, Gz - u <= h and z within its bounds.

    The rows' multipliers equal v and u, and with those of the bounds they are a ray of the shifted
    problem.
    """
    n, m, k, (lb, ub) = qp.n, qp.m, qp.k, full_bounds(qp)
    minus_v, minus_u = (diagonal_matrix(-qp.p.new_ones(size)) for size in (m, k))
    blocks = (
        diagonal_matrix(pad(qp.p.new_ones(m + k), (n, 0))),
        qp.p.new_zeros(n + m + k),
        None if qp.G is None else join_blocks([[qp.G, None, minus_u]], [k], [n, m, k]),
        qp.h,
        None if qp.A is None else join_blocks([[qp.A, minus_v, None]], [m], [n, m, k]),
        qp.b,
        pad(lb, (0, m + k), value=-torch.inf),
        pad(ub, (0, m + k), value=torch.inf),
    )
    return solve_auxiliary(blocks, batch, settings)


def _shifted(qp: QP, nearest: Tensor, ray: Tensor) -> QP:
    """The new limits are the rows at the nearest point: h + u could lose its digits to h."""
    if qp.A is not None:
        qp = qp._replace(b=multiply(qp.A, nearest))
    if qp.G is not None and qp.h is not None:
        moved = ray[..., qp.n + qp.m :] > 0
        qp = qp._replace(h=torch.where(moved, multiply(qp.G, nearest), qp.h))
    return qp
