"""Approximate solutions from other solvers. They only suggest an active set, and prove nothing."""

from collections.abc import Callable, Iterator

import daqp
import numpy as np
import piqp

from lqpbench.verify.oracles.member import Array, Member, Point, largest, row_sizes

_DAQP_EQUALITY = 5
_DAQP_INFINITY = 1e30
# DAQP's unblocked factorisation takes seconds at n = 1000, so large problems first go without it.
_LARGE = 200


def guesses(member: Member) -> Iterator[Point]:
    """Starting points, cheapest first."""
    if len(member.p) > _LARGE:
        yield origin(member)
    for solver in (_daqp, _piqp):
        if (point := _in_unit_scale(member, solver)) is not None:
            yield point


def origin(member: Member) -> Point:
    """The point with every value zero."""
    return Point(*map(np.zeros_like, (member.p, member.b, member.h, member.p)))


def _in_unit_scale(member: Member, solver: Callable[[Member], Point | None]) -> Point | None:
    """Solve in units where z, the objective and each row are near 1, as fixed tolerances need."""
    Q, p, G, h, A, b, lb, ub = member
    G_size, A_size = row_sizes(G), row_sizes(A)
    forced = largest(
        np.concatenate((b / A_size, h.clip(max=0) / G_size, lb.clip(0), -ub.clip(max=0)))
    )
    length = forced or (largest(p) / max(largest(Q), largest(p)) if p.any() else 1.0)
    force = largest(Q) * length or largest(p) or 1.0
    point = solver(
        Member(
            Q * (length / force),
            p / force,
            G / G_size[:, None],
            h / G_size / length,
            A / A_size[:, None],
            b / A_size / length,
            lb / length,
            ub / length,
        )
    )
    if point is None or not all(np.isfinite(part).all() for part in point):
        return None
    z, eq_dual, ineq_dual, box_dual = point
    return Point(z * length, eq_dual * force / A_size, ineq_dual * force / G_size, box_dual * force)


def _daqp(member: Member) -> Point | None:
    Q, p, G, h, A, b, lb, ub = member
    upper = np.concatenate((ub, b, h)).clip(max=_DAQP_INFINITY)
    lower = np.concatenate((lb, b, np.full_like(h, -np.inf))).clip(min=-_DAQP_INFINITY)
    sense = np.where(upper == lower, _DAQP_EQUALITY, 0).astype(np.intc)
    limit = 1000 + 20 * len(upper)
    z, _, flag, info = daqp.solve(
        Q, p, np.vstack((A, G)), upper, lower, sense, primal_tol=1e-10, iter_limit=limit
    )
    if flag != 1:
        return None
    box_dual, eq_dual, ineq_dual = np.split(np.array(info["lam"]), [len(p), len(p) + len(b)])
    return Point(np.array(z), eq_dual, ineq_dual, box_dual)


def _piqp(member: Member) -> Point | None:
    """An interior point, for the linear and rank-deficient problems that DAQP gives up on."""
    Q, p, G, h, A, b, lb, ub = map(np.asfortranarray, member)
    finite = np.isfinite(h)
    solver = piqp.DenseSolver()
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = 1e-11
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = 1e-13
    solver.setup(Q, p, A, b, np.asfortranarray(G[finite]), None, h[finite], lb, ub)
    solver.solve()
    result = solver.result
    ineq_dual: Array = np.zeros_like(h)
    ineq_dual[finite] = result.z_u
    return Point(np.array(result.x), np.array(result.y), ineq_dual, result.z_bu - result.z_bl)
