"""Solving exactly on a given active set, regular or degenerate."""

from functools import partial

import torch
from torch import Tensor

from lqpbench.layer.batched import reduced
from lqpbench.layer.batched.algebra import independent_rows, largest, positive_pivots
from lqpbench.layer.batched.members import Members
from lqpbench.layer.batched.residuals import (
    active_bounds,
    equation_errors,
    evaluate,
    measure,
    row_excess,
    unknowns,
)
from lqpbench.layer.batched.trial import MET, Trial, either, for_some
from lqpbench.layer.engines import tuning
from lqpbench.layer.results.record import INACTIVE


def solve_active_set(members: Members, trial: Trial) -> Trial:
    """The measured solution, with the factors of its system."""
    n, active, floor = members.n, trial.side != INACTIVE, trial.floor
    trial = trial._replace(
        z=torch.where(active[:, :n], active_bounds(members, trial.side)[:, :n], trial.z),
        dual=torch.where(active, trial.dual, 0),
        outcome=torch.full_like(trial.outcome, MET),
        floor=torch.ones_like(floor),
        excused=torch.zeros_like(trial.dual),
        unknown=unknowns(members, trial.side),
        augmentation=torch.zeros_like(trial.augmentation),
    )
    trial = _attempt(members, trial, is_regular=True)
    trial = for_some(trial.error > tuning.EXACT, _solve_degenerate, members, trial)
    return for_some(~floor & trial.error.isfinite(), _sharpen, members, trial)


def basis_of(members: Members, trial: Trial) -> reduced.Basis:
    n = members.n
    weight = trial.augmentation / members.scale[:, n:] ** 2
    return reduced.make_basis(members.C, trial.unknown[:, :n], trial.unknown[:, n:], weight)


def newton_step(members: Members, trial: Trial, gradient: Tensor, excess: Tensor) -> Trial:
    """Move z and the working duals so as to cancel these. The result is not yet measured."""
    basis = basis_of(members, trial)
    step, dual_step, whole = reduced.newton_step(basis, trial.H, trial.S, gradient, excess)
    z, scale = trial.z + step, members.scale[:, : members.n]
    cancelled = largest(z * basis.free / scale) < tuning.CANCELLED * largest(whole / scale)
    dual = trial.dual + torch.cat([torch.zeros_like(z), dual_step], dim=-1)
    return trial._replace(z=torch.where(cancelled & basis.free, 0, z), dual=dual)


def without_noise(members: Members, trial: Trial) -> Trial:
    """Factor again for the gradient, with curvature that may be rounding taken as flat."""
    trial = trial._replace(flat=torch.full_like(trial.flat, tuning.FLAT_SINGLE))
    return _factor(members, _pin_flat_variables(members, _drop_dependent_rows(members, trial)))


def _factor(members: Members, trial: Trial, safe: float = 0, is_regular: bool = False) -> Trial:
    """`error` is 0 if the pivots are above `safe`, and else infinite."""
    n, basis = members.n, basis_of(members, trial)
    H = reduced.augmented(members.Q, basis) if trial.augmentation.any() else members.Q
    H, S, pivot = reduced.factor(H, basis, by_qr=not is_regular)
    fits = trial.unknown[:, n:].sum(-1) <= trial.unknown[:, :n].sum(-1)
    error = torch.where(fits & (pivot > safe), torch.zeros_like(pivot), torch.inf)
    return trial._replace(H=H, S=S, error=error.unsqueeze(-1))


def _refine(members: Members, trial: Trial) -> Trial:
    """After `_factor`, take Newton steps while they help."""
    going = trial.error == 0
    trial = evaluate(members, trial) if going.all() else measure(members, trial)
    trial = trial._replace(error=torch.full_like(trial.error, torch.inf))
    for _ in range(tuning.REFINEMENTS):
        if not going.any():
            break
        moved = newton_step(members, trial, trial.gradient, row_excess(members, trial))
        previous, trial = trial.error, either(going, measure(members, moved), trial)
        going = going & (trial.error > 0.25 * tuning.SIGNIFICANT) & (trial.error < 0.5 * previous)
    return trial


