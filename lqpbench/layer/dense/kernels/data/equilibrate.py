"""Scaling for the splitting methods and for deciding rank, which depend on it."""

from math import exp, inf, log, sqrt

from lqpbench.layer.dense.kernels.algebra.vectors import dot, largest
from lqpbench.layer.dense.kernels.data.centring import centre_columns, has_wild_units
from lqpbench.layer.dense.kernels.data.load import rescale_row, scale_bounds
from lqpbench.layer.dense.kernels.data.quadratic import nearest_power_of_two, rescale_quadratic
from lqpbench.layer.dense.workspace import Work
from lqpbench.layer.engines import tuning
from lqpbench.native.language import kernel
from lqpbench.native.structs import Doubles


@kernel
def _balance_columns(w: Work, columns: Doubles) -> None:
    """Ruiz's iteration on Q's diagonal and C, from the caller's units unless those are wild."""
    n, sizes = w.n, w.spare_vector
    for j in range(n):
        columns[j] = 1 / w.scale[j]
    if has_wild_units(w, columns):
        centre_columns(w, columns)
    for _ in range(tuning.EQUILIBRATION_PASSES):
        for j in range(n):
            sizes[j] = (w.root_diagonal[j] * columns[j]) ** 2
        inverse = 1 / (largest(sizes, n) + tuning.TINY)
        for j in range(n):
            sizes[j] *= inverse
        for i in range(w.rows):
            for j in range(n):
                w.second_spare[j] = abs(w.C[i * n + j]) * columns[j]
            inverse = 1 / (largest(w.second_spare, n) + tuning.TINY)
            for j in range(n):
                sizes[j] = max(sizes[j], w.second_spare[j] * inverse)
        for j in range(n):
            if sizes[j] > 0:
                columns[j] /= sqrt(sizes[j])
    for j in range(n):
        columns[j] = nearest_power_of_two(columns[j])


@kernel
def _soften_costs(w: Work) -> None:
    """Cut down overwhelming costs that press their variables against a bound."""
    top, rest = largest(w.p, w.n), largest(w.root_diagonal, w.n) ** 2 * w.reach
    for j in range(w.n):
        if abs(w.p[j]) * tuning.SOFTENED < top:
            rest = max(rest, abs(w.p[j]))
    limit = tuning.SOFTENED * rest if 0 < rest * tuning.OVERWHELMING < top else inf
    for j in range(w.n):
        blocked = abs(w.lower[j] if w.p[j] > 0 else w.upper[j]) < inf
        w.soft_p[j] = min(max(w.p[j], -limit), limit) if blocked else w.p[j]


@kernel
def _typical_limit(w: Work) -> float:
    """The geometric mean of those that are meant as numbers, or 0 if there are none."""
    total, product, count = 0.0, 1.0, 0
    for i in range(w.size):
        for bound in (abs(w.lower[i]), abs(w.upper[i])):
            if tuning.NEGLIGIBLE_BOUND * w.reach < bound <= w.reach:
                product, count = product * bound / w.reach, count + 1
                if product < 1e-100:
                    total, product = total + log(product), 1.0
    return w.reach * exp((total + log(product)) / count) if count else 0.0


@kernel
def equilibrate(w: Work) -> None:
    """Once for each member. The finish's iterate changes its units too."""
    if w.balanced:
        return
    n, factors, w.balanced = w.n, w.rescaling, True
    _balance_columns(w, factors)
    rescale_quadratic(w, factors)
    for i in range(n):
        w.p[i] *= factors[i]
    for i in range(w.rows):
        factors[n + i] = rescale_row(w, i, factors)
    for i in range(w.size):
        w.scale[i] *= factors[i]
        w.value[i] /= factors[i]
        w.dual[i] *= factors[i]
    scale_bounds(w, factors)
    _soften_costs(w)
    w.rounded_zero = tuning.ROUNDED_ZERO * _typical_limit(w)
    w.matrices_loaded = w.factor_reusable = False


@kernel
def typical_curvature(w: Work, roundness: float) -> float:
    """A guess at |dual| / |x|: from Q's diagonal, or p against the typical bound if more."""
    n, limit = w.n, _typical_limit(w)
    quadratic = roundness * dot(w.root_diagonal, w.root_diagonal, n) / n
    slope = sqrt(dot(w.soft_p, w.soft_p, n) / n)
    linear = tuning.SLOPE_SHARE * slope / limit if limit > 0 else 0.0
    curvature = max(quadratic, linear)
    return curvature if curvature > 0 else slope if slope > 0 else 1.0
