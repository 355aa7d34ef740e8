"""The finish: solve exactly on an active set, move the indices that are wrong, and repeat."""

from lqpbench.layer.dense.kernels.finishing.active_set import solve_active_set
from lqpbench.layer.dense.kernels.finishing.certify import certify
from lqpbench.layer.dense.kernels.finishing.residuals import leaves_some_out
from lqpbench.layer.dense.kernels.finishing.unmet import (
    AGAIN,
    MET,
    PROVED,
    examine_unmet,
    measure_unmet,
)
from lqpbench.layer.dense.kernels.finishing.weak import release_weak
from lqpbench.layer.dense.kernels.identify.penalised import extend
from lqpbench.layer.dense.kernels.systems.degenerate import drop_dependent_rows, factor_augmented
from lqpbench.layer.dense.workspace import Work
from lqpbench.layer.engines import tuning
from lqpbench.layer.results.record import AT_LOWER, AT_UPPER, INACTIVE
from lqpbench.native.language import kernel, primitive
from lqpbench.qp.status import Status

_SOLVED = int(Status.SOLVED)


@kernel
def guess_sides(w: Work, rho: float) -> None:
    """Take as active each row that Kx + dual / rho puts beyond a bound, and clip x to the box."""
    extend(w, w.value)
    for i in range(w.size):
        shifted = w.value[i] + w.dual[i] / rho
        if shifted > w.upper[i] or w.lower[i] == w.upper[i]:
            w.side[i] = AT_UPPER
        else:
            w.side[i] = AT_LOWER if shifted < w.lower[i] else INACTIVE
        w.value[i] = min(max(w.value[i], w.lower[i]), w.upper[i])


@primitive
def _is_wrong(w: Work, i: int) -> bool:
    if w.margin[i] < -tuning.SIGNIFICANT:
        return True
    # Only a dependent row can be active and have slack.
    is_held = i >= w.n + w.m and w.side[i] != INACTIVE and w.excused[i] == 0
    return is_held and (w.upper[i] - w.value[i]) * w.primal_weight[i] > tuning.GOAL


@kernel
def _count_wrong(w: Work) -> int:
    count = 0
    for i in range(w.size):
        count += _is_wrong(w, i)
    return count


@kernel
def _move_wrong_indices(w: Work, only_worst: bool) -> None:
    """Activate violated rows, and release those with a wrong multiplier or with slack."""
    worst = 0
    for i in range(w.size if only_worst else 0):
        worst = i if w.margin[i] < w.margin[worst] else worst
    for i in range(w.size):
        if _is_wrong(w, i) and (i == worst or not only_worst):
            violated = AT_LOWER if w.value[i] < w.lower[i] else AT_UPPER
            w.side[i] = violated if w.side[i] == INACTIVE else INACTIVE


@kernel
def _solves_again(w: Work, tol: float, violation: float) -> bool:
    if not solve_active_set(w) or (leaves_some_out(w) and examine_unmet(w) != MET):
        return False
    for i in range(w.size):
        if w.margin[i] < -violation:
            return False
    return certify(w, tol)


@kernel
def _settle_weak(w: Work, tol: float) -> bool:
    """So that the gradient does not depend on the way here. Go back if it spoils the solution."""
    size = w.size
    sides, values, duals = w.before_release, w.before_release + size, w.before_release + 2 * size
    for i in range(size):
        sides[i] = w.side[i]
    if not release_weak(w):
        return True
    # In the caller's units, since solving may change the scales.
    for i in range(size):
        values[i], duals[i] = w.value[i] * w.scale[i], w.dual[i] / w.scale[i]
    if _solves_again(w, tol, tuning.VANISHING if w.floor else 2.0):
        return True
    for i in range(size):
        w.value[i], w.dual[i] = values[i] / w.scale[i], duals[i] * w.scale[i]
        w.side[i] = int(sides[i])
    return _solves_again(w, tol, 1e300)


@kernel
def _accept(w: Work, tol: float) -> bool:
    if not (certify(w, tol) and _settle_weak(w, tol)):
        return False
    for j in range(w.n):
        if w.margin[j] < 0:
            w.dual[j] = 0.0
    w.verdict = _SOLVED
    if w.follows_noise:
        w.flat = tuning.FLAT_SINGLE
        drop_dependent_rows(w)
        return factor_augmented(w)
    return True


@kernel
def finish(w: Work, patience: int) -> bool:
    """True if it reaches a `verdict`. A solution is certified, and has its active set's factors.

    It cannot cycle: it gives up once more than `patience` rounds in a row fail to set a new low
    for the number of wrong indices.
    """
    w.dependent = tuning.DEPENDENT_SINGLE if w.single else tuning.DEPENDENT
    w.flat = tuning.FLAT_SINGLE if w.single else tuning.FLAT
    w.floor, w.coarseness, w.follows_noise = 1.0, 1.0, False
    goal, fewest, stalled = min(w.tol, tuning.GOAL), 2 * w.size + 1, 0
    while w.iterations < w.max_iter:
        w.iterations += 1
        if not solve_active_set(w):
            return False
        unmet, wrong = measure_unmet(w) if leaves_some_out(w) else 0, _count_wrong(w)
        outcome = MET
        if unmet and (unmet <= tuning.FEW_UNMET + patience or wrong == 0 or w.lenient):
            outcome = examine_unmet(w)
            if outcome >= PROVED:
                return outcome == PROVED
            if outcome == AGAIN:
                continue
            if outcome == MET:
                unmet, wrong = 0, _count_wrong(w)
        if unmet == 0 and (wrong == 0 or not w.floor) and _accept(w, goal):
            return True
        if unmet + wrong == 0 and w.floor:
            # What is still wrong is small beside the largest entries.
            w.floor, fewest, stalled, patience = 0.0, 2 * w.size + 1, 0, patience + 1
            continue
        stalled = 0 if unmet + wrong < fewest else stalled + 1
        fewest = min(fewest, unmet + wrong)
        if unmet + wrong == 0 or stalled > patience or w.iterations >= w.max_iter:
            settles = w.lenient != 0 or w.iterations >= w.max_iter
            return settles and outcome == MET and _accept(w, w.tol)
        if outcome == MET:
            _move_wrong_indices(w, stalled > tuning.GUESS_PATIENCE)
        elif unmet > tuning.FEW_UNMET + patience and stalled == 0 and not w.lenient:
            # One exchange at a time would take too long.
            return False
    return False
