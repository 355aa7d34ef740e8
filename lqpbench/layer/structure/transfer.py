"""Kernels' access to a `Job`: claiming tasks, and the caller's numbers in either precision."""

from lqpbench.layer.results.record import HEADER
from lqpbench.layer.structure.job import NEXT_TASK, Job
from lqpbench.native.language import as_singles, fetch_and_add, primitive
from lqpbench.native.structs import Doubles


@primitive
def claim(job: Job) -> int:
    """The first task of this thread's next run."""
    return fetch_and_add(job.counters + NEXT_TASK, job.run_length)


@primitive
def end_of_run(job: Job, first: int) -> int:
    return min(first + job.run_length, job.last_task)


@primitive
def take(job: Job, tensor: Doubles, place: int) -> float:
    return as_singles(tensor)[place] if job.single else tensor[place]


@primitive
def put(job: Job, tensor: Doubles, place: int, value: float) -> None:
    if job.single:
        as_singles(tensor)[place] = value
    else:
        tensor[place] = value


@primitive
def record_of(job: Job, member: int) -> Doubles:
    return job.record + member * (HEADER + 2 * (job.presolve.n + job.presolve.rows))
