"""Proofs of infeasibility and unboundedness, from the last change of the iterates."""

from math import inf

from lqpbench.layer import tuning
from lqpbench.layer.dense.kernels.dense import (
    absolute_dot,
    dot,
    fill,
    largest,
    symmetric_product,
)
from lqpbench.layer.dense.kernels.penalised import extend, fold
from lqpbench.layer.dense.workspace import Work
from lqpbench.native.language import kernel
from lqpbench.native.structs import Doubles


@kernel
def _clean_change(change: Doubles, new: Doubles, old: Doubles, count: int) -> None:
    for i in range(count):
        change[i] = new[i] - old[i]
    noise = tuning.CERTIFICATE_NOISE * largest(change, count)
    for i in range(count):
        if abs(change[i]) <= noise:
            change[i] = 0.0


@kernel
def proves_infeasible(w: Work) -> bool:
    """Farkas: a mix y of the rows for which y'Cx exceeds y'rhs everywhere in the box."""
    n, y = w.n, w.direction
    _clean_change(y + n, w.multiplier + n, w.previous_multiplier + n, w.rows)
    gap, terms, leak = 0.0, 0.0, 0.0
    for i in range(n, w.size):
        bound = w.upper[i] if y[i] > 0 else w.lower[i]
        if abs(bound) == inf:
            y[i] = 0.0
        else:
            gap -= y[i] * bound
            terms += abs(y[i] * bound)
    fill(y, 0.0, n)
    fold(w, y)
    for j in range(n):
        bound = w.lower[j] if y[j] > 0 else w.upper[j]
        if abs(bound) > w.reach:
            leak += abs(y[j])
        else:
            gap += y[j] * bound
            terms += abs(y[j] * bound)
    # Where the box is open, the proof holds only as far as the leak lets it.
    radius = tuning.CERTIFICATE_RADIUS * max(
        terms / (largest(y + n, w.rows) + tuning.TINY), tuning.NORM_SHARE * w.reach
    )
    return gap > w.tol * terms + leak * radius


@kernel
def proves_descent_ray(w: Work) -> bool:
    """A direction that no constraint blocks, along which Q is flat and the objective falls."""
    n, ray = w.n, w.direction
    _clean_change(ray, w.point, w.previous_point, n)
    if not dot(w.p, ray, n) < -tuning.RAY_SLOPE * absolute_dot(w.p, ray, n):
        return False
    extend(w, ray)
    for i in range(w.size):
        noise = 0.0 if i < n else tuning.RAY_DRIFT * absolute_dot(w.C + (i - n) * n, ray, n)
        if (ray[i] > noise and w.upper[i] < inf) or (ray[i] < -noise and w.lower[i] > -inf):
            return False
    symmetric_product(w.gradient, w.Q, ray, n)
    return (
        dot(w.gradient, ray, n) <= tuning.RAY_CURVATURE * absolute_dot(w.root_diagonal, ray, n) ** 2
    )
