"""Over-relaxed ADMM as the paper's fixed point in v = Kx + dual / rho, with adaptive rho.

Its job is to find the active set, so it runs in short rounds with the finish between them.
"""

from math import inf, sqrt

from lqpbench.layer.dense.kernels.algebra.cholesky import solve_packed
from lqpbench.layer.dense.kernels.algebra.vectors import (
    add_multiple,
    copy,
    largest,
    symmetric_product,
)
from lqpbench.layer.dense.kernels.finishing.finish import finish
from lqpbench.layer.dense.kernels.identify.anderson import advance, forget
from lqpbench.layer.dense.kernels.identify.penalised import extend, factor_penalised, fold
from lqpbench.layer.dense.workspace import Work
from lqpbench.layer.engines import tuning
from lqpbench.layer.results.record import AT_LOWER, AT_UPPER, INACTIVE
from lqpbench.native.language import kernel


@kernel
def finish_from_multipliers(w: Work, patience: int) -> bool:
    """Run the finish from `point` and `multiplier`, whose signs give the active set."""
    copy(w.value, w.point, w.n)
    copy(w.dual, w.multiplier, w.size)
    for i in range(w.size):
        if w.multiplier[i] > 0 or w.lower[i] == w.upper[i]:
            w.side[i] = AT_UPPER
        else:
            w.side[i] = AT_LOWER if w.multiplier[i] < 0 else INACTIVE
    return finish(w, patience)


@kernel
def _set_rho(w: Work, rho: float) -> None:
    for i in range(w.size):
        weight = 1.0
        if w.lower[i] == w.upper[i]:
            weight = tuning.EQUALITY_WEIGHT
        elif w.lower[i] == -inf and w.upper[i] == inf:
            weight = tuning.UNBOUNDED_WEIGHT
        w.penalty[i] = rho * weight
        w.root_penalty[i] = sqrt(w.penalty[i])
        w.shifted[i] = w.point[i] + w.multiplier[i] / w.penalty[i]


@kernel
def _update(w: Work) -> int:
    """From v, set the projection `point`, the `multiplier`, and Kx in `value`.

    Returns how many rows became active or inactive.
    """
    changes = 0
    for i in range(w.size):
        point = min(max(w.shifted[i], w.lower[i]), w.upper[i])
        multiplier = w.penalty[i] * (w.shifted[i] - point)
        changes += (multiplier == 0) != (w.multiplier[i] == 0)
        w.point[i], w.multiplier[i], w.value[i] = (
            point,
            multiplier,
            w.penalty[i] * point - multiplier,
        )
    fold(w, w.value)
    for j in range(w.n):
        w.value[j] -= w.soft_p[j]
    solve_packed(w.H_packed, w.value, w.n)
    extend(w, w.value)
    for i in range(w.size):
        w.direction[i] = tuning.RELAXATION * (w.value[i] - w.point[i])
    return changes


@kernel
def _rho_correction(w: Work) -> float:
    """The factor that would balance the relative primal and dual residuals."""
    n, size, pull = w.n, w.size, w.spare_vector
    primal = largest(w.direction, size) / max(
        largest(w.value, size), largest(w.point, size), tuning.TINY
    )
    symmetric_product(w.gradient, w.Q, w.value, n)
    copy(pull, w.multiplier, size)
    fold(w, pull)
    terms = max(largest(w.gradient, n), largest(w.soft_p, n), largest(pull, n), tuning.TINY)
    for j in range(n):
        w.gradient[j] += w.soft_p[j] + pull[j]
    dual = largest(w.gradient, n) / terms
    return min(
        max(sqrt((primal + 1e-16) / (dual + 1e-16)), 1 / tuning.RHO_CHANGE), tuning.RHO_CHANGE
    )


@kernel
def run_admm(w: Work, rho: float) -> bool:
    """Start from `point` and `multiplier`, and leave the last ones there. True as `finish` is."""
    for attempt in range(tuning.ADMM_ROUNDS):
        steps = min(tuning.ADMM_STEPS, w.max_iter - w.iterations - 1)
        _set_rho(w, rho)
        if steps <= 0 or not factor_penalised(w):
            return False
        forget(w)
        _update(w)
        calm, last = 0, w.iterations + steps
        w.iterations += 1
        while w.iterations < last and calm < tuning.ADMM_CALM * (attempt + 1):
            # Where one round will do, acceleration costs more than it saves.
            if attempt:
                advance(w, w.shifted, w.direction)
            else:
                add_multiple(w.shifted, 1.0, w.direction, w.size)
            calm = 0 if _update(w) else calm + 1
            w.iterations += 1
        rho *= _rho_correction(w)
        if finish_from_multipliers(w, tuning.ADMM_PATIENCE):
            return True
    return False
