"""Solving exactly on a given active set, regular or degenerate."""

from typing import NamedTuple

import torch
from torch import Tensor

from lqpbench.layer import tuning
from lqpbench.layer.batched import reduced
from lqpbench.layer.batched.algebra import diagonal, independent_rows, largest, positive_pivots
from lqpbench.layer.batched.members import Members, take
from lqpbench.layer.batched.residuals import Measured, active_bounds, measure
from lqpbench.layer.record import INACTIVE


class Candidate(NamedTuple):
    """The solution on an active set.

    Attributes:
        z, dual, margin, violation: as in `Measured`.
        side: (batch, size) the active set.
        residuals: (batch, 2) primal and dual; infinite if the system could not be solved.
        equation_residual: (batch,) the same without bounds and signs.
        unknown: (batch, size) the free variables, then the working rows.
        augmentation: (batch, 1).
        H, S: the two Cholesky factors.
    """

    z: Tensor
    dual: Tensor
    margin: Tensor
    violation: Tensor
    side: Tensor
    residuals: Tensor
    equation_residual: Tensor
    unknown: Tensor
    augmentation: Tensor
    H: Tensor
    S: Tensor


def overwrite(whole: Candidate, mask: Tensor, part: Candidate) -> None:
    for target, source in zip(whole, part, strict=True):
        target[mask] = source


def solve_active_set(
    members: Members, z: Tensor, dual: Tensor, side: Tensor, tol: float
) -> Candidate:
    n, active = members.n, side != INACTIVE
    z = torch.where(active[:, :n], active_bounds(members, side)[:, :n], z)
    dual = torch.where(active, dual, 0)
    unknown = torch.cat([~active[:, :n], active[:, n:]], dim=-1)
    candidate, trusted = _solve(members, z, dual, side, unknown, None)
    trusted &= unknown[:, n:].sum(-1) <= unknown[:, :n].sum(-1)
    floors = [(tuning.DEPENDENT_SINGLE, tuning.FLAT_SINGLE)] if members.single else []
    for dependent, flat in [*floors, (tuning.DEPENDENT, tuning.FLAT)]:
        if trusted.all():
            break
        rest = ~trusted
        some = take(members, rest)
        kept = _regular_part(some, unknown[rest], dependent, flat)
        found = _solve(some, z[rest], dual[rest], side[rest], *kept)[0]
        overwrite(candidate, rest, found)
        trusted[rest] = found.equation_residual <= tol
    return candidate


def _solve(
    members: Members,
    z: Tensor,
    dual: Tensor,
    side: Tensor,
    unknown: Tensor,
    augmentation: Tensor | None,
) -> tuple[Candidate, Tensor]:
    """Also returns where the pivots were safe and the solve accurate."""
    n, regular = members.n, augmentation is None
    augmentation = torch.zeros_like(z[:, :1]) if augmentation is None else augmentation
    basis = _basis(members, unknown, augmentation)
    H, S, pivot = reduced.factor(
        members.Q if regular else reduced.augmented(members.Q, basis), basis
    )
    point = measure(members, z, dual, side)
    error = torch.full_like(augmentation, torch.inf)
    safe = tuning.SAFE_PIVOT_SINGLE if members.single else tuning.SAFE_PIVOT
    refining = (pivot > (safe if regular else 0)).unsqueeze(-1)
    for _ in range(tuning.REFINEMENTS):
        if not refining.any():
            break
        point = measure(members, *_step(members, basis, H, S, point, refining), side)
        removable = torch.cat([point.stationarity, point.violation[:, n:]], dim=-1)
        previous, error = error, torch.where(refining, largest(removable * unknown), error)
        refining = refining & (error > tuning.EXACT) & (error <= 0.5 * previous)
    residuals = torch.where(error < torch.inf, point.residuals(side), torch.inf)
    unmet = largest(torch.cat([point.stationarity, point.violation, error], dim=-1)).squeeze(-1)
    measured = (point.z.clone(), point.dual, point.margin, point.violation)
    candidate = Candidate(
        *measured, side.clone(), residuals, unmet, unknown.clone(), augmentation, H, S
    )
    return candidate, error.squeeze(-1) <= tuning.SIGNIFICANT


def _step(
    members: Members, basis: reduced.Basis, H: Tensor, S: Tensor, point: Measured, moving: Tensor
) -> tuple[Tensor, Tensor]:
    n = members.n
    step, dual_step, whole = reduced.newton_step(basis, H, S, point.gradient, point.excess[:, n:])
    z, scale = point.z + step, members.scale[:, :n]
    cancelled = largest(z * basis.free / scale) < tuning.CANCELLED * largest(whole / scale)
    z = torch.where(cancelled & basis.free, 0, z)
    dual = torch.cat([point.dual[:, :n], point.dual[:, n:] + dual_step], dim=-1)
    return torch.where(moving, z, point.z), torch.where(moving, dual, point.dual)


def _basis(members: Members, unknown: Tensor, augmentation: Tensor) -> reduced.Basis:
    n = members.n
    weight = augmentation / members.scale[:, n:] ** 2
    return reduced.make_basis(members.C, unknown[:, :n], unknown[:, n:], weight)


def _regular_part(
    members: Members, unknown: Tensor, dependent: float, flat: float
) -> tuple[Tensor, Tensor]:
    """Drop dependent rows, then variables along which the objective is flat."""
    n = members.n
    free, working = unknown[:, :n], unknown[:, n:]
    columns = members.scale[:, :n] * free
    is_equality = (members.lower == members.upper)[:, n:]
    lengths = torch.where(is_equality, 1, tuning.INEQUALITY_LENGTH) * working / members.scale[:, n:]
    rows = members.C * lengths.unsqueeze(-1) * columns.unsqueeze(-2)
    working = independent_rows(rows, dependent)
    top = largest(diagonal(members.Q) * columns**2)
    augmentation = torch.where(top > 0, top, 1)
    basis = _basis(members, torch.cat([free, working], dim=-1), augmentation)
    H = reduced.augmented(members.Q, basis) * (free.unsqueeze(-1) & free.unsqueeze(-2))
    return torch.cat([positive_pivots(H, flat), working], dim=-1), augmentation
