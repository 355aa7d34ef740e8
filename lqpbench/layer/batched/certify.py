"""Holding a trial to `certificate.py`."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from lqpbench.layer import certificate
from lqpbench.layer.batched.algebra import largest
from lqpbench.layer.batched.members import Members
from lqpbench.layer.batched.residuals import gradient_terms, left_out, measure
from lqpbench.layer.batched.trial import Trial, either, for_some
from lqpbench.layer.engines import tuning
from lqpbench.layer.results.record import INACTIVE

_row_residual: Any = certificate.row_residual
_stationarity_residual: Any = certificate.stationarity_residual


def most_terms(members: Members, trial: Trial) -> Tensor:
    """Flat variables and dependent rows' multipliers could be anything, so the rounding that they
    excuse is limited by the costs and by the curvature across the active limits."""
    scale = members.scale[:, : members.n]
    reach = largest(trial.value * (trial.side != INACTIVE) / members.scale)
    cost, across = largest(members.p * scale), largest(members.roots * scale) ** 2 * reach
    most = tuning.VISIBLE * (cost + largest(trial.curvature * scale) + across)
    is_coarse = trial.coarseness > 1
    most = (most + is_coarse * trial.coarseness * tuning.VISIBLE_COARSE * across) / scale
    applies = ((cost > 0) | is_coarse) & left_out(members, trial).any(-1, keepdim=True)
    return torch.where(applies, most, torch.inf)


def passed(trial: Trial) -> Tensor:
    return trial.residuals[:, :1].isfinite()


def certify(members: Members, trial: Trial, tol: float) -> Trial:
    """A sum whose terms should all vanish passes only if they do, so noise is tried as zero. Where
    nothing passes, the point stays as it was."""
    found = trial = trial._replace(residuals=torch.full_like(trial.residuals, torch.inf))
    for noise in (0.0, *tuning.CLEANING):
        found = for_some(~passed(found), partial(_try, tol=tol, noise=noise), members, found)
    return either(passed(found), found, trial)


def may_hide_conflict(members: Members, trial: Trial) -> Tensor:
    """(batch,) whether z is so far out, as at a bound that stands for infinity, that the rounding
    of a row would cover a conflict between the limits."""
    limit, terms = members.upper.abs(), trial.terms
    close = members.upper - trial.value < tuning.EXACT * terms
    # A smaller limit is a rounded zero, unless z is huge in the caller's units too.
    real = (limit > certificate.ROUNDING * terms) | (
        terms > tuning.PRACTICALLY_INFINITE * members.row_norm
    )
    return ((limit > 0) & (limit < tuning.DWARFED * terms) & close & real)[:, members.n :].any(-1)


def _try(members: Members, trial: Trial, tol: float, noise: float) -> Trial:
    trial = _clean(members, trial, noise)
    n, limit = members.n, members.upper.abs() + trial.excused
    miss = trial.value - members.upper
    miss = torch.where((trial.dual != 0) | (members.lower == members.upper), miss.abs(), miss)
    zero = tuning.ROUNDED_ZERO * members.typical_limit.minimum(trial.length) * members.scale
    met = miss <= torch.where((members.upper != 0) & (members.upper.abs() <= zero), zero, 0)
    primal = torch.where(met, 0, _row_residual(miss, limit, trial.value, trial.terms))[:, n:]

    # A bound absorbs any gradient of the right sign.
    absorbed = ((trial.side != INACTIVE) & (trial.margin >= 0))[:, :n]
    own = (trial.gradient * ~absorbed, members.p.abs() + trial.excused[:, :n], trial.curvature)
    most = most_terms(members, trial)
    dual = _stationarity_residual(*own, trial.terms[:, :n].minimum(most))
    if (dual > tol).any():
        terms = gradient_terms(members, trial).minimum(most)
        dual = torch.where(dual > tol, _stationarity_residual(*own, terms), dual)

    allowed = torch.where(trial.excused > 0, members.conflict_tol, tol)
    good = (torch.cat([dual, primal], dim=-1) <= allowed).all(-1, keepdim=True)
    residuals = torch.cat([largest(primal.clamp(min=0)), largest(dual.clamp(min=0))], dim=-1)
    return trial._replace(residuals=torch.where(good, residuals, torch.inf))


def _clean(members: Members, trial: Trial, noise: float) -> Trial:
    """Remove rounding from the bounds and the signs, and entries that are no more than `noise`."""
    n, scale = members.n, members.scale
    small = (trial.z.abs() <= noise * trial.length * scale[:, :n]) & (trial.side[:, :n] == INACTIVE)
    z = torch.where(small, 0, trial.z).clamp(members.lower[:, :n], members.upper[:, :n])
    gone = (trial.margin < 0) | (trial.dual.abs() * scale <= noise * trial.pull)
    dual = torch.where(gone, 0, trial.dual)
    if torch.equal(z, trial.z) and torch.equal(dual[:, n:], trial.dual[:, n:]):
        return trial
    return measure(members, trial._replace(z=z, dual=dual))
