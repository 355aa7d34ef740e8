"""The proximal method of multipliers, for members that ADMM leaves open.

It is ADMM with each x-update and projection minimised together, by Newton's method with an exact
line search. Every step lowers the augmented Lagrangian, so it converges where the finish stalls.
"""

from math import inf

from lqpbench.layer.dense.kernels.algebra.cholesky import solve_packed
from lqpbench.layer.dense.kernels.algebra.vectors import (
    add_multiple,
    copy,
    dot,
    largest,
    symmetric_product,
)
from lqpbench.layer.dense.kernels.data.equilibrate import typical_curvature
from lqpbench.layer.dense.kernels.finishing.certificates import (
    clean,
    proves_descent_ray,
    proves_infeasible,
)
from lqpbench.layer.dense.kernels.identify.admm import finish_from_multipliers
from lqpbench.layer.dense.kernels.identify.penalised import extend, factor_penalised, fold
from lqpbench.layer.dense.workspace import Work
from lqpbench.layer.engines import tuning
from lqpbench.layer.results.record import AT_LOWER, AT_UPPER, INACTIVE
from lqpbench.native.language import kernel
from lqpbench.qp.status import Status

_OPEN, _INFEASIBLE, _UNBOUNDED = map(int, (Status.MAX_ITER, Status.INFEASIBLE, Status.UNBOUNDED))


@kernel
def _update_multipliers(w: Work, rho: float, proximity: float) -> int:
    """Set the multipliers and penalties that `point` implies; count the rows that change side."""
    changes = 0
    extend(w, w.point)
    for i in range(w.size):
        shifted = w.point[i] + w.previous_multiplier[i] / rho
        side = AT_LOWER if shifted < w.lower[i] else INACTIVE
        if shifted > w.upper[i] or w.lower[i] == w.upper[i]:
            side = AT_UPPER
        changes += side != w.side[i]
        w.side[i], w.shifted[i] = side, shifted
        bound = w.lower[i] if side == AT_LOWER else w.upper[i]
        w.multiplier[i] = w.previous_multiplier[i] + rho * (w.point[i] - bound) if side else 0.0
        w.penalty[i] = (rho if side else 0.0) + (proximity if i < w.n else 0.0)
    return changes


@kernel
def _line_search(w: Work, slope: float, curvature: float, rho: float) -> float:
    """The zero of the derivative along `direction`, which is piecewise linear and rising."""
    low, high, length = 0.0, inf, 1.0
    for _ in range(tuning.LINE_SEARCH_STEPS):
        first, second = slope + curvature * length, curvature
        for i in range(w.size):
            moved = w.shifted[i] + length * w.direction[i]
            excess = moved - min(max(moved, w.lower[i]), w.upper[i])
            if excess != 0:
                first += rho * w.direction[i] * excess
                second += rho * w.direction[i] ** 2
        low, high = (length, high) if first < 0 else (low, length)
        proposal = length - first / second
        if not abs(proposal - length) > tuning.LINE_SEARCH_TOL * length:
            break
        length = proposal if low < proposal < high else 0.5 * (low + min(high, 4 * length))
    return length


@kernel
def _newton_step(w: Work, rho: float, proximity: float) -> None:
    n, direction = w.n, w.direction
    symmetric_product(w.gradient, w.Q, w.point, n)
    copy(direction, w.multiplier, w.size)
    fold(w, direction)
    for j in range(n):
        w.gradient[j] += w.soft_p[j] + proximity * (w.point[j] - w.previous_point[j])
        direction[j] = -direction[j] - w.gradient[j]
    solve_packed(w.H_packed, direction, n)
    extend(w, direction)
    symmetric_product(w.second_spare, w.Q, direction, n)
    curvature = max(dot(w.second_spare, direction, n), 0.0) + proximity * dot(
        direction, direction, n
    )
    length = _line_search(w, dot(w.gradient, direction, n), curvature, rho)
    add_multiple(w.point, length, direction, n)


@kernel
def _minimise(w: Work, rho: float, proximity: float) -> bool:
    """One round. True if it reached the minimum: a step that leaves every row on its side."""
    copy(w.previous_point, w.point, w.n)
    copy(w.previous_multiplier, w.multiplier, w.size)
    _update_multipliers(w, rho, proximity)
    for _ in range(tuning.NEWTON_STEPS):
        if w.iterations >= w.max_iter or not factor_penalised(w):
            break
        w.iterations += 1
        _newton_step(w, rho, proximity)
        if _update_multipliers(w, rho, proximity) == 0:
            return True
    return False


@kernel
def dual_over_primal(w: Work) -> float:
    """The ratio of sizes that makes a penalty free of units."""
    symmetric_product(w.gradient, w.Q, w.point, w.n)
    dual = max(largest(w.gradient, w.n), largest(w.soft_p, w.n))
    default = typical_curvature(w, 1.0)
    ratio = dual / (largest(w.point, w.n) + tuning.TINY)
    return (
        min(max(ratio, default / tuning.UNIT_RANGE), default * tuning.UNIT_RANGE)
        if dual > 0
        else default
    )


@kernel
def _primal_lags(w: Work, rho: float, proximity: float) -> bool:
    """Whether the last round left a larger relative primal residual than dual."""
    primal, dual = 0.0, 0.0
    for i in range(w.size):
        primal = max(primal, abs(w.multiplier[i] - w.previous_multiplier[i]) / rho)
    for j in range(w.n):
        dual = max(dual, abs(w.point[j] - w.previous_point[j]) * proximity)
    return primal * dual_over_primal(w) > dual


@kernel
def _proved_by_change(w: Work) -> int:
    """Without a solution, the multipliers or the point move along the proof of that."""
    n, change = w.n, w.proof
    for i in range(n, w.size):
        change[i] = w.multiplier[i] - w.previous_multiplier[i]
    clean(change + n, w.rows, tuning.CHANGE_NOISE)
    if proves_infeasible(w):
        return _INFEASIBLE
    for j in range(n):
        change[j] = w.point[j] - w.previous_point[j]
    clean(change, n, tuning.CHANGE_NOISE)
    return _UNBOUNDED if proves_descent_ray(w) else _OPEN


@kernel
def run_multipliers(w: Work, unit: float, tightness: float) -> int:
    """Go on from `point` and `multiplier`. UNBOUNDED here says nothing of feasibility."""
    for done in range(tuning.MULTIPLIER_ROUNDS):
        rho = unit * tuning.FIRST_PENALTY * tightness
        proximity = unit * tuning.FIRST_PROXIMITY / tightness
        if not _minimise(w, rho, proximity):
            if w.iterations >= w.max_iter:
                break
            # Multipliers from an unfinished round mislead.
            copy(w.multiplier, w.previous_multiplier, w.size)
            continue
        status = _proved_by_change(w)
        if status != _OPEN:
            return status
        w.lenient = done >= tuning.STRICT_ROUNDS
        if finish_from_multipliers(w, min(max(done - tuning.EASY_ROUNDS, 0), tuning.MOST_PATIENCE)):
            return w.verdict
        for j in range(w.n):
            # A softened cost is no stand-in once its variable leaves the bound.
            if w.soft_p[j] != w.p[j] and w.multiplier[j] == 0:
                copy(w.soft_p, w.p, w.n)
        if tightness < tuning.MOST_TIGHTNESS:
            tightness *= tuning.TIGHTENING
        elif _primal_lags(w, rho, proximity):
            unit *= tuning.TIGHTENING
        else:
            unit /= tuning.TIGHTENING
    return _OPEN
