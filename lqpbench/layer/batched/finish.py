"""The finish: solve exactly on an active set, move the indices that are wrong, and repeat."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from lqpbench.layer.batched.active_set import solve_active_set, without_noise
from lqpbench.layer.batched.certify import certify, passed
from lqpbench.layer.batched.members import Members, take
from lqpbench.layer.batched.results import Results
from lqpbench.layer.batched.trial import (
    AGAIN,
    DESCENT_RAY,
    INFEASIBLE,
    MET,
    MOVED,
    STUCK,
    Trial,
    either,
    first_trial,
    for_some,
)
from lqpbench.layer.batched.unmet import examine_unmet, measure_unmet
from lqpbench.layer.batched.weak import sides_without_weak
from lqpbench.layer.engines import tuning
from lqpbench.layer.results.record import AT_LOWER, AT_UPPER, INACTIVE
from lqpbench.qp.status import Method, Status


class Iterate(NamedTuple):
    """Where each open member stands.

    Attributes:
        place: (batch,) its index in the results.
        z: (batch, n).
        dual: (batch, size).
    """

    place: Tensor
    z: Tensor
    dual: Tensor


class _Search(NamedTuple):
    place: Tensor
    patience: Tensor
    fewest: Tensor
    stalled: Tensor


def sides(members: Members, pressure: Tensor) -> Tensor:
    """The active set that the signs of `pressure` give."""
    return torch.where(members.lower == members.upper, AT_UPPER, pressure.sign().nan_to_num(0))


def finish(
    results: Results,
    members: Members,
    at: Iterate,
    side: Tensor,
    patience: int,
    method: Method,
    lenient: bool = False,
) -> None:
    """Enter in the results each member that it decides. UNBOUNDED says nothing of feasibility.

    It cannot cycle: it gives up once more than `patience` rounds in a row fail to set a new low
    for the number of wrong indices.
    """
    trial, zero = first_trial(members, at.z, at.dual, side, lenient), torch.zeros_like(at.z[:, :1])
    search, going = _Search(at.place, zero + patience, zero + torch.inf, zero), at.place >= 0
    while (going := going & results.may_continue(search.place)).any():
        members, trial, search = take(members, going), take(trial, going), take(search, going)
        results.count(search.place, 1)
        trial, search, going = _round(results, members, trial, search, method)


def _round(
    results: Results, members: Members, trial: Trial, search: _Search, method: Method
) -> tuple[Trial, _Search, Tensor]:
    """Also returns who goes on."""
    trial = solve_active_set(members, trial)
    solvable = trial.error.isfinite()
    unmet, wrong = _count(measure_unmet(members, trial) > 0), _count(_is_wrong(members, trial))
    many = (unmet > tuning.FEW_UNMET + search.patience) & ~trial.lenient
    examined = solvable & (unmet > 0) & (~many | (wrong == 0))
    trial = for_some(examined, examine_unmet, members, trial)
    results.decide(search.place[trial.outcome[:, 0] == INFEASIBLE], Status.INFEASIBLE)
    results.decide(search.place[trial.outcome[:, 0] == DESCENT_RAY], Status.UNBOUNDED)
    met = solvable & (trial.outcome == MET)
    unmet = torch.where(examined & met, 0, unmet)
    if (examined & met).any():
        wrong = torch.where(met, _count(_is_wrong(members, trial)), wrong)

    ready = met & (unmet == 0) & ((wrong == 0) | ~trial.floor)
    _enter(results, members, trial, search.place, ready, min(results.tol, tuning.GOAL), method)
    # What is still wrong is small beside the largest entries.
    faults = unmet + wrong
    unfloor = (faults == 0) & trial.floor
    stalled = torch.where(unfloor | (faults < search.fewest), 0, search.stalled + 1)
    fewest = torch.where(unfloor, torch.inf, search.fewest.minimum(faults))
    again = trial.outcome == AGAIN
    stalled, fewest = stalled.where(~again, search.stalled), fewest.where(~again, search.fewest)
    spent = results.remaining(search.place).unsqueeze(-1) <= 0
    ends = ((faults == 0) & ~unfloor) | (stalled > search.patience) | spent
    settles = met & ends & (trial.lenient | spent)
    _enter(results, members, trial, search.place, settles, results.tol, method)
    # One exchange at a time would take too long.
    ends |= (trial.outcome == MOVED) & many & (stalled == 0)
    side = _move_wrong_indices(members, trial, stalled > tuning.GUESS_PATIENCE)
    trial = trial._replace(side=torch.where(met, side, trial.side), floor=trial.floor & ~unfloor)
    going = solvable & ~ends & (trial.outcome < STUCK)
    return trial, _Search(search.place, search.patience + unfloor, fewest, stalled), going[:, 0]


def _count(mask: Tensor) -> Tensor:
    return mask.sum(dim=-1, keepdim=True)


def _is_wrong(members: Members, trial: Trial) -> Tensor:
    # Only a dependent row can be active and have slack.
    held = (trial.side == AT_UPPER) & (members.lower < members.upper) & (trial.excused == 0)
    loose = held & ((members.upper - trial.value) * trial.primal_weight > tuning.GOAL)
    return (trial.margin < -tuning.SIGNIFICANT) | loose


def _move_wrong_indices(members: Members, trial: Trial, only_worst: Tensor) -> Tensor:
    """Activate violated rows, and release those with a wrong multiplier or with slack."""
    worst = trial.margin == trial.margin.amin(dim=-1, keepdim=True)
    wrong = _is_wrong(members, trial) & (~only_worst | (worst & (worst.cumsum(-1) == 1)))
    violated = torch.where(trial.value < members.lower, AT_LOWER, AT_UPPER)
    return torch.where(wrong, torch.where(trial.side == INACTIVE, violated, INACTIVE), trial.side)


def _settle_weak(members: Members, trial: Trial, tol: float) -> Trial:
    """So that the gradient does not depend on the way here. Go back if it spoils the solution."""
    found = solve_active_set(members, trial._replace(side=sides_without_weak(members, trial)))
    found = for_some(found.error.isfinite(), examine_unmet, members, found)
    sound = found.margin.amin(-1, keepdim=True) >= torch.where(found.floor, -tuning.VANISHING, -2)
    sound &= found.error.isfinite() & (found.outcome == MET)
    found = certify(members, found, tol)
    return either(sound & passed(found), found, trial)


def _enter(
    results: Results,
    members: Members,
    trial: Trial,
    place: Tensor,
    chosen: Tensor,
    tol: float,
    method: Method,
) -> None:
    """Those of the chosen members that are still open and pass."""
    if not chosen.any() or not (chosen := chosen[:, 0] & results.is_open(place)).any():
        return
    members, place = take(members, chosen), place[chosen]
    trial = certify(members, take(trial, chosen), tol)
    changes = (sides_without_weak(members, trial) != trial.side).any(-1, keepdim=True)
    trial = for_some(passed(trial) & changes, partial(_settle_weak, tol=tol), members, trial)
    trial = for_some(passed(trial) & trial.follows_noise, without_noise, members, trial)
    if (good := (passed(trial) & trial.error.isfinite())[:, 0]).any():
        results.enter(place[good], take(members, good), take(trial, good), method)
