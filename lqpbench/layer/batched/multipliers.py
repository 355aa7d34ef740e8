"""The proximal method of multipliers, for members that ADMM leaves open.

It is ADMM with each z-update and projection minimised together, by Newton's method with an exact
line search. Every step lowers the augmented Lagrangian, so it converges where the finish stalls.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from lqpbench.layer.batched.algebra import cholesky_solve, inner, largest, times
from lqpbench.layer.batched.certificates import clean, proves_descent_ray, proves_infeasible
from lqpbench.layer.batched.finish import Iterate, finish, sides
from lqpbench.layer.batched.members import Members, take
from lqpbench.layer.batched.penalised import dual_over_primal, factor_penalised
from lqpbench.layer.batched.results import Results
from lqpbench.layer.engines import tuning
from lqpbench.qp.status import Method, Status


class _Round(NamedTuple):
    """The centre (z, dual) of a round, and its penalties on each row of K and each variable."""

    z: Tensor
    dual: Tensor
    rho: Tensor
    proximity: Tensor


def run_multipliers(
    results: Results, members: Members, at: Iterate, unit: Tensor, first_tightness: float
) -> None:
    """UNBOUNDED here says nothing of feasibility."""
    tightness = torch.full_like(unit, first_tightness)
    for done in range(tuning.MULTIPLIER_ROUNDS):
        penalty = unit / members.scale**2
        rho = penalty * tuning.FIRST_PENALTY * tightness
        nearness = tuning.FIRST_PROXIMITY / tightness
        centre = _Round(at.z, at.dual, rho, penalty[:, : members.n] * nearness)
        z, reached = _minimise(results, members, at.place, centre)
        # Multipliers from an unfinished round mislead.
        dual = torch.where(reached.unsqueeze(-1), _multipliers(members, centre, z), at.dual)
        ray, infeasible = (reached & proved for proved in _proved_by_change(members, at, z, dual))
        results.decide(at.place[ray], Status.UNBOUNDED)
        results.decide(at.place[infeasible], Status.INFEASIBLE)
        growth = torch.where(reached.unsqueeze(-1), tuning.TIGHTENING, torch.ones_like(unit))
        traded = torch.where(_primal_lags(members, centre, z, dual), unit * growth, unit / growth)
        unit = torch.where(tightness < tuning.MOST_TIGHTNESS, unit, traded)
        tightness = torch.where(tightness < tuning.MOST_TIGHTNESS, tightness * growth, tightness)
        at = Iterate(at.place, z, dual)
        side = sides(members, dual)[reached]
        patience = min(max(done - tuning.EASY_ROUNDS, 0), tuning.MOST_PATIENCE)
        some, lenient = take(members, reached), done >= tuning.STRICT_ROUNDS
        finish(results, some, take(at, reached), side, patience, Method.MULTIPLIERS, lenient)
        # A softened cost is no stand-in once its variable leaves the bound.
        left = ((members.soft_p != members.p) & (dual[:, : members.n] == 0)).any(-1, keepdim=True)
        members = members._replace(soft_p=torch.where(left, members.p, members.soft_p))
        going = results.may_continue(at.place)
        if not going.any():
            return
        members, at = take(members, going), take(at, going)
        unit, tightness = unit[going], tightness[going]


def _proved_by_change(
    members: Members, at: Iterate, z: Tensor, dual: Tensor
) -> tuple[Tensor, Tensor]:
    """Without a solution, the point moves along a descent ray or the multipliers along a mix."""
    n, scale = members.n, members.scale
    ray = clean(z - at.z, scale[:, :n], tuning.CHANGE_NOISE)
    mix = clean((dual - at.dual)[:, n:], 1 / scale[:, n:], tuning.CHANGE_NOISE)
    return proves_descent_ray(members, ray)[:, 0], proves_infeasible(members, mix)[:, 0]


def _primal_lags(members: Members, centre: _Round, z: Tensor, dual: Tensor) -> Tensor:
    """Whether the round left a larger relative primal residual than dual."""
    primal = largest((dual - centre.dual) / centre.rho / members.scale)
    stationarity = largest((z - centre.z) * centre.proximity * members.scale[:, : members.n])
    return primal * dual_over_primal(members, z) > stationarity


def _multipliers(members: Members, centre: _Round, z: Tensor) -> Tensor:
    value = members.extend(z)
    above = (centre.dual + centre.rho * (value - members.upper)).clamp(min=0)
    return above + (centre.dual + centre.rho * (value - members.lower)).clamp(max=0)


def _minimise(
    results: Results, members: Members, index: Tensor, centre: _Round
) -> tuple[Tensor, Tensor]:
    """Also returns who reached the minimum: a step that left every row on its side."""
    z, reached = centre.z.clone(), torch.zeros_like(index, dtype=torch.bool)
    for _ in range(tuning.NEWTON_STEPS):
        going = ~reached & results.may_continue(index)
        if not going.any():
            break
        results.count(index[going], 1)
        some, around = take(members, going), take(centre, going)
        before = _multipliers(some, around, z[going])
        z[going] = moved = _newton_step(some, around, z[going], before)
        after = _multipliers(some, around, moved)
        reached[going] = (sides(some, before) == sides(some, after)).all(dim=-1)
    return z, reached


def _newton_step(members: Members, centre: _Round, z: Tensor, dual: Tensor) -> Tensor:
    penalty = centre.rho * sides(members, dual).abs()
    penalty[:, : members.n] += centre.proximity
    smooth = times(z, members.Q) + members.soft_p + centre.proximity * (z - centre.z)
    direction = -cholesky_solve(factor_penalised(members, penalty), smooth + members.fold(dual))
    slope = inner(smooth, direction)
    curvature = inner(times(direction, members.Q), direction).clamp(min=0)
    curvature = curvature + inner(centre.proximity, direction**2)

    # The derivative along the direction is piecewise linear and rising: find its zero.
    motion, shifted = members.extend(direction), members.extend(z) + centre.dual / centre.rho
    length = torch.ones_like(slope)
    low, high = torch.zeros_like(slope), torch.full_like(slope, torch.inf)
    for _ in range(tuning.LINE_SEARCH_STEPS):
        moved = shifted + length * motion
        excess = moved - members.project(moved)
        first = slope + curvature * length + inner(centre.rho * motion, excess)
        proposal = length - first / (curvature + inner(centre.rho * motion**2, excess != 0))
        searching = (proposal - length).abs() > tuning.LINE_SEARCH_TOL * length
        if not searching.any():
            break
        low, high = torch.where(first < 0, length, low), torch.where(first < 0, high, length)
        middle = 0.5 * (low + high.minimum(4 * length))
        inside = (low < proposal) & (proposal < high)
        length = torch.where(searching, torch.where(inside, proposal, middle), length)
    return z + length * direction
