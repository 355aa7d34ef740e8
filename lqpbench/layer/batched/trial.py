"""The finish's state for each member."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from lqpbench.layer.batched.members import Members, take
from lqpbench.layer.engines import tuning

# What a step of the finish came to. AGAIN asks for the same active set under new rules.
MET, MOVED, AGAIN, STUCK, INFEASIBLE, DESCENT_RAY = range(6)


class Trial(NamedTuple):
    """A point on an active set. Every field has the batch first, and a number is (batch, 1)."""

    z: Tensor
    dual: Tensor  # with the box duals that stationarity implies
    side: Tensor
    outcome: Tensor
    # The rules, which change as the finish learns about the data.
    dependent: Tensor  # the thresholds of rank
    flat: Tensor
    follows_noise: Tensor  # whether z uses curvature that the gradient must not
    coarseness: Tensor  # the rounding in Qz, over that of float64
    floor: Tensor  # whether errors are measured with a floor for noise
    lenient: Tensor  # whether what merely meets `tol` is accepted
    excused: Tensor  # for each index, the size against which the data's rounding is measured, or 0
    # The factored system.
    unknown: Tensor  # the free variables, then the working rows
    augmentation: Tensor
    H: Tensor
    S: Tensor
    # What `measure` finds.
    gradient: Tensor  # Qz + p + C'y
    curvature: Tensor  # Qz
    value: Tensor  # Kz
    terms: Tensor  # |Qz| + |p| + |C'||y| for a variable, and |C||z| for a row
    dual_weight: Tensor  # these turn residuals into relative ones
    primal_weight: Tensor
    margin: Tensor  # relative slack if inactive, else relative multiplier; negative is wrong
    length: Tensor  # the floors in natural units: of z, and of the gradient's terms
    pull: Tensor
    error: Tensor  # the largest that a Newton step would remove; infinite if there is no solution
    # What `certify` finds: primal and dual, or infinite.
    residuals: Tensor


def first_trial(members: Members, z: Tensor, dual: Tensor, side: Tensor, lenient: bool) -> Trial:
    zero, single = torch.zeros_like(z[:, :1]), bool(members.single)
    given = {
        "z": z,
        "dual": dual,
        "side": side,
        "dependent": zero + (tuning.DEPENDENT_SINGLE if single else tuning.DEPENDENT),
        "flat": zero + (tuning.FLAT_SINGLE if single else tuning.FLAT),
        "follows_noise": zero != 0,
        "coarseness": zero + 1,
        "floor": zero == 0,
        "lenient": zero + lenient != 0,
        "residuals": zero.expand(-1, 2) + torch.inf,
    }
    return Trial(**dict.fromkeys(Trial._fields, zero) | given)


def for_some(
    mask: Tensor, step: Callable[[Members, Trial], Trial], members: Members, trial: Trial
) -> Trial:
    """Apply `step` to the members in `mask` (batch, 1)."""
    mask = mask.squeeze(-1)
    if not mask.any():
        return trial
    before = take(trial, mask)
    after = step(take(members, mask), before)
    if before is trial:
        return after
    parts = zip(trial, before, after, strict=True)
    index = mask.nonzero()[:, 0]
    return Trial(*(t if new is old else t.index_copy(0, index, new) for t, old, new in parts))


def either(mask: Tensor, chosen: Trial, other: Trial) -> Trial:
    """`chosen` for the members in `mask` (batch, 1)."""
    if mask.all() or not mask.any():
        return chosen if mask.all() else other
    masks = {2: mask, 3: mask.unsqueeze(-1)}
    pairs = zip(chosen, other, strict=True)
    return Trial(*(a if a is b else torch.where(masks[a.ndim], a, b) for a, b in pairs))
