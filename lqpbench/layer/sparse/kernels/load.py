"""Reading a group of members into the workspace: checked and scaled."""

from math import inf

from lqpbench.layer.engines.tuning import CONVEXITY_MARGIN, NOISE_ROW, NOISE_ROW_SINGLE
from lqpbench.layer.results import record as columns
from lqpbench.layer.sparse import tuning
from lqpbench.layer.sparse.kernels.algebra import fill, largest
from lqpbench.layer.sparse.kernels.ldl import factor, prepare_factor
from lqpbench.layer.sparse.kernels.scaling import equilibrate, guess_sizes
from lqpbench.layer.sparse.workspace import Task, Work
from lqpbench.layer.structure.job import Job
from lqpbench.layer.structure.transfer import record_of, take
from lqpbench.native.lanes import (
    WIDTH,
    Mask,
    larger,
    numbers,
    root,
    smaller,
    where,
)
from lqpbench.native.language import kernel, primitive
from lqpbench.native.structs import Doubles, Integers, Lanes
from lqpbench.qp.status import Status

OPEN = int(Status.MAX_ITER)
# Open, but not for this route to decide. It is stored as MAX_ITER.
GIVEN_UP = -1
# Open, with shifted limits, on which it must start again.
SHIFTED = -2
_NONCONVEX, _INVALID = int(Status.NONCONVEX), int(Status.INVALID)


@primitive
def member_in(job: Job, group: int, lane: int) -> int:
    """The last member fills the lanes that are left over."""
    return min(group * WIDTH + lane, job.count - 1)


@kernel
def read_lanes(job: Job, group: int, target: Lanes, source: Doubles, step: int, count: int) -> None:
    """From float64."""
    for lane in range(WIDTH):
        own, spread = source + member_in(job, group, lane) * step, numbers(target) + lane
        for i in range(count):
            spread[i * WIDTH] = own[i]


@kernel
def read_costs(job: Job, group: int, target: Lanes, source: Doubles, step: int) -> None:
    """From the caller's precision."""
    for lane in range(WIDTH):
        start, spread = member_in(job, group, lane) * step, numbers(target) + lane
        for j in range(job.presolve.n):
            spread[j * WIDTH] = take(job, source, start + j)


@kernel
def _add_entries(
    job: Job, group: int, target: Lanes, matrix: Doubles, step: int, places: Integers, count: int
) -> None:
    if step == 0:
        for entry in range(count):
            if places[entry] >= 0:
                target[entry] += take(job, matrix, places[entry])
        return
    for lane in range(WIDTH):
        start, spread = member_in(job, group, lane) * step, numbers(target) + lane
        for entry in range(count):
            if places[entry] >= 0:
                spread[entry * WIDTH] += take(job, matrix, start + places[entry])


@kernel
def _read_matrices(job: Job, w: Work, group: int) -> None:
    pattern = w.pattern
    from_A, from_G = pattern.row_start[pattern.n], pattern.first_from_G
    fill(w.values, 0.0, pattern.entries)
    fill(w.curvature, job.ridge, pattern.n)
    _add_entries(job, group, w.curvature, job.Q, job.Q_step, pattern.diagonal_place, pattern.n)
    _add_entries(job, group, w.values, job.Q, job.Q_step, pattern.place, from_A)
    _add_entries(job, group, w.values, job.Q, job.Q_step, pattern.mirror_place, from_A)
    for entry in range(from_A):
        w.values[entry] *= 0.5
    values, places = w.values + from_A, pattern.place + from_A
    _add_entries(job, group, values, job.A, job.A_step, places, from_G - from_A)
    values, places = w.values + from_G, pattern.place + from_G
    _add_entries(job, group, values, job.G, job.G_step, places, pattern.entries - from_G)


@kernel
def _is_finite(w: Work) -> Mask:
    total = 0.0
    for entry in range(w.pattern.entries):
        total += w.values[entry]
    for j in range(w.pattern.n):
        total += w.curvature[j] + w.p[j]
    return abs(total) < inf


@kernel
def _is_convex(task: Task, w: Work) -> Mask:
    """Whether Q, with a unit diagonal that is raised by a margin, has a Cholesky factor."""
    pattern, n, margin = w.pattern, w.pattern.n, CONVEXITY_MARGIN
    share = NOISE_ROW_SINGLE if task.job.single else NOISE_ROW
    noise = share * largest(w.curvature, n) + tuning.TINY
    if pattern.row_start[n] == 0:
        convex = True
        for j in range(n):
            convex &= w.curvature[j] >= -noise
        return convex
    if task.is_last_resort:
        # The margin is a share of the largest eigenvalue, which Gershgorin's circles bound.
        fill(w.terms, 1.0, n)
        for j in range(n):
            w.step[j] = 1.0 / root(larger(noise, w.curvature[j]))
        for i in range(n):
            for entry in range(pattern.row_start[i], pattern.row_start[i + 1]):
                share = abs(w.values[entry]) * w.step[i] * w.step[pattern.column[entry]]
                w.terms[i] += smaller(1.0, share)
                w.terms[pattern.column[entry]] += smaller(1.0, share)
        margin = margin * largest(w.terms, n)
    fill(w.weight, 0.0, pattern.size)
    sizes, convex = w.terms, True
    for j in range(n):
        sizes[j] = abs(w.curvature[j])
    for i in range(n):
        for entry in range(pattern.row_start[i], pattern.row_start[i + 1]):
            j, size = pattern.column[entry], abs(w.values[entry])
            sizes[i], sizes[j] = larger(sizes[i], size), larger(sizes[j], size)
    for j in range(n):
        # A row that is all rounding drops out under the largest lift.
        is_noise = sizes[j] <= noise
        w.lift[j] = where(is_noise, noise / share, margin * abs(w.curvature[j]))
        convex &= is_noise | (w.curvature[j] > 0)
    return convex & ~factor(w)


@kernel
def load(task: Task, w: Work, group: int) -> None:
    """Leaves OPEN in `status`, or what the data alone decide."""
    job, size = task.job, w.pattern.size
    _read_matrices(job, w, group)
    read_costs(job, group, w.p, job.p, job.p_step)
    read_lanes(job, group, w.lower, job.limits, 2 * size, size)
    read_lanes(job, group, w.upper, job.limits + size, 2 * size, size)
    for lane in range(WIDTH):
        numbers(w.status)[lane] = record_of(job, member_in(job, group, lane))[columns.STATUS]
    prepare_factor(w)
    status = w.status[0]
    if task.check_convexity:
        doubted = _NONCONVEX if task.is_last_resort else GIVEN_UP
        status = where(_is_convex(task, w) | (status == _INVALID), status, doubted)
    w.status[0] = where(_is_finite(w), status, _INVALID)
    w.method[0] = w.iterations[0] = w.degenerate[0] = w.shift_tries[0] = 0.0
    fill(w.shift, 0.0, size)
    equilibrate(w)
    w.values_are_new = True
    guess_sizes(w)
