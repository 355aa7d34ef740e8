"""From a reduced problem to the sparse route's kernels and back."""

import ctypes
from functools import cache
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from lqpbench.layer.capacity import require_memory
from lqpbench.layer.results.answer import Start
from lqpbench.layer.sparse.symbolic import Analysis
from lqpbench.layer.sparse.workspace import Task, Work
from lqpbench.layer.structure.call import Call
from lqpbench.native.buffers import empty_array
from lqpbench.native.library import Kernel, load_kernels
from lqpbench.qp.problem import QP
from lqpbench.qp.settings import Settings

ENTRIES = (
    f"{__package__}.kernels.forward.solve_groups",
    f"{__package__}.kernels.backward.differentiate_groups",
)
WIDE = 8
_ALIGNMENT, _DOUBLE = 64, np.dtype(np.float64)
# Rough counts of operations: what is worth waking a thread for, and what a kernel may do before
# it returns to Python to notice Ctrl-C.
_THREAD_WORK = 4000
_SLICE_WORK = 2e7
# Up to here, asking how much memory is free takes longer than it is worth.
_SURELY_FITS_BYTES = 1 << 27
# Setting a small workspace up again would take as long as a solve.
_MOST_SPARE_BYTES = 1 << 20


def require_room(qp: QP, count: int, analysis: Analysis, lanes: int, keep: bool) -> None:
    """For the workspaces, the kept blocks and the reduced problem."""
    groups = -(-count // lanes)
    vectors = min(groups, torch.get_num_threads()) * analysis.work_length
    vectors += keep * groups * analysis.kept_length
    needed = 8 * lanes * vectors + 64 * count * analysis.pattern.size
    if needed > _SURELY_FITS_BYTES:
        require_memory(qp, count, needed, keep)


def solve(
    call: Call,
    analysis: Analysis,
    lanes: int,
    settings: Settings,
    keep: bool,
    start: Start | None,
    is_last_resort: bool,
) -> tuple[Tensor, int]:
    """Fills the call's point, sides and record. Returns what backward needs, and the failures."""
    aims = {
        "has_start": start is not None,
        "is_last_resort": is_last_resort,
        "only_finish": start is not None and start.polish,
    }
    return run_forward(call, analysis, lanes, settings, keep, _kernels(lanes)[0], aims)


def run_forward(
    call: Call,
    analysis: Analysis,
    lanes: int,
    settings: Settings,
    keep: bool,
    kernel: Kernel,
    aims: dict[str, Any],
) -> tuple[Tensor, int]:
    """`aims` are the fields of `Task` that only this kernel reads."""
    kept = aligned(keep * -(-call.count // lanes) * analysis.kept_length * lanes)
    task = Task(
        tol=settings.tolerance(call.qp.p.dtype),
        conflict_tol=settings.conflict_tolerance(call.qp.p.dtype),
        max_iter=settings.max_iter,
        check_convexity=bool(settings.check_convexity),
        **aims,
    )
    return kept, run_groups(call, analysis, lanes, task, kept, kernel)


def solve_adjoint(call: Call, analysis: Analysis, lanes: int, kept: Tensor) -> None:
    """Turns the cotangents in the call's point into the adjoint."""
    run_groups(call, analysis, lanes, Task(), realigned(kept), _kernels(lanes)[1])


def realigned(kept: Tensor) -> Tensor:
    """A hook on saved tensors may have moved it."""
    return aligned(len(kept)).copy_(kept) if kept.data_ptr() % _ALIGNMENT else kept


def run_groups(
    call: Call, analysis: Analysis, lanes: int, task: Any, kept: Tensor, kernel: Kernel
) -> int:
    groups, work = -(-call.count // lanes), analysis.work_length + analysis.fill.multiplications / 4
    threads = min(torch.get_num_threads(), groups) if groups * work >= _THREAD_WORK else 1
    # Taken out while it is in use, so that calls on other threads make their own.
    spaces = analysis.spare.pop((lanes, threads), None) or _workspaces(analysis, lanes, threads)
    task.job, task.workspaces = ctypes.addressof(call.job), ctypes.addressof(spaces)
    task.kept, task.kept_length = kept.data_ptr() if len(kept) else 0, analysis.kept_length
    tasks = range(0, groups, threads * (1 + int(_SLICE_WORK / work)))
    failures = call.run(kernel, ctypes.addressof(task), tasks, threads, 1)
    if spaces.memory.nbytes <= _MOST_SPARE_BYTES:
        analysis.spare = {(lanes, threads): spaces}
    return failures


def _workspaces(analysis: Analysis, lanes: int, threads: int) -> Any:
    each = (analysis.work_length + 8) * lanes
    spaces = cast(Any, Work * (2 * threads))()
    spaces.memory = aligned(threads * each)
    for thread in range(threads):
        first = spaces.memory.data_ptr() + 8 * thread * each
        buffers = [first + 8 * lanes * offset for offset in analysis.offsets]
        spaces[2 * thread] = Work(analysis.address, *buffers)
    return spaces


def aligned(length: int) -> Tensor:
    memory = empty_array((length + _ALIGNMENT // 8,), _DOUBLE)
    first = -memory.ctypes.data % _ALIGNMENT // 8
    return torch.from_numpy(memory[first : first + length])


@cache
def _kernels(lanes: int) -> list[Kernel]:
    return load_kernels(ENTRIES, lanes)
