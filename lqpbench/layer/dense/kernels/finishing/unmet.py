"""The equations that a degenerate active set leaves unmet.

A dependent row that misses its limit gives a mix of the active rows that cancels. A flat variable
with a slope gives a ray that keeps them. Either one shows rounding in the data, the next index to
move, rank that was overlooked, or that there is no solution.
"""

from math import inf

from lqpbench.layer import certificate
from lqpbench.layer.dense.kernels.algebra.vectors import (
    absolute_dot,
    add_multiple,
    dot,
    fill,
    largest,
    symmetric_product,
)
from lqpbench.layer.dense.kernels.finishing.certificates import (
    clean,
    complete_mix,
    complete_ray,
    proves_descent_ray,
    proves_infeasible,
    ray_curvature,
)
from lqpbench.layer.dense.kernels.finishing.certify import most_terms
from lqpbench.layer.dense.kernels.finishing.residuals import (
    evaluate,
    evaluate_gradient,
    gradient_terms,
)
from lqpbench.layer.dense.kernels.systems.reduced import newton_step, solve_step
from lqpbench.layer.dense.workspace import Work
from lqpbench.layer.engines import tuning
from lqpbench.layer.results.record import AT_LOWER, AT_UPPER, INACTIVE
from lqpbench.native.language import kernel
from lqpbench.qp.status import Status

# AGAIN: the same active set is to be solved under new rules.
MET, MOVED, AGAIN, PROVED, STUCK = range(5)
_INFEASIBLE, _UNBOUNDED = int(Status.INFEASIBLE), int(Status.UNBOUNDED)


@kernel
def measure_unmet(w: Work) -> int:
    """Put in `unmet` the error of each equation that is left out and unmet, and count them."""
    n, errors, count, most = w.n, w.unmet, 0, most_terms(w)
    for i in range(w.size):
        errors[i] = 0.0
        if i < n and w.side[i] == INACTIVE:
            errors[i] = abs(w.gradient[i]) * max(w.dual_weight[i], 1 / most)
        elif i >= n and w.side[i] != INACTIVE:
            errors[i] = abs(w.value[i] - w.upper[i]) * w.primal_weight[i]
    for j in range(w.free_count):
        errors[w.free[j]] = 0.0
    for k in range(w.working_count):
        errors[n + w.working[k]] = 0.0
    for i in range(w.size):
        if errors[i] <= tuning.SIGNIFICANT or w.excused[i]:
            errors[i] = 0.0
        count += errors[i] > 0
    return count


@kernel
def _find_mix(w: Work, row: int) -> None:
    n, mix = w.n, w.proof
    fill(mix, 0.0, w.size)
    fill(w.row_excess, 0.0, w.working_count)
    mix[row] = 1.0 if w.value[row] > w.upper[row] else -1.0
    for _ in range(tuning.PROJECTIONS):
        fill(w.gradient, 0.0, n)
        for i in range(w.rows):
            if mix[n + i] != 0:
                add_multiple(w.gradient, mix[n + i], w.C + i * n, n)
        solve_step(w, w.H_packed, w.S_packed)
        for k in range(w.working_count):
            mix[n + w.working[k]] += w.dual_step[k]
    clean(mix + n, w.rows, tuning.STRAY)
    complete_mix(w)
    evaluate_gradient(w)


@kernel
def _first_to_release(w: Work, share: float) -> int:
    """The index whose multiplier the mix takes to zero first, of those above `share`; or -1."""
    first, earliest, noise = -1, inf, share * largest(w.proof, w.size)
    for i in range(w.size):
        fall = -w.side[i] * w.proof[i]
        if fall > noise and w.lower[i] < w.upper[i] and w.side[i] * w.dual[i] < earliest * fall:
            first, earliest = i, w.side[i] * w.dual[i] / fall
    return first


@kernel
def _excuse_row(w: Work, row: int, miss: float, size: float) -> None:
    """No row may borrow another's size, so what this one cannot bear is moved to the others."""
    n, mix, own = w.n, w.proof, abs(w.upper[row]) + w.terms[row]
    w.excused[row] = min(size, own) + tuning.TINY
    if miss <= w.conflict_tol * own:
        return
    total = tuning.TINY
    for k in range(w.working_count):
        total += abs(mix[n + w.working[k]]) * w.terms[n + w.working[k]]
    for k in range(w.working_count):
        i, w.row_excess[k] = n + w.working[k], 0.0
        if mix[i] != 0:
            w.excused[i] = w.terms[i]
            w.row_excess[k] = (miss if mix[i] < 0 else -miss) * w.terms[i] / total
    fill(w.gradient, 0.0, n)
    newton_step(w, w.H_packed, w.S_packed)
    evaluate(w)


