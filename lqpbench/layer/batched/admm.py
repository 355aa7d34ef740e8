"""Over-relaxed ADMM as the paper's fixed point in v = Kz + dual / rho, with adaptive rho.

Its job is to find the active set, so it runs in short rounds with the finish between them.
"""

import torch
from torch import Tensor

from lqpbench.layer.batched.algebra import cholesky, cholesky_solve, diagonal, inner, largest, times
from lqpbench.layer.batched.finish import Iterate, finish, sides
from lqpbench.layer.batched.members import Members, take
from lqpbench.layer.batched.penalised import factor_penalised, typical_curvature
from lqpbench.layer.batched.results import Results
from lqpbench.layer.engines import tuning
from lqpbench.qp.status import Method


def run_admm(results: Results, members: Members, at: Iterate) -> tuple[Members, Iterate]:
    """Returns the members that are still open, and where they stand."""
    # A coarse rho is the same for more members, which then share a shared Q's factor.
    rho = 2 ** (tuning.FIRST_RHO * typical_curvature(members, members.roundness)).log2().round()
    for attempt in range(tuning.ADMM_ROUNDS):
        at, rho = _round(results, members, at, rho, attempt)
        finish(results, members, at, sides(members, at.dual), tuning.ADMM_PATIENCE, Method.ADMM)
        going = results.may_continue(at.place)
        members, at, rho = take(members, going), take(at, going), rho[going]
        if not going.any():
            break
    return members, at


def _round(
    results: Results, members: Members, at: Iterate, rho: Tensor, attempt: int
) -> tuple[Iterate, Tensor]:
    unbounded = members.lower.isinf() & members.upper.isinf()
    weight = torch.where(unbounded, tuning.UNBOUNDED_WEIGHT, torch.ones_like(at.dual))
    weight = torch.where(members.lower == members.upper, tuning.EQUALITY_WEIGHT, weight)
    penalty = rho * weight / members.scale**2
    factor = factor_penalised(members, penalty)

    def update(v: Tensor) -> tuple[Tensor, Tensor]:
        point = members.project(v)
        z = cholesky_solve(factor, members.fold(penalty * (2 * point - v)) - members.soft_p)
        return point, members.extend(z)

    allowed = (results.remaining(at.place) - 1).clamp(0, tuning.ADMM_STEPS)
    steps, calm = allowed.clamp(max=1), torch.zeros_like(allowed)
    v = members.project(members.extend(at.z)) + at.dual / penalty
    anderson = _Anderson(v, penalty.sqrt())
    point, value = update(v)
    while (moving := (steps < allowed) & (calm < tuning.ADMM_CALM * (attempt + 1))).any():
        inactive, step = v == point, tuning.RELAXATION * (value - point)
        # Where one round will do, acceleration costs more than it saves.
        advanced = anderson.advance(v, step) if attempt else v + step
        v = torch.where(moving.unsqueeze(-1), advanced, v)
        point, value = update(v)
        steps, calm = steps + moving, torch.where(((v == point) == inactive).all(-1), calm + 1, 0)
    results.count(at.place, steps)
    at = Iterate(at.place, point[:, : members.n], penalty * (v - point))
    return at, rho * _rho_correction(members, value, point, at.dual)


def _rho_correction(members: Members, value: Tensor, point: Tensor, dual: Tensor) -> Tensor:
    """The factor that would balance the relative primal and dual residuals."""

    def relative(*terms: Tensor) -> Tensor:
        stacked = torch.stack(terms)
        return largest(stacked.sum(dim=0)) / (largest(stacked).amax(dim=0) + tuning.TINY) + 1e-16

    n, scale = members.n, members.scale
    terms = (times(value[:, :n], members.Q), members.soft_p, members.fold(dual))
    ratio = relative(value / scale, -point / scale) / relative(*(t * scale[:, :n] for t in terms))
    return ratio.sqrt().nan_to_num(1).clamp(1 / tuning.RHO_CHANGE, tuning.RHO_CHANGE)


class _Anderson:
    """Type II acceleration. A member whose residual grows goes back, and forgets its history."""

    def __init__(self, v: Tensor, norm_weight: Tensor) -> None:
        self._weight, self._slot = norm_weight, 0
        self._residual_changes = v.new_zeros(len(v), tuning.ANDERSON_MEMORY, v.shape[-1])
        self._point_changes = torch.zeros_like(self._residual_changes)
        self._last_residual, self._last_point = torch.zeros_like(v), v
        self._last_norm = torch.full_like(v[:, :1], torch.inf)

    def advance(self, v: Tensor, step: Tensor) -> Tensor:
        plain, residual = v + step, step * self._weight
        norm, known = inner(residual, residual), self._last_norm < torch.inf
        worse = known & ~(norm <= self._last_norm)
        self._residual_changes[:, self._slot] = (residual - self._last_residual) * known
        self._point_changes[:, self._slot] = (plain - self._last_point) * known
        self._slot = (self._slot + 1) % tuning.ANDERSON_MEMORY
        changes = self._residual_changes.masked_fill_(worse.unsqueeze(-1), 0)
        products = changes @ changes.mT
        trace = diagonal(products).sum(dim=-1, keepdim=True) + norm
        diagonal(products).add_(tuning.ANDERSON_REGULARISATION * trace + tuning.TINY)
        mix = cholesky_solve(cholesky(products)[0], times(residual, changes.mT)).nan_to_num(0, 0, 0)
        advanced = torch.where(worse, self._last_point, plain - times(mix, self._point_changes))
        self._last_residual, self._last_point = residual, plain
        self._last_norm = torch.where(worse, torch.inf, norm)
        return advanced
