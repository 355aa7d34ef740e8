"""The finish: solve exactly on an active set, move the indices that are wrong, and repeat."""

from typing import NamedTuple

import torch
from torch import Tensor

from lqpbench.layer import tuning
from lqpbench.layer.batched.active_set import Candidate, overwrite, solve_active_set
from lqpbench.layer.batched.ledger import Ledger
from lqpbench.layer.batched.members import Members, take
from lqpbench.layer.batched.residuals import measure
from lqpbench.layer.record import AT_LOWER, AT_UPPER, INACTIVE
from lqpbench.qp.status import Method


class Iterate(NamedTuple):
    """Where each open member stands.

    Attributes:
        place: (batch,) its index in the ledger.
        z: (batch, n).
        dual: (batch, size).
    """

    place: Tensor
    z: Tensor
    dual: Tensor


class _Search(NamedTuple):
    side: Tensor
    fewest: Tensor
    stalled: Tensor


def sides(members: Members, pressure: Tensor) -> Tensor:
    """The active set that the signs of `pressure` give."""
    return torch.where(members.lower == members.upper, AT_UPPER, pressure.sign().nan_to_num(0))


def finish(
    ledger: Ledger, members: Members, at: Iterate, side: Tensor, patience: int, method: Method
) -> None:
    """Enter in the ledger each member that it certifies.

    It cannot cycle: it gives up once more than `patience` rounds in a row fail to set a new low
    for the number of wrong indices.
    """
    threshold = min(ledger.tol, tuning.SIGNIFICANT)
    search = _Search(
        side, torch.full_like(at.place, side.shape[-1] + 1), torch.zeros_like(at.place)
    )
    going = ledger.may_continue(at.place)
    while going.any():
        members, at, search = take(members, going), take(at, going), take(search, going)
        ledger.count(at.place, 1)
        found = solve_active_set(members, at.z, at.dual, search.side, ledger.tol)
        residual = found.residuals.amax(dim=-1)
        side = _move_wrong_indices(members, found, threshold, ledger.tol)
        moves = (side != found.side).sum(dim=-1)
        stalled = torch.where(moves < search.fewest, 0, search.stalled + 1)
        going = (residual > threshold) & (moves > 0) & (stalled <= patience) & residual.isfinite()
        going &= ledger.may_continue(at.place)
        if (done := ~going & (residual <= ledger.tol)).any():
            _conclude(ledger, take(members, done), at.place[done], take(found, done), method)
        at = Iterate(at.place, found.z, found.dual)
        search = _Search(side, search.fewest.minimum(moves), stalled)


def _move_wrong_indices(members: Members, found: Candidate, threshold: float, tol: float) -> Tensor:
    """Activate violated rows, and release those with a wrong multiplier or with slack."""
    wrong, active = found.margin < -threshold, found.side != INACTIVE
    # Only a dependent row can have slack.
    loose = (found.violation < -tol) & (members.lower < members.upper)
    violated = torch.where(members.extend(found.z) < members.lower, AT_LOWER, AT_UPPER)
    return torch.where(
        active,
        torch.where(wrong | loose, INACTIVE, found.side),
        torch.where(wrong, violated, INACTIVE),
    )


def _certify(members: Members, found: Candidate) -> Candidate:
    """Remove rounding from the bounds and the signs, and measure what is left."""
    wrong = found.margin < 0
    if not wrong.any():
        return found
    n = members.n
    z = found.z.clamp(members.lower[:, :n], members.upper[:, :n])
    point = measure(members, z, torch.where(wrong, 0, found.dual), found.side)
    residuals = torch.where(found.residuals.isfinite(), point.residuals(found.side), torch.inf)
    return found._replace(z=z, dual=point.dual, margin=point.margin, residuals=residuals)


def _conclude(
    ledger: Ledger, members: Members, index: Tensor, found: Candidate, method: Method
) -> None:
    """Count rows with a zero multiplier as inactive, unless that spoils the solution."""
    found = _certify(members, found)
    weak = (found.side != INACTIVE) & (found.margin <= min(ledger.tol, tuning.SIGNIFICANT))
    if (retry := weak.any(dim=-1)).any():
        some, side = take(members, retry), torch.where(weak, INACTIVE, found.side)[retry]
        released = _certify(
            some, solve_active_set(some, found.z[retry], found.dual[retry], side, ledger.tol)
        )
        good = released.residuals.amax(dim=-1) <= ledger.tol
        overwrite(found, retry.masked_scatter(retry, good), take(released, good))
    if (good := found.residuals.amax(dim=-1) <= ledger.tol).any():
        ledger.enter(index[good], take(members, good), take(found, good), method)
