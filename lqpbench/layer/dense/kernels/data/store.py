"""Writing one member's answer, in the caller's units."""

from math import inf

from lqpbench.layer.dense.job import FAILURES, NOT_KEPT, Job
from lqpbench.layer.dense.kernels.algebra.vectors import copy, fill
from lqpbench.layer.dense.kernels.data.transfer import write
from lqpbench.layer.dense.kernels.finishing.residuals import leaves_some_out
from lqpbench.layer.dense.workspace import Work
from lqpbench.layer.engines import tuning
from lqpbench.layer.results import record as columns
from lqpbench.layer.results.record import AT_LOWER, AT_UPPER, HEADER, INACTIVE, PINNED
from lqpbench.native.language import fetch_and_add, kernel
from lqpbench.native.structs import Doubles


@kernel
def record_of(job: Job, w: Work) -> Doubles:
    return job.record + w.member * (HEADER + 2 * w.size)


@kernel
def _assign_roles(w: Work, roles: Doubles) -> bool:
    """Returns whether the member is degenerate."""
    n, weak = w.n, False
    for i in range(w.size):
        weak = weak or w.margin[i] <= tuning.WEAK
        if i >= n:
            roles[i] = INACTIVE
        elif w.side[i] == INACTIVE:
            roles[i] = PINNED
        elif w.lower[i] == w.upper[i]:
            roles[i] = AT_UPPER if w.dual[i] > 0 else AT_LOWER
        else:
            roles[i] = w.side[i]
    for j in range(w.free_count):
        roles[w.free[j]] = INACTIVE
    for k in range(w.working_count):
        roles[n + w.working[k]] = AT_UPPER
    return weak or leaves_some_out(w)


@kernel
def store_solution(job: Job, w: Work, method: int) -> None:
    n, size, record = w.n, w.size, record_of(job, w)
    record[columns.STATUS] = 0
    record[columns.ITERATIONS] = w.iterations
    record[columns.METHOD] = method
    record[columns.ROUTE] = columns.AS_GIVEN
    record[columns.DEGENERATE] = _assign_roles(w, record + HEADER)
    record[columns.PRIMAL_RESIDUAL] = max(w.primal_residual, w.crossing)
    record[columns.DUAL_RESIDUAL] = w.dual_residual
    record[columns.AUGMENTATION] = w.augmentation
    copy(record + (HEADER + size), w.scale, size)
    for i in range(size):
        w.value[i] *= w.scale[i]
        w.dual[i] /= w.scale[i]
    write(job, job.z, w.member * n, w.value, n)
    write(job, job.duals, w.member * size, w.dual, size)
    if job.factors_step:
        job.factors[(w.member + 1) * job.factors_step - 1] = w.is_symmetric
    if job.factors_step and w.by_inverse:
        job.factors[w.member * job.factors_step] = NOT_KEPT
    elif job.factors_step:
        factors, first = job.factors + w.member * job.factors_step, w.free_count
        length, factors[0] = first * (first + 1) // 2, 0.0
        copy(factors, w.H_packed, length)
        copy(factors + length, w.S_packed, w.working_count * (w.working_count + 1) // 2)


@kernel
def store_failure(job: Job, w: Work, status: int) -> None:
    n, size, record = w.n, w.size, record_of(job, w)
    fill(record, 0.0, HEADER + size)
    record[columns.STATUS] = status
    record[columns.ITERATIONS] = w.iterations
    record[columns.PRIMAL_RESIDUAL] = record[columns.DUAL_RESIDUAL] = inf
    fill(record + HEADER, PINNED, n)
    fill(record + (HEADER + size), 1.0, size)
    fill(w.value, 0.0, size)
    write(job, job.z, w.member * n, w.value, n)
    write(job, job.duals, w.member * size, w.value, size)
    fetch_and_add(job.counters + FAILURES, 1)
