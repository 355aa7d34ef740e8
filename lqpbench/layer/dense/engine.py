"""From tensors to the kernels and back."""

import ctypes
from collections.abc import Sequence
from functools import cache, lru_cache
from math import prod
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lqpbench.layer.compiled.addresses import Addresses, plain_address
from lqpbench.layer.dense.inverse import may_invert, shared_inverse
from lqpbench.layer.dense.job import BUDGET, FAILURES, NEXT_MEMBER, NEXT_WORKSPACE, Job
from lqpbench.layer.dense.workspace import (
    factor_size,
    keep_if_small,
    workspace_bytes,
    workspaces,
)
from lqpbench.layer.gradients import Gradients, matrix_gradient
from lqpbench.layer.results.answer import Answer, Start
from lqpbench.layer.results.record import HEADER
from lqpbench.native.buffers import empty_tensor
from lqpbench.native.library import Kernel, load_kernels
from lqpbench.native.threads import run_together
from lqpbench.qp.problem import QP, holds_one_member, member_shapes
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
    return _kept_size(qp, count, factor_size(qp.n, qp.m + qp.k))


def _kept_size(qp: QP, count: int, size: int) -> int:
    too_much = 8 * size * count > _MOST_BYTES_FOR_SHARED_Q and count > 1
    return 0 if too_much and holds_one_member("Q", qp.Q) else size


def scratch_bytes(qp: QP, count: int) -> int:
    inverts = holds_one_member("Q", qp.Q) and may_invert(qp.n, count)
    spaces = workspace_bytes(qp.n, qp.m, qp.m + qp.k) * min(count, torch.get_num_threads())
    return spaces + inverts * 3 * 8 * qp.n**2


def solve(
    qp: QP, batch: tuple[int, ...], settings: Settings, start: Start | None, keep: bool
) -> tuple[Answer, bool]:
    """Solve every member, keeping factors if `keep`. Also returns whether all were solved."""
    call = _Call(qp, batch, settings.ridge)
    job, plan, dtype = call.job, call.plan, qp.Q.dtype
    job.factors_step = kept = _kept_size(qp, call.count, plan.factor_size) if keep else 0
    answer = Answer(
        empty_tensor(plan.batch_shapes[1], dtype),
        empty_tensor((*batch, plan.size), dtype),
        empty_tensor((*batch, HEADER + 2 * plan.size), torch.float64),
        empty_tensor((*batch, kept), torch.float64),
    )
    call.held.append(answer)
    job.z, job.duals, job.record, job.factors = map(Tensor.data_ptr, answer)
    job.tol, job.max_iter = settings.tolerance(qp.Q.dtype), settings.max_iter
    job.conflict_tol = settings.conflict_tolerance(qp.Q.dtype)
    job.check_convexity = bool(settings.check_convexity)
    if plan.may_invert:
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
    call = _Call(qp, tuple(answer.z.shape)[:-1], ridge)
    job, dtype = call.job, qp.Q.dtype
    job.z, job.duals, job.record, job.factors = map(call.address, answer)
    job.factors_step = answer.factors.shape[-1]
    job.grad_z, job.grad_duals = call.address(grad_z), call.address(grad_duals)
    if call.plan.may_invert:
        call.share_inverse(qp, is_new=False)
    # A shared matrix's gradient is one matrix product of the members' vector gradients.
    summed, wanted = [], list(needs)
    for i in _MATRICES if call.count > 1 else ():
        if needs[i] and _is_worth_a_product(qp, i, call.count):
            summed.append(i)
            wanted[i], wanted[1], wanted[i + 1] = False, True, True
    gradients: Gradients = [
        empty_tensor(shape, dtype) if want else None
        for want, shape in zip(wanted, call.plan.batch_shapes, strict=True)
    ]
    call.held.append(gradients)
    (
        job.grad_Q, job.grad_p, job.grad_G, job.grad_h,
        job.grad_A, job.grad_b, job.grad_lb, job.grad_ub,
    ) = [0 if gradient is None else gradient.data_ptr() for gradient in gradients]  # fmt: skip
    call.run(_kernels()[1])
    for i in summed:
        gradients[i] = matrix_gradient(_MATRICES[i], qp, answer, gradients[1], gradients[i + 1])
    return gradients


