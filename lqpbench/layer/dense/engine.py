"""From tensors to the kernels and back."""

import ctypes
from collections.abc import Sequence
from functools import cache
from typing import Any

import torch
from torch import Tensor

from lqpbench.layer.addresses import Addresses
from lqpbench.layer.answer import Answer, Start, empty_answer
from lqpbench.layer.dense.inverse import may_invert, shared_inverse
from lqpbench.layer.dense.job import BUDGET, FAILURES, NEXT_MEMBER, NEXT_WORKSPACE, Job
from lqpbench.layer.dense.workspace import (
    factor_size,
    keep_if_small,
    workspace_bytes,
    workspaces,
)
from lqpbench.layer.gradients import Gradients, matrix_gradient
from lqpbench.native.buffers import empty_tensor
from lqpbench.native.library import Kernel, load_kernels
from lqpbench.native.threads import run_together
from lqpbench.qp.problem import QP, holds_one_member
from lqpbench.qp.settings import Settings

__all__ = ["differentiate", "kept_size", "scratch_bytes", "solve"]

# Rough counts of operations: what is worth waking a thread for, and what a kernel may do before
# it returns to Python to notice Ctrl-C.
_THREAD_WORK = 2000
_SLICE_WORK = 2e11
# Each member has a factor of its own, which together would dwarf a shared Q.
_MOST_BYTES_FOR_SHARED_Q = 64 << 20
# Up to this many entries, summing the members' gradients beats setting up a matrix product.
_FEW_ENTRIES = 1 << 15
_MATRICES = {0: "Q", 2: "G", 4: "A"}
_Counters = ctypes.c_int32 * 4

ENTRIES = (
    f"{__package__}.kernels.forward.solve_members",
    f"{__package__}.kernels.backward.differentiate_members",
)


@cache
def _kernels() -> list[Kernel]:
    return load_kernels(ENTRIES)


def kept_size(qp: QP, count: int) -> int:
    """The float64 count that each member keeps for backward, which factors again if it is 0."""
    size = factor_size(qp.n, qp.m + qp.k)
    too_much = 8 * size * count > _MOST_BYTES_FOR_SHARED_Q and count > 1
    return 0 if too_much and holds_one_member("Q", qp.Q) else size


def scratch_bytes(qp: QP, count: int) -> int:
    inverts = holds_one_member("Q", qp.Q) and may_invert(qp, count)
    spaces = workspace_bytes(qp.n, qp.m, qp.m + qp.k) * min(count, torch.get_num_threads())
    return spaces + inverts * 3 * 8 * qp.n**2


def solve(
    qp: QP, batch: tuple[int, ...], settings: Settings, start: Start | None, keep: bool
) -> tuple[Answer, bool]:
    """Solve every member, keeping factors if `keep`. Also returns whether all were solved."""
    call = _Call(qp, batch, settings.ridge)
    job = call.job
    answer = empty_answer(qp, batch, kept_size(qp, job.count) if keep else 0, empty_tensor)
    call.point_at(answer)
    job.tol, job.max_iter = settings.tolerance(qp.Q.dtype), settings.max_iter
    job.check_convexity = bool(settings.check_convexity)
    call.share_inverse(qp, is_new=keep and qp.Q.requires_grad)
    if start is not None:
        job.start_z = call.address(start.z.expand_as(answer.z))
        job.start_duals = call.address(start.duals.expand_as(answer.duals))
        job.polish = start.polish
    return answer, call.run(_kernels()[0]) == 0


def differentiate(
    qp: QP,
    answer: Answer,
    grad_z: Tensor | None,
    grad_duals: Tensor | None,
    needs: Sequence[bool],
    ridge: float,
) -> Gradients:
    """The gradients that `needs` asks for, each in a shape that its input broadcasts to."""
    batch = tuple(answer.z.shape[:-1])
    call = _Call(qp, batch, ridge)
    call.point_at(answer)
    call.share_inverse(qp, is_new=False)
    job, dtype = call.job, qp.Q.dtype
    job.grad_z, job.grad_duals = call.address(grad_z), call.address(grad_duals)
    # A shared matrix's gradient is one matrix product of the members' vector gradients.
    summed = [i for i in _MATRICES if needs[i] and _is_worth_a_product(qp, i, job.count)]
    wanted = list(needs)
    for i in summed:
        wanted[i], wanted[1], wanted[i + 1] = False, True, True
    gradients: Gradients = [
        empty_tensor((*batch, *shape), dtype) if want else None
        for want, shape in zip(wanted, call.shapes, strict=True)
    ]
    (
        job.grad_Q, job.grad_p, job.grad_G, job.grad_h,
        job.grad_A, job.grad_b, job.grad_lb, job.grad_ub,
    ) = map(call.address, gradients)  # fmt: skip
    call.run(_kernels()[1])
    for i in summed:
        gradients[i] = matrix_gradient(_MATRICES[i], qp, answer, gradients[1], gradients[i + 1])
    return gradients


def _is_worth_a_product(qp: QP, place: int, count: int) -> bool:
    """Q always is, since a sum over the members could round its two triangles differently."""
    name = _MATRICES[place]
    matrix = getattr(qp, name)
    many = name == "Q" or count * matrix.numel() > _FEW_ENTRIES
    return many and count > 1 and holds_one_member(name, matrix)


class _Call(Addresses):
    """A `Job`, and the tensors that it points into."""

    def __init__(self, qp: QP, batch: tuple[int, ...], ridge: float) -> None:
        super().__init__(batch)
        self.shapes = qp.member_shapes
        _, (n,), _, (k,), _, (m,), _, _ = self.shapes
        self.sizes = (n, m, m + k)
        self._counters = _Counters()
        places: list[int] = []
        for tensor, shape in zip(qp, self.shapes, strict=True):
            places += self.locate(tensor, shape)
        single = qp.Q.dtype is torch.float32
        # Python sees the pointers as integers.
        self.job: Any = Job(ctypes.addressof(self._counters), self.count, single, ridge, *places)

    def share_inverse(self, qp: QP, is_new: bool) -> None:
        job = self.job
        if not job.Q_step and (inverse := shared_inverse(qp, self.count, job.ridge, is_new)):
            self.held.append(inverse)
            job.inverse, job.roundness = inverse.matrix.ctypes.data, inverse.roundness
            if qp.A is not None and not job.A_step:
                rows = inverse.times_rows(qp.A)
                self.held.append(rows)
                job.inverse_rows = rows.ctypes.data

    def point_at(self, answer: Answer) -> None:
        job = self.job
        job.z, job.duals, job.record, job.factors = map(self.address, answer)
        job.factors_step = answer.factors.shape[-1]

    def run(self, kernel: Kernel) -> int:
        """Run a kernel over all members, and count its failures."""
        n, _, rows = self.sizes
        work, counters = (n + 8) * (n + rows + 8), self._counters
        worth_it = work * self.count >= _THREAD_WORK
        threads = min(torch.get_num_threads(), self.count) if worth_it else 1
        spaces = workspaces(*self.sizes, threads)
        self.held.append(spaces)
        self.job.workspaces = ctypes.addressof(spaces)
        self.job.run_length = max(1, min(_THREAD_WORK * 2 // work, self.count // (4 * threads)))
        while counters[NEXT_MEMBER] < self.count:
            counters[NEXT_WORKSPACE] = 0
            counters[BUDGET] = threads * (1 + int(_SLICE_WORK / (work * (1000 + n))))
            run_together(kernel, ctypes.addressof(self.job), threads)
        keep_if_small(spaces)
        return counters[FAILURES]
