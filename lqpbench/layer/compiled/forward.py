"""The first pass over a batch: check each member, guess its active set cheaply, and finish."""

from lqpbench.layer.compiled.factor import empty_pool
from lqpbench.layer.compiled.finish import finish, guess_sides
from lqpbench.layer.compiled.load import load, load_start
from lqpbench.layer.compiled.native import entry_point, fetch_and_add, is_given, kernel
from lqpbench.layer.compiled.store import store_failure, store_solution
from lqpbench.layer.compiled.sweeps import sweep_until_settled
from lqpbench.layer.compiled.workspace import Job, Work
from lqpbench.qp.status import Method, Status

_OPEN, _ACTIVE_SET = int(Status.MAX_ITER), int(Method.ACTIVE_SET)
_PATIENCE = 2


@kernel
def _has_bounds(job: Job) -> bool:
    return is_given(job.lb) or is_given(job.ub)


@kernel
def _solve_from_guess(job: Job, w: Work, member: int) -> bool:
    load_start(job, w, member)
    guess_sides(w, 1.0)
    # A shared Q's factor may serve the next member, but pooled rows would make its rounding
    # depend on the members before it.
    empty_pool(w)
    if w.rows == w.m and _has_bounds(job) and not job.polish and not sweep_until_settled(w):
        return False
    return finish(w, _PATIENCE)


@kernel
def _solve_members(job: Job, w: Work, budget: int) -> bool:
    """Take members until none is left or `budget` iterations are spent. True if some may be."""
    while budget > 0:
        member = fetch_and_add(job.counters, 1)
        if member >= job.count:
            return False
        status = load(job, w, member)
        if status == _OPEN and _solve_from_guess(job, w, member):
            store_solution(job, w, member, _ACTIVE_SET)
        else:
            store_failure(job, w, member, status)
        budget -= 1 + w.iterations
    return True


solve_members = entry_point(_solve_members, 3)
