"""Moving numbers between the caller's tensors, of either precision, and float64 buffers."""

from lqpbench.layer.dense.job import Job
from lqpbench.layer.dense.kernels.algebra.vectors import copy
from lqpbench.layer.dense.workspace import Work
from lqpbench.native.language import as_singles, kernel, primitive
from lqpbench.native.structs import Doubles


@kernel
def read(job: Job, target: Doubles, tensor: Doubles, offset: int, count: int) -> None:
    if job.single:
        source = as_singles(tensor) + offset
        for i in range(count):
            target[i] = source[i]
    else:
        copy(target, tensor + offset, count)


@primitive
def read_limits(job: Job, target: Doubles, tensor: Doubles, offset: int, count: int) -> None:
    if job.double_limits:
        copy(target, tensor + offset, count)
    else:
        read(job, target, tensor, offset, count)


@primitive
def view(job: Job, spare: Doubles, tensor: Doubles, offset: int, count: int) -> Doubles:
    """The items where they lie if they are float64, else a copy in `spare`."""
    if job.single:
        read(job, spare, tensor, offset, count)
        return spare
    return tensor + offset


@kernel
def write(job: Job, tensor: Doubles, offset: int, source: Doubles, count: int) -> None:
    if job.single:
        target = as_singles(tensor) + offset
        for i in range(count):
            target[i] = source[i]
    else:
        copy(tensor + offset, source, count)


@primitive
def view_row(job: Job, w: Work, spare: Doubles, i: int) -> Doubles:
    """Row i of C = [A; G], unscaled."""
    if i < w.m:
        return view(job, spare, job.A, w.member * job.A_step + i * w.n, w.n)
    return view(job, spare, job.G, w.member * job.G_step + (i - w.m) * w.n, w.n)
