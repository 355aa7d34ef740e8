"""Which of the constraints that hold with a zero multiplier count as active for the gradient."""

from typing import Any

import torch
from torch import Tensor

from lqpbench.layer.batched.algebra import largest, times
from lqpbench.layer.batched.members import Members
from lqpbench.layer.batched.trial import Trial
from lqpbench.layer.engines import tuning
from lqpbench.layer.results.record import AT_UPPER, INACTIVE


def sides_without_weak(members: Members, trial: Trial) -> Tensor:
    """None does, but for a row that has an opposite: together they are an equality."""
    n, weak = members.n, trial.margin <= tuning.VANISHING
    side = torch.where(weak, INACTIVE, trial.side)
    if not weak[:, n:].any():
        return side
    # A number for the direction in which each index limits z; opposite directions' sum to zero.
    column: Any = torch.arange(1, n + 1, device=side.device)
    marks = (1 + (column * column * 7919 % 1000003).double() / 1000003).sqrt().expand_as(trial.z)
    roots = members.C.sign() * members.C.abs().sqrt().sqrt()
    rows = times(marks, (roots / (largest(roots) + tuning.TINY)).mT)
    above = (members.upper - trial.value < trial.value - members.lower)[:, :n]
    prints = torch.cat([torch.where(above, marks, -marks), rows], dim=-1)
    near = tuning.SINGLE_ROUNDING if members.single else tuning.VANISHING
    ordered, places = torch.where(weak, prints, torch.inf).sort(stable=True)
    match = torch.searchsorted(ordered, -prints - near).clamp(max=side.shape[-1] - 1)
    index = torch.arange(side.shape[-1], device=side.device)
    paired = ((ordered.gather(-1, match) + prints).abs() <= near) & (
        places.gather(-1, match) < index
    )
    return torch.where(weak & paired & (index >= n) & (prints != 0), AT_UPPER, side)
