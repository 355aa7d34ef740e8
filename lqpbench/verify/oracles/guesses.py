"""Approximate solutions from other solvers. They only suggest an active set, and prove nothing."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import daqp
import numpy as np
import piqp
from scipy import sparse

from lqpbench.verify.oracles.member import Array, Member, Point, entries, largest, scaled

Solver = Callable[[Member], Point | None]

_DAQP_EQUALITY = 5
_DAQP_INFINITY = 1e30
# DAQP's unblocked factorisation takes seconds at n = 1000, so large problems first go without it.
_LARGE = 200
# Past this many variables a step can take a second, and the last digits take most of the steps.
HUGE = 5000
_GEOMETRIC_PASSES = 30
# In units where the solution is near 1, a limit this far off only hinders an interior point.
_FAR = 1e10


def first_guesses(member: Member) -> Iterator[Point | None]:
    """Starting points, cheapest first. None is a solver that gave up."""
    # Published problems come in units that suit solvers, and here a wasted guess is dear.
    if len(member.p) > HUGE:
        yield interior_point(member)
    if not member.is_sparse:
        if len(member.p) > _LARGE:
            yield origin(member)
        yield in_units(member, _daqp, _common_unit(member))
    yield in_units(member, interior_point, _common_unit(member))
    units = _geometric_units(member)
    yield in_units(member, interior_point, units)
    if not member.is_sparse:
        yield in_units(member, _daqp, units)
    if len(member.p) <= HUGE:
        yield interior_point(member)


def origin(member: Member) -> Point:
    """The point with every value zero."""
    return Point(np.zeros_like(member.p), np.zeros_like(member.limits))


def in_units(member: Member, solver: Solver, units: Array) -> Point | None:
    """Solve with z in `units`, and the objective and each row near 1, as fixed tolerances need."""
    terms = member.largest_terms(units)
    factors = 1 / np.where(terms > 0, terms, 1.0)
    row, Q = member.blocks(factors), scaled(member.Q, units, units)
    weight = largest(Q) or largest(member.p * units) or 1.0
    weight = max(weight, float(np.median(np.abs(member.p * units))))
    point = solver(
        replace(
            member,
            Q=Q / weight,
            p=member.p * units / weight,
            G=scaled(member.G, row["h"], units),
            h=member.h * row["h"],
            A=scaled(member.A, row["b"], units),
            b=member.b * row["b"],
            lb=member.lb / units,
            ub=member.ub / units,
        )
    )
    return point and Point(point.z * units, point.y * factors * weight)


def _common_unit(member: Member) -> Array:
    """One unit for all variables: how far from zero the constraints, or else p, would push z."""
    ones = np.ones_like(member.p)
    terms = member.largest_terms(ones)
    pushes = np.where(member.is_equality, np.abs(member.limits), np.maximum(-member.limits, 0))
    cost = largest(member.p)
    pull = cost / max(largest(member.Q), cost) if cost else 1.0
    return ones * (largest(pushes / np.where(terms > 0, terms, 1.0)) or pull)


def _geometric_units(member: Member) -> Array:
    """The units that bring all the data nearest to 1, by least squares on their logarithms.

    A constant is a term in one more variable, whose unit is 1. The objective is one more row.
    """
    n, count = len(member.p), len(member.limits)
    C, Q = member.C, entries(member.Q)
    usable = np.isfinite(member.limits) & ~(member.is_bound & (member.limits == 0))
    kept, costs = usable[C.rows], np.flatnonzero(member.p)
    limited = np.flatnonzero(usable & (member.limits != 0))
    rows = np.concatenate((C.rows[kept], limited, np.full(len(Q.rows) + len(costs), count)))
    first = np.concatenate((C.columns[kept], np.full(len(limited), n), Q.rows, costs))
    second = np.full(len(rows), n)
    second[len(rows) - len(costs) - len(Q.rows) :][: len(Q.rows)] = Q.columns
    values = np.concatenate((C.values[kept], member.limits[limited], Q.values, member.p[costs]))
    ones, each = np.ones(len(rows)), np.arange(len(rows))
    variables = sparse.csr_array((ones, (each, first)), (len(rows), n + 1))
    variables += sparse.csr_array((ones, (each, second)), (len(rows), n + 1))
    groups = sparse.csr_array((ones, (each, rows)), (len(rows), count + 1))
    system = sparse.hstack((variables[:, :n], groups), format="csr")
    norms = np.sqrt(np.maximum((system * system).sum(0), 1))
    logarithms = sparse.linalg.lsqr(
        system / norms, -np.log2(np.abs(values)), iter_lim=10 * _GEOMETRIC_PASSES
    )[0]
    return np.exp2((logarithms / norms)[:n].round())


def _daqp(member: Member) -> Point | None:
    m, n = len(member.b), len(member.p)
    upper = np.concatenate((member.ub, member.b, member.h)).clip(max=_DAQP_INFINITY)
    lower = np.concatenate((member.lb, member.b, np.full_like(member.h, -np.inf)))
    lower = lower.clip(min=-_DAQP_INFINITY)
    sense = np.where(upper == lower, _DAQP_EQUALITY, 0).astype(np.intc)
    Q, rows = np.ascontiguousarray(member.Q), np.ascontiguousarray(np.vstack((member.A, member.G)))
    limit = 1000 + 20 * len(upper)
    z, _, flag, info = daqp.solve(
        Q, member.p, rows, upper, lower, sense, primal_tol=1e-10, iter_limit=limit
    )
    duals = np.array(info["lam"])
    return Point.of(np.array(z), duals[n : n + m], duals[n + m :], duals[:n]) if flag == 1 else None


def interior_point(member: Member) -> Point | None:
    """PIQP's answer. Where multipliers are not unique, as many as possible are positive."""
    solver, form = piqp.DenseSolver(), np.asfortranarray
    if member.is_sparse:
        solver, form = piqp.SparseSolver(), sparse.csc_matrix
    settings = solver.settings
    tol, settings.max_iter = (1e-10, 120) if len(member.p) > HUGE else (1e-12, 250)
    settings.eps_abs = settings.eps_duality_gap_abs = tol
    settings.eps_rel = settings.eps_duality_gap_rel = tol / 100
    near = member.h < _FAR
    lb = np.where(member.lb > -_FAR, member.lb, -np.inf)
    ub = np.where(member.ub < _FAR, member.ub, np.inf)
    Q, A, G = form(member.Q), form(member.A), form(member.G[near])
    solver.setup(Q, member.p, A, member.b, G, None, member.h[near], lb, ub)
    solver.solve()
    result, ineq_dual = solver.result, np.zeros_like(member.h)
    ineq_dual[near] = result.z_u
    return Point(
        np.array(result.x), np.concatenate((result.y, ineq_dual, result.z_bl, result.z_bu))
    )
