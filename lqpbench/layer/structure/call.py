"""One call's passes between the caller's rows and the reduced problem's."""

import ctypes
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lqpbench.layer.compiled.addresses import Addresses
from lqpbench.layer.results.answer import Answer, Start
from lqpbench.layer.results.record import HEADER
from lqpbench.layer.structure.job import FAILURES, NEXT_TASK, NEXT_WORKSPACE, Job
from lqpbench.layer.structure.presolve import Reduction
from lqpbench.native.buffers import empty_tensor
from lqpbench.native.library import Kernel, load_kernels
from lqpbench.native.threads import run_together
from lqpbench.qp.matrices import Sparse
from lqpbench.qp.problem import QP
from lqpbench.qp.settings import Settings

_PASSES = ("reduce_limits", "expand", "contract", "multiply_factors")
ENTRIES = tuple(f"{__package__}.kernels.{name}" for name in _PASSES)
# What one thread claims at once, and what is worth a second thread: rows of K, or matrix entries.
_RUN_ROWS, _RUN_ENTRIES = 1 << 13, 1 << 17


class Links(NamedTuple):
    """What leads from the reduced rows back to the caller's; `Job` describes each."""

    sources: Tensor
    ratios: Tensor
    sides: Tensor


class Tasks(Addresses):
    """A `Job`, the tensors that it points into, and the running of kernels on it."""

    def __init__(self, batch: tuple[int, ...], dtype: torch.dtype) -> None:
        super().__init__(batch)
        self._counters = (ctypes.c_int32 * 3)()
        # Python sees the pointers as integers.
        self.job: Any = Job(ctypes.addressof(self._counters), self.count, dtype is torch.float32)

    def run(self, kernel: Kernel, argument: int, tasks: range, threads: int, run: int) -> int:
        """Run the tasks, returning to Python after each `tasks.step`. Counts the failures."""
        counters, job = self._counters, self.job
        counters[FAILURES], job.run_length = 0, run
        for first in tasks:
            counters[NEXT_TASK], counters[NEXT_WORKSPACE] = first, 0
            job.last_task = min(first + tasks.step, tasks.stop)
            if threads == 1:
                kernel(argument)  # None of these kernels calls BLAS.
            else:
                run_together(kernel, argument, threads)
        return counters[FAILURES]

    def run_pass(self, name: str, run: int) -> int:
        """Over all members, `run` at a time."""
        threads = min(torch.get_num_threads(), self.count // run) if self.count > run else 1
        members = range(0, self.count, self.count)
        return self.run(_kernels()[name], ctypes.addressof(self.job), members, threads, run)


class Call(Tasks):
    """`x` and `y` are the reduced problem's point."""

    def __init__(self, qp: QP, batch: tuple[int, ...], reduction: Reduction) -> None:
        super().__init__(batch, qp.p.dtype)
        self.qp, self.reduction, self._full = qp, reduction, reduction.full
        self.x = empty_tensor((self.count, reduction.n), torch.float64)
        self.y = empty_tensor((self.count, reduction.size), torch.float64)
        job = self.job
        job.presolve, job.x, job.y = reduction.address, self.x.data_ptr(), self.y.data_ptr()

    def reduce(self, settings: Settings) -> int:
        """Set `limits`, `links` and `record`. Returns how many members that alone has failed."""
        job, count, size = self.job, self.count, self.reduction.size
        places: list[int] = []
        for block, shape in zip(self.qp, self.qp.member_shapes, strict=True):
            if type(block) is Sparse:
                block, shape = block.values, block.values.shape[-1:]
            places += self.locate(block, shape)
        (
            job.Q, job.Q_step, job.p, job.p_step, job.G, job.G_step, job.h, job.h_step,
            job.A, job.A_step, job.b, job.b_step, job.lb, job.lb_step, job.ub, job.ub_step,
        ) = places  # fmt: skip
        self.limits = empty_tensor((count, 2, size), torch.float64)
        self.record = empty_tensor((*self.batch, HEADER + 2 * self._full), torch.float64)
        job.ridge, job.conflict_tol = settings.ridge, settings.conflict_tolerance(self.qp.p.dtype)
        job.limits, job.record = self.limits.data_ptr(), self.record.data_ptr()
        self._link(
            Links(
                torch.from_numpy(np.empty((count, 2, size), np.int32)),
                empty_tensor((count, 2, size), torch.float64),
                empty_tensor((count, size), torch.float64),
            )
        )
        return self._run_pass("reduce_limits")

    def reduce_start(self, start: Start) -> None:
        z, duals = (part.expand(*self.batch, -1).reshape(self.count, -1) for part in start[:2])
        sources, ratios, _ = self.links
        rows = (sources // 2).long()
        own = duals.gather(1, rows.flatten(1)).view_as(ratios) * ratios
        absent = self.limits.isinf()
        lower, upper = own.masked_fill_(absent, 0).unbind(1)
        self.x.copy_(z)
        self.y.copy_(torch.where((rows[:, 0] == rows[:, 1]) & ~absent[:, 0], lower, lower + upper))

    def answer(self) -> Answer:
        """From `x`, `y` and the sides."""
        nothing = empty_tensor((*self.batch, 0), torch.float64)
        return Answer(*self.expand(), self.record, nothing)

    def contract(self, links: Links, grad_z: Tensor | None, grad_duals: Tensor | None) -> None:
        """Put the cotangents in `x` and `y`."""
        self._link(links)
        self.job.z, self.job.duals = self.address(grad_z), self.address(grad_duals)
        self._run_pass("contract")

    def expand(self) -> tuple[Tensor, Tensor]:
        """`x` and `y` on the caller's rows, in the caller's dtype."""
        z = empty_tensor((*self.batch, self.reduction.n), self.qp.p.dtype)
        duals = empty_tensor((*self.batch, self._full), self.qp.p.dtype)
        self.job.z, self.job.duals = z.data_ptr(), duals.data_ptr()
        self._run_pass("expand")
        return z, duals

    def _link(self, links: Links) -> None:
        self.links = links
        self.job.sources, self.job.ratios, self.job.sides = (part.data_ptr() for part in links)

    def _run_pass(self, name: str) -> int:
        return self.run_pass(name, 1 + _RUN_ROWS // self._full)


def multiply_factors(left: Tensor, right: Tensor) -> Tensor:
    """left' right for (..., 2, height) and (..., 2, width), faster than a matrix product is."""
    *batch, _, height = left.shape
    width, tasks = right.shape[-1], Tasks(tuple(batch), left.dtype)
    job, product = tasks.job, empty_tensor((*batch, height, width), left.dtype)
    job.product, job.height, job.width = product.data_ptr(), height, width
    job.left, job.right = tasks.address(left.double()), tasks.address(right.double())
    tasks.run_pass("multiply_factors", 1 + _RUN_ENTRIES // (1 + height * width))
    return product


@cache
def _kernels() -> dict[str, Kernel]:
    return dict(zip(_PASSES, load_kernels(ENTRIES), strict=True))
