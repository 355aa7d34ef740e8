"""The forward pass: for each member, ever stronger ways to find its active set."""

from lqpbench.qp.status import Method, Status

from lqpbench.layer import tuning
from lqpbench.layer.compiled.kernels.admm import run_admm
from lqpbench.layer.compiled.kernels.dense import copy, fill
from lqpbench.layer.compiled.kernels.equilibrate import equilibrate, typical_curvature
from lqpbench.layer.compiled.kernels.factor import empty_pool
from lqpbench.layer.compiled.kernels.finish import finish, guess_sides
from lqpbench.layer.compiled.kernels.load import load, load_start
from lqpbench.layer.compiled.kernels.multipliers import dual_over_primal, run_multipliers
from lqpbench.layer.compiled.kernels.penalised import extend
from lqpbench.layer.compiled.kernels.store import store_failure, store_solution
from lqpbench.layer.compiled.kernels.sweeps import sweep_until_settled
from lqpbench.layer.compiled.native import fetch_and_add, is_given, kernel
from lqpbench.layer.compiled.workspace import Job, Work

_SOLVED, _OPEN, _UNBOUNDED = map(int, (Status.SOLVED, Status.MAX_ITER, Status.UNBOUNDED))
_ACTIVE_SET, _ADMM, _MULTIPLIERS = map(int, (Method.ACTIVE_SET, Method.ADMM, Method.MULTIPLIERS))


@kernel
def _solve_from_guess(job: Job, w: Work, member: int) -> bool:
    load_start(job, w, member)
    guess_sides(w, w.roundness)
    # A shared Q's factor may serve the next member, but pooled rows would make its rounding
    # depend on the members before it.
    empty_pool(w)
    if w.rows == w.m and (is_given(job.lb) or is_given(job.ub)):
        promising = sweep_until_settled(w) or is_given(job.start_z)
        return promising and finish(w, tuning.GUESS_PATIENCE)
    return finish(w, tuning.GUESS_PATIENCE)


@kernel
def _solve_by_admm(job: Job, w: Work, member: int) -> bool:
    equilibrate(w)
    load_start(job, w, member)
    copy(w.point, w.value, w.n)
    copy(w.multiplier, w.dual, w.size)
    extend(w, w.point)
    if job.polish:
        guess_sides(w, dual_over_primal(w))
        return finish(w, tuning.GUESS_PATIENCE)
    return run_admm(w, tuning.FIRST_RHO * typical_curvature(w, w.roundness))


@kernel
def _unbounded_if_feasible(w: Work) -> int:
    """With a descent ray in hand, solve without p: that has a solution unless none is feasible."""
    fill(w.p, 0.0, w.n)
    fill(w.point, 0.0, w.size)
    fill(w.multiplier, 0.0, w.size)
    # Q = I makes this a projection, which is regular.
    fill(w.Q, 0.0, w.n * w.n)
    for j in range(w.n):
        w.Q[j * (w.n + 1)] = w.root_diagonal[j] = 1.0
    status = run_multipliers(w, 1.0, 1.0)
    return _UNBOUNDED if status == _SOLVED else status


@kernel
def _solve_member(job: Job, w: Work, member: int) -> None:
    status = load(job, w, member)
    if status != _OPEN:
        store_failure(job, w, member, status)
    elif not job.polish and _solve_from_guess(job, w, member):
        store_solution(job, w, member, _ACTIVE_SET)
    elif _solve_by_admm(job, w, member):
        store_solution(job, w, member, _ADMM)
    else:
        tightness = tuning.POLISH_TIGHTNESS if job.polish else 1.0
        status = run_multipliers(w, dual_over_primal(w), tightness)
        if status == _SOLVED:
            store_solution(job, w, member, _MULTIPLIERS)
        elif status == _UNBOUNDED:
            store_failure(job, w, member, _unbounded_if_feasible(w))
        else:
            store_failure(job, w, member, status)


@kernel
def solve_members(job: Job, w: Work, budget: int) -> bool:
    """Take members until none is left or `budget` iterations are spent. True if some may be."""
    while budget > 0:
        member = fetch_and_add(job.counters, 1)
        if member >= job.count:
            return False
        _solve_member(job, w, member)
        budget -= 1 + w.iterations
    return True
