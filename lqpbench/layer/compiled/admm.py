"""Over-relaxed ADMM as the paper's fixed point in v = Kx + dual / rho, with adaptive rho.

Its job is to find the active set, so it runs in short rounds with the finish between them.
"""

from math import inf, sqrt

from lqpbench.layer.compiled.anderson import advance, forget
from lqpbench.layer.compiled.dense import copy, largest, solve_packed, symmetric_product
from lqpbench.layer.compiled.finish import finish
from lqpbench.layer.compiled.native import kernel
from lqpbench.layer.compiled.penalised import extend, factor_penalised, fold
from lqpbench.layer.compiled.workspace import Work
from lqpbench.layer.record import AT_LOWER, AT_UPPER, INACTIVE
from lqpbench.layer.tuning import (
    ADMM_ROUNDS,
    ADMM_STEPS,
    EQUALITY_WEIGHT,
    RELAXATION,
    UNBOUNDED_WEIGHT,
)

_PATIENCE = 1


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
            weight = EQUALITY_WEIGHT
        elif w.lower[i] == -inf and w.upper[i] == inf:
            weight = UNBOUNDED_WEIGHT
        w.penalty[i] = rho * weight
        w.shifted[i] = w.point[i] + w.multiplier[i] / w.penalty[i]


@kernel
def _update(w: Work) -> None:
    """From v, set the projection `point`, the `multiplier`, and Kx in `value`."""
    for i in range(w.size):
        w.point[i] = min(max(w.shifted[i], w.lower[i]), w.upper[i])
        w.multiplier[i] = w.penalty[i] * (w.shifted[i] - w.point[i])
        w.value[i] = w.penalty[i] * w.point[i] - w.multiplier[i]
    fold(w, w.value)
    for j in range(w.n):
        w.value[j] -= w.p[j]
    solve_packed(w.H_packed, w.value, w.n)
    extend(w, w.value)
    for i in range(w.size):
        w.direction[i] = RELAXATION * (w.value[i] - w.point[i])


@kernel
def _rho_correction(w: Work) -> float:
    """The factor that would balance the relative primal and dual residuals."""
    n, size, pull = w.n, w.size, w.dual
    primal = largest(w.direction, size) / max(
        largest(w.value, size), largest(w.point, size), 1e-300
    )
    symmetric_product(w.gradient, w.Q, w.value, n)
    copy(pull, w.multiplier, size)
    fold(w, pull)
    terms = max(largest(w.gradient, n), largest(w.p, n), largest(pull, n), 1e-300)
    for j in range(n):
        w.gradient[j] += w.p[j] + pull[j]
    dual = largest(w.gradient, n) / terms
    return min(max(sqrt((primal + 1e-16) / (dual + 1e-16)), 0.01), 100.0)


@kernel
def run_admm(w: Work, rho: float) -> bool:
    """Start from `point` and `multiplier`, and leave the last ones there. True if solved."""
    for _ in range(ADMM_ROUNDS):
        steps = min(ADMM_STEPS, w.max_iter - w.iterations - 1)
        _set_rho(w, rho)
        if steps <= 0 or not factor_penalised(w):
            return False
        forget(w)
        _update(w)
        for _ in range(steps - 1):
            advance(w, w.shifted, w.direction)
            _update(w)
        w.iterations += steps
        rho *= _rho_correction(w)
        if finish_from_multipliers(w, _PATIENCE):
            return True
    return False
