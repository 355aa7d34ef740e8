"""The answers of a slice of the batch, filled in as its members are decided."""

import torch
from torch import Tensor

from lqpbench.layer.batched.certify import may_hide_conflict
from lqpbench.layer.batched.members import Members
from lqpbench.layer.batched.residuals import left_out
from lqpbench.layer.batched.trial import Trial
from lqpbench.layer.engines import tuning
from lqpbench.layer.results import record as columns
from lqpbench.layer.results.answer import Answer, roles_and_scales
from lqpbench.layer.results.record import AT_LOWER, AT_UPPER, INACTIVE, PINNED
from lqpbench.qp.status import Method, Status


def split_factors(factors: Tensor, n: int, rows: int) -> tuple[Tensor, Tensor]:
    """Views of each member's H and S factors, laid out by columns as LAPACK leaves them."""
    basis = min(n, rows)
    H, S = factors.split([n * n, basis * basis], dim=-1)
    return H.unflatten(-1, (n, n)).mT, S.unflatten(-1, (basis, basis)).mT


class Results:
    """Writes into `answer`, which has one batch dimension. Members start as failures."""

    def __init__(self, answer: Answer, status: Tensor | Status, tol: float, max_iter: int) -> None:
        self.tol, self.max_iter = tol, max_iter
        self._answer, self._record = answer, answer.record
        # Solved members whose feasibility needs a second look.
        self.doubtful = torch.zeros_like(answer.z[:, 0], dtype=torch.bool)
        self.fail(slice(None), status)

    def fail(self, index: Tensor | slice, status: Tensor | Status) -> None:
        for tensor in self._answer:
            tensor[index] = 0
        self._record[index, columns.STATUS] = status
        self._record[index, columns.PRIMAL_RESIDUAL : columns.DUAL_RESIDUAL + 1] = torch.inf
        roles, scales = roles_and_scales(self._record)
        roles[index, : self._answer.z.shape[-1]], scales[index] = PINNED, 1

    def blank_records(self, count: int) -> Tensor:
        return self._record.new_empty(count, self._record.shape[-1])

    def status(self, index: Tensor) -> Tensor:
        return self._record[index, columns.STATUS]

    def decide(self, index: Tensor, status: Tensor | Status) -> None:
        self._record[index, columns.STATUS] = status

    def count(self, index: Tensor, steps: Tensor | int) -> None:
        self._record[index, columns.ITERATIONS] += steps

    def remaining(self, index: Tensor) -> Tensor:
        return self.max_iter - self._record[index, columns.ITERATIONS]

    def is_open(self, index: Tensor) -> Tensor:
        return self.status(index) == Status.MAX_ITER

    def may_continue(self, index: Tensor) -> Tensor:
        return self.is_open(index) & (self.remaining(index) > 0)

    def enter(self, index: Tensor, members: Members, found: Trial, method: Method) -> None:
        answer, record, n = self._answer, self._record, members.n
        answer.z[index] = found.z.to(answer.z.dtype)
        answer.duals[index] = torch.where(found.margin < 0, 0, found.dual).to(answer.z.dtype)
        missing = left_out(members, found)
        degenerate = (missing | (found.margin <= tuning.WEAK)).any(dim=-1)
        self.doubtful[index] = may_hide_conflict(members, found)
        record[index, columns.STATUS] = Status.SOLVED
        record[index, columns.METHOD] = method
        record[index, columns.DEGENERATE] = degenerate.double()
        record[index, columns.PRIMAL_RESIDUAL] = found.residuals[:, 0].maximum(members.crossing)
        record[index, columns.DUAL_RESIDUAL] = found.residuals[:, 1]
        record[index, columns.AUGMENTATION] = found.augmentation.squeeze(-1)
        pressed = torch.where(found.dual > 0, AT_UPPER, AT_LOWER)
        roles = torch.where(members.lower == members.upper, pressed, found.side)
        roles[:, :n] = torch.where(missing[:, :n], PINNED, roles[:, :n])
        roles[:, n:] = torch.where(found.unknown[:, n:], AT_UPPER, INACTIVE)
        record[index, columns.HEADER :] = torch.cat([roles, members.scale], dim=-1)
        if answer.factors.shape[-1]:
            H, S = split_factors(answer.factors, n, members.C.shape[-2])
            H[index], S[index] = found.H, found.S
