"""The second pass over a batch, for members that the first left open."""

from lqpbench.layer import record as columns
from lqpbench.layer.compiled.admm import run_admm
from lqpbench.layer.compiled.dense import copy, fill
from lqpbench.layer.compiled.equilibrate import equilibrate, typical_curvature
from lqpbench.layer.compiled.finish import finish, guess_sides
from lqpbench.layer.compiled.load import load, load_start
from lqpbench.layer.compiled.multipliers import dual_over_primal, run_multipliers
from lqpbench.layer.compiled.native import entry_point, fetch_and_add, kernel
from lqpbench.layer.compiled.penalised import extend
from lqpbench.layer.compiled.store import record_of, store_failure, store_solution
from lqpbench.layer.compiled.workspace import Job, Work
from lqpbench.layer.tuning import FIRST_RHO, POLISH_TIGHTNESS
from lqpbench.qp.status import Method, Status

_SOLVED, _OPEN, _UNBOUNDED = map(int, (Status.SOLVED, Status.MAX_ITER, Status.UNBOUNDED))
_ADMM, _MULTIPLIERS = int(Method.ADMM), int(Method.MULTIPLIERS)


@kernel
def _unbounded_if_feasible(w: Work) -> int:
    """With a descent ray in hand, solve without p: that has a solution unless none is feasible."""
    fill(w.p, 0.0, w.n)
    fill(w.point, 0.0, w.size)
    fill(w.multiplier, 0.0, w.size)
    # Q = I makes this a projection, which is regular.
    for j in range(w.n):
        fill(w.Q + j * (w.n + 1), 0.0, w.n - j)
        w.Q[j * (w.n + 1)] = w.root_diagonal[j] = 1.0
    status = run_multipliers(w, 1.0, 1.0)
    return _UNBOUNDED if status == _SOLVED else status


@kernel
def _rescue(job: Job, w: Work, member: int) -> None:
    equilibrate(w)
    load_start(job, w, member)
    copy(w.point, w.value, w.n)
    copy(w.multiplier, w.dual, w.size)
    extend(w, w.point)
    curvature = typical_curvature(w)
    if job.polish:
        guess_sides(w, dual_over_primal(w, curvature))
    if finish(w, 1) if job.polish else run_admm(w, FIRST_RHO * curvature):
        store_solution(job, w, member, _ADMM)
        return
    tightness = POLISH_TIGHTNESS if job.polish else 1.0
    status = run_multipliers(w, dual_over_primal(w, curvature), tightness)
    if status == _SOLVED:
        store_solution(job, w, member, _MULTIPLIERS)
    else:
        store_failure(job, w, member, _unbounded_if_feasible(w) if status == _UNBOUNDED else status)


@kernel
def _rescue_members(job: Job, w: Work, budget: int) -> bool:
    """Like the first pass's loop. It counts the members that are not solved anew."""
    while budget > 0:
        member = fetch_and_add(job.counters, 1)
        if member >= job.count:
            return False
        record = record_of(job, w, member)
        if record[columns.STATUS] == _OPEN:
            load(job, w, member)
            w.iterations = int(record[columns.ITERATIONS])
            _rescue(job, w, member)
            budget -= 1 + w.iterations
        elif record[columns.STATUS] != _SOLVED:
            fetch_and_add(job.counters + 1, 1)
    return True


rescue_members = entry_point(_rescue_members, 3)
