"""How threads divide a batch between them."""

from lqpbench.layer.dense.job import BUDGET, NEXT_MEMBER, NEXT_WORKSPACE, Job
from lqpbench.layer.dense.workspace import SPACING, Work
from lqpbench.native.language import fetch_and_add, kernel


@kernel
def take_workspace(job: Job) -> Work:
    w = job.workspaces + fetch_and_add(job.counters + NEXT_WORKSPACE, SPACING)
    w.member = w.run_end = w.spent = 0
    w.inverse, w.inverse_rows = job.inverse, job.inverse_rows
    return w


@kernel
def take_member(job: Job, w: Work) -> bool:
    """Move `w.member` on, claiming a new run when this one ends. False if it is time to stop."""
    w.member += 1
    if w.member >= w.run_end:
        if fetch_and_add(job.counters + BUDGET, -w.spent) <= w.spent:
            return False
        w.member = fetch_and_add(job.counters + NEXT_MEMBER, job.run_length)
        w.run_end, w.spent = min(w.member + job.run_length, job.count), 0
    return w.member < w.run_end
