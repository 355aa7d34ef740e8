"""The forward pass: for each member, ever stronger ways to find its active set."""

from lqpbench.layer.dense.job import Job
from lqpbench.layer.dense.kernels.algebra.vectors import copy, fill
from lqpbench.layer.dense.kernels.data.equilibrate import equilibrate, typical_curvature
from lqpbench.layer.dense.kernels.data.load import load, load_start
from lqpbench.layer.dense.kernels.data.store import store_failure, store_solution
from lqpbench.layer.dense.kernels.finishing.certify import may_hide_conflict
from lqpbench.layer.dense.kernels.finishing.finish import finish, guess_sides
from lqpbench.layer.dense.kernels.identify.admm import run_admm
from lqpbench.layer.dense.kernels.identify.dual import find_sides, suits_dual_method
from lqpbench.layer.dense.kernels.identify.multipliers import dual_over_primal, run_multipliers
from lqpbench.layer.dense.kernels.identify.penalised import extend
from lqpbench.layer.dense.kernels.identify.sweeps import sweep_until_settled
from lqpbench.layer.dense.kernels.sharing import take_member, take_workspace
from lqpbench.layer.dense.kernels.systems.pool import empty_pool
from lqpbench.layer.dense.workspace import Work
from lqpbench.layer.engines import tuning
from lqpbench.native.language import is_given, kernel
from lqpbench.qp.status import Method, Status

_SOLVED, _OPEN, _UNBOUNDED = map(int, (Status.SOLVED, Status.MAX_ITER, Status.UNBOUNDED))
_INFEASIBLE = int(Status.INFEASIBLE)
_ACTIVE_SET, _ADMM, _MULTIPLIERS = map(int, (Method.ACTIVE_SET, Method.ADMM, Method.MULTIPLIERS))


@kernel
def _solve_from_guess(job: Job, w: Work) -> bool:
    load_start(job, w)
    guess_sides(w, w.roundness)
    # A shared Q's factor may serve the next member, but pooled rows would make its rounding
    # depend on the members before it.
    empty_pool(w)
    if w.rows == w.m and (is_given(job.lb) or is_given(job.ub)):
        promising = sweep_until_settled(w) or is_given(job.start_z)
        return promising and finish(w, tuning.GUESS_PATIENCE)
    return finish(w, tuning.GUESS_PATIENCE)


@kernel
def _solve_by_active_set(job: Job, w: Work) -> bool:
    """The dual method cannot use a warm start, so it waits until that has failed."""
    warm = is_given(job.start_z)
    if warm and _solve_from_guess(job, w):
        return True
    if suits_dual_method(w) and find_sides(w) and finish(w, tuning.GUESS_PATIENCE):
        return True
    return not warm and _solve_from_guess(job, w)


@kernel
def _solve_by_admm(job: Job, w: Work) -> bool:
    equilibrate(w)
    load_start(job, w)
    copy(w.point, w.value, w.n)
    copy(w.multiplier, w.dual, w.size)
    extend(w, w.point)
    if job.polish:
        guess_sides(w, dual_over_primal(w))
        return finish(w, tuning.GUESS_PATIENCE)
    return run_admm(w, tuning.FIRST_RHO * typical_curvature(w, w.roundness))


@kernel
def _feasibility(w: Work) -> int:
    """The status without the objective, which is lost: SOLVED if some point is feasible."""
    equilibrate(w)
    w.matrices_loaded = w.factor_reusable = False
    fill(w.p, 0.0, w.n)
    fill(w.soft_p, 0.0, w.n)
    fill(w.point, 0.0, w.size)
    fill(w.multiplier, 0.0, w.size)
    # Q = I makes this a projection, which is regular.
    fill(w.Q, 0.0, w.n * w.n)
    for j in range(w.n):
        w.Q[j * (w.n + 1)] = w.root_diagonal[j] = 1.0
    return run_multipliers(w, 1.0, 1.0)


@kernel
def _conclude(job: Job, w: Work, status: int, method: int) -> None:
    if status == _SOLVED:
        doubtful = may_hide_conflict(w)
        store_solution(job, w, method)
        if doubtful and _feasibility(w) == _INFEASIBLE:
            store_failure(job, w, _INFEASIBLE)
    elif status == _UNBOUNDED:
        # A descent ray proves nothing without a point to start from.
        status = _feasibility(w)
        store_failure(job, w, _UNBOUNDED if status == _SOLVED else status)
    else:
        store_failure(job, w, status)


@kernel
def _solve_member(job: Job, w: Work) -> None:
    status = load(job, w)
    if status != _OPEN:
        store_failure(job, w, status)
    elif not job.polish and _solve_by_active_set(job, w):
        _conclude(job, w, w.verdict, _ACTIVE_SET)
    elif _solve_by_admm(job, w):
        _conclude(job, w, w.verdict, _ADMM)
    else:
        tightness = tuning.POLISH_TIGHTNESS if job.polish else 1.0
        _conclude(job, w, run_multipliers(w, dual_over_primal(w), tightness), _MULTIPLIERS)


@kernel
def solve_members(job: Job) -> None:
    w = take_workspace(job)
    while take_member(job, w):
        _solve_member(job, w)
        w.spent += 1 + w.iterations