def _is_worth_a_product(qp: QP, place: int, count: int) -> bool:
    """Q always is, since a sum over the members could round its two triangles differently."""
    name = _MATRICES[place]
    matrix = getattr(qp, name)
    many = name == "Q" or count * matrix.numel() > _FEW_ENTRIES
    return many and holds_one_member(name, matrix)


class _Plan(NamedTuple):
    """What follows from a call's sizes alone. A small solve takes less time than working it out."""

    sizes: tuple[int, int, int]  # n, m, rows
    size: int
    factor_size: int
    shapes: tuple[tuple[int, ...], ...]
    batch_shapes: tuple[tuple[int, ...], ...]
    steps: tuple[int, ...]
    work: int
    budget: int  # of iterations for each thread
    may_invert: bool


@lru_cache(maxsize=64)
def _plan(batch: tuple[int, ...], n: int, m: int, k: int) -> _Plan:
    shapes, work = member_shapes(n, m, k), (n + 8) * (n + m + k + 8)
    return _Plan(
        sizes=(n, m, m + k),
        size=n + m + k,
        factor_size=factor_size(n, m + k),
        shapes=shapes,
        batch_shapes=tuple((*batch, *shape) for shape in shapes),
        steps=tuple(map(prod, shapes)),
        work=work,
        budget=1 + int(_SLICE_WORK / (work * (1000 + n))),
        may_invert=may_invert(n, prod(batch)),
    )


class _Call(Addresses):
    """A `Job`, and the tensors that it points into."""

    def __init__(self, qp: QP, batch: tuple[int, ...], ridge: float) -> None:
        super().__init__(batch)
        self.plan = plan = _plan(batch, qp.n, qp.m, qp.k)
        self._counters = _Counters()
        self.held.append(qp)
        places: list[int] = []
        for i, tensor in enumerate(qp):
            if tensor is None:
                places += (0, 0)
            elif tensor.shape == plan.batch_shapes[i] and (address := plain_address(tensor)):
                places += (address, plan.steps[i])
            else:
                places += self.locate(tensor, plan.shapes[i])
        single = qp.Q.dtype is torch.float32
        # Python sees the pointers as integers.
        self.job: Any = Job(ctypes.addressof(self._counters), self.count, single, ridge, *places)
        self.job.double_limits = single and qp.lb is not None and qp.lb.dtype is torch.float64

    def share_inverse(self, qp: QP, is_new: bool) -> None:
        job = self.job
        if not job.Q_step and (inverse := shared_inverse(qp, self.count, job.ridge, is_new)):
            self.held.append(inverse)
            job.inverse, job.roundness = inverse.matrix.ctypes.data, inverse.roundness
            if qp.A is not None and not job.A_step:
                rows = inverse.times_rows(qp.A)
                self.held.append(rows)
                job.inverse_rows = rows.ctypes.data

    def run(self, kernel: Kernel) -> int:
        """Run a kernel over all members, and count its failures."""
        job, plan, count, counters = self.job, self.plan, self.count, self._counters
        threads = min(torch.get_num_threads(), count) if plan.work * count >= _THREAD_WORK else 1
        spaces = workspaces(*plan.sizes, threads)
        self.held.append(spaces)
        job.workspaces = ctypes.addressof(spaces)
        job.run_length = min(_THREAD_WORK * 2 // plan.work, count // (4 * threads)) or 1
        while counters[NEXT_MEMBER] < count:
            counters[NEXT_WORKSPACE], counters[BUDGET] = 0, threads * plan.budget
            run_together(kernel, ctypes.addressof(job), threads)
        keep_if_small(spaces)
        return counters[FAILURES]