def _attempt(members: Members, trial: Trial, is_regular: bool) -> Trial:
    """Where the pivots are unsafe or the solve inaccurate, the point stays as it was."""
    safe = tuning.SAFE_PIVOT_SINGLE if members.single else tuning.SAFE_PIVOT
    found = _refine(members, _factor(members, trial, safe, is_regular))
    good = found.error <= tuning.EXACT
    z, dual = torch.where(good, found.z, trial.z), torch.where(good, found.dual, trial.dual)
    return found._replace(z=z, dual=dual)


def _solve_degenerate(members: Members, trial: Trial) -> Trial:
    trial = _drop_dependent_rows(members, trial)
    # A zero on Q's diagonal would only fail again.
    curved = ((members.roots > 0) | ~trial.unknown[:, : members.n]).all(-1, keepdim=True)
    trial = for_some(curved, partial(_attempt, is_regular=False), members, trial)
    return for_some(trial.error > tuning.EXACT, _solve_augmented, members, trial)


def _solve_augmented(members: Members, trial: Trial) -> Trial:
    return _refine(members, _factor(members, _pin_flat_variables(members, trial)))


def _drop_dependent_rows(members: Members, trial: Trial) -> Trial:
    """The rows and their columns are brought to one size first, so that no variable's unit decides
    which rows are dependent."""

    def inverse(sizes: Tensor) -> Tensor:
        return torch.where(sizes * tuning.MOST_BALANCING > 1, 1 / sizes, 0)

    n, unknown = members.n, unknowns(members, trial.side)
    if not unknown[:, n:].any():
        return trial._replace(unknown=unknown)
    columns, lengths = members.scale[:, :n] * unknown[:, :n], unknown[:, n:] / members.scale[:, n:]
    rows = members.C * lengths.unsqueeze(-1) * columns.unsqueeze(-2)
    for _ in range(tuning.BALANCING_PASSES):
        rows *= inverse(rows.norm(dim=-1, keepdim=True))
        rows *= inverse(rows.abs().amax(dim=-2, keepdim=True))
    lengths = torch.where((members.lower == members.upper)[:, n:], 1, tuning.INEQUALITY_LENGTH)
    rows *= (inverse(rows.norm(dim=-1)) * lengths).unsqueeze(-1)
    working = independent_rows(rows, trial.dependent)
    return trial._replace(unknown=torch.cat([unknown[:, :n], working], dim=-1))


def _pin_flat_variables(members: Members, trial: Trial) -> Trial:
    free, working = trial.unknown[:, : members.n], trial.unknown[:, members.n :]
    top = largest(members.roots * members.scale[:, : members.n] * free) ** 2
    trial = trial._replace(augmentation=torch.where(top > 0, top, 1))
    H = reduced.augmented(members.Q, basis_of(members, trial))
    free = positive_pivots(H * (free.unsqueeze(-1) & free.unsqueeze(-2)), trial.flat)
    return trial._replace(unknown=torch.cat([free, working], dim=-1))


def _sharpen(members: Members, trial: Trial) -> Trial:
    """Refine until small entries are right too. A large entry's rounding is left alone, since
    correcting it would only spread new noise."""

    def unless_vanished(new: Tensor, old: Tensor) -> Tensor:
        return torch.where(new.abs() <= tuning.VANISHED * (new - old).abs(), 0, new)

    n, trial = members.n, measure(members, trial._replace(floor=torch.zeros_like(trial.floor)))
    for _ in range(tuning.SHARPENINGS):
        going = (trial.error > tuning.SIGNIFICANT) & trial.error.isfinite()
        if not going.any():
            break
        real = equation_errors(members, trial) > tuning.NOISE
        excess = row_excess(members, trial) * real[:, n:]
        moved = newton_step(members, trial, trial.gradient * real[:, :n], excess)
        z, dual = unless_vanished(moved.z, trial.z), unless_vanished(moved.dual, trial.dual)
        trial = either(going, measure(members, trial._replace(z=z, dual=dual)), trial)
    return trial