@kernel
def _examine_row(w: Work, row: int) -> int:
    n, mix, miss = w.n, w.proof, abs(w.value[row] - w.upper[row])
    has_slack = row >= n + w.m and w.value[row] < w.upper[row]
    _find_mix(w, row)
    limits, terms, leaks, strays = 0.0, 0.0, False, False
    faint = tuning.INVOLVED * largest(mix, w.size)
    for i in range(w.size):
        strays |= 0 < abs(mix[i]) <= faint
        if mix[i] != 0 and w.side[i] == INACTIVE:
            leaks = True
        elif mix[i] != 0:
            limits += abs(mix[i] * (w.value[i] if i < n else w.upper[i]))
            terms += abs(mix[i]) * w.terms[i] if i >= n else 0.0
    first = row if has_slack else _first_to_release(w, tuning.INVOLVED)
    share = w.conflict_tol if first < 0 or w.lenient else tuning.SINGLE_ROUNDING * w.single
    # Rows that are dependent but for their rounding miss by that share of their terms.
    doubted = miss <= (tuning.DOUBT_SINGLE if w.single else tuning.DOUBT) * limits
    blurred = (leaks or strays) and (doubted or (w.single and limits == 0))
    if blurred and miss <= min(share, tuning.SINGLE_ROUNDING) * terms:
        _excuse_row(w, row, miss, terms + limits)
        return MET
    if miss <= share * limits + certificate.ROUNDING * terms:
        _excuse_row(w, row, miss, limits + tuning.SINGLE_ROUNDING * terms)
        return MET
    if first < 0:
        first = _first_to_release(w, 0.0)
        if proves_infeasible(w):
            w.verdict = _INFEASIBLE
            return PROVED
        if leaks and w.dependent > tuning.SURELY_DEPENDENT:
            w.dependent = tuning.SURELY_DEPENDENT
            return AGAIN
        if first < 0:
            return STUCK
    if not has_slack:
        add_multiple(w.dual, -w.dual[first] / mix[first] if mix[first] else 0.0, mix, w.size)
    w.side[first] = INACTIVE
    return MOVED


@kernel
def _find_ray(w: Work, variable: int) -> None:
    n, ray = w.n, w.proof
    fill(ray, 0.0, n)
    ray[variable] = -1.0 if w.gradient[variable] > 0 else 1.0
    for _ in range(tuning.PROJECTIONS):
        symmetric_product(w.gradient, w.Q, ray, n)
        for k in range(w.working_count):
            w.row_excess[k] = dot(w.C + w.working[k] * n, ray, n)
        solve_step(w, w.H_packed, w.S_packed)
        add_multiple(ray, 1.0, w.step, n)
    clean(ray, n, tuning.STRAY)
    complete_ray(w)
    evaluate_gradient(w)


@kernel
def _distance(w: Work, i: int) -> float:
    """How far along the ray the inactive index i lets x go."""
    motion = w.proof[i]
    if motion == 0 or w.side[i] != INACTIVE:
        return inf
    return max(((w.upper[i] if motion > 0 else w.lower[i]) - w.value[i]) / motion, 0.0)


@kernel
def _excuse_variable(w: Work, variable: int, slope: float, size: float) -> None:
    """No variable may borrow another's size, so what this one cannot bear is moved to others."""
    n, ray, own = w.n, w.proof, gradient_terms(w, variable)
    w.excused[variable] = min(size, own) + tuning.TINY
    if slope <= w.conflict_tol * own:
        return
    total = absolute_dot(ray, w.terms, n) + tuning.TINY
    for j in range(n):
        w.gradient[j] = 0.0
        if ray[j] != 0 and j != variable:
            w.excused[j] = w.terms[j]
            w.gradient[j] = (slope if ray[j] > 0 else -slope) * w.terms[j] / total
    fill(w.row_excess, 0.0, w.working_count)
    newton_step(w, w.H_packed, w.S_packed)
    evaluate(w)


@kernel
def _examine_variable(w: Work, variable: int) -> int:
    n, ray, slope = w.n, w.proof, abs(w.gradient[variable])
    _find_ray(w, variable)
    curvature, first, distance = ray_curvature(w), -1, inf
    for i in range(w.size):
        if _distance(w, i) < distance:
            first, distance = i, _distance(w, i)
    costs, terms, most = absolute_dot(ray, w.p, n), 0.0, most_terms(w)
    for j in range(n):
        terms += abs(ray[j]) * min(gradient_terms(w, j), most) if ray[j] != 0 else 0.0
    noise = tuning.SINGLE_ROUNDING * w.single * absolute_dot(w.root_diagonal, ray, n) ** 2
    blurred = 0 < abs(curvature) <= noise
    if blurred and w.coarseness == 1 and largest(w.p, n) == 0:
        # Without costs, such a Q's rounding is all that is left of the gradient.
        w.coarseness = tuning.SINGLE_ROUNDING / certificate.ROUNDING
        return AGAIN
    share = w.conflict_tol if first < 0 or w.lenient else tuning.SINGLE_ROUNDING * w.single
    doubted = blurred and slope <= (tuning.DOUBT_SINGLE if first < 0 else tuning.DOUBT) * costs
    if doubted and slope <= min(share, tuning.SINGLE_ROUNDING) * terms:
        _excuse_variable(w, variable, slope, terms)
        return MET
    if slope <= share * costs + certificate.ROUNDING * terms:
        _excuse_variable(w, variable, slope, costs + tuning.SINGLE_ROUNDING * terms)
        return MET
    if curvature > 0 and slope < curvature * distance:
        if w.flat > tuning.SURELY_FLAT:
            w.flat, w.follows_noise = tuning.SURELY_FLAT, blurred
            return AGAIN
        add_multiple(w.value, slope / curvature, ray, n)
        return MOVED
    if first >= 0:
        w.side[first] = AT_UPPER if ray[first] > 0 else AT_LOWER
        add_multiple(w.value, distance, ray, n)
        return MOVED
    if proves_descent_ray(w):
        w.verdict = _UNBOUNDED
        return PROVED
    if w.dependent > tuning.SURELY_DEPENDENT:
        w.dependent = tuning.SURELY_DEPENDENT
        return AGAIN
    return STUCK


@kernel
def examine_unmet(w: Work) -> int:
    """The worst first, and rows before variables. MET if rounding explains them all."""
    while measure_unmet(w):
        worst, start = 0, w.n if largest(w.unmet + w.n, w.rows) > 0 else 0
        for i in range(start, w.size):
            if i == start or w.unmet[i] > w.unmet[worst]:
                worst = i
        outcome = _examine_row(w, worst) if start else _examine_variable(w, worst)
        if outcome != MET:
            return outcome
    return MET
