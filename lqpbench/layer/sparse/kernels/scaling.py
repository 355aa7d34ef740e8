"""Scaling the KKT matrix by powers of two, and guessing the sizes of x and of the multipliers."""

from lqpbench.layer.sparse import tuning
from lqpbench.layer.sparse.kernels.algebra import fill, largest
from lqpbench.layer.sparse.workspace import Work
from lqpbench.native.lanes import Lane, Mask, any_of, exponent, larger, two_to, where
from lqpbench.native.language import kernel, primitive


@primitive
def _digits(value: Lane) -> Lane:
    """The binary exponent of a magnitude; 0 if it is too small to scale by."""
    return exponent(where(value > tuning.LEAST_SCALED, value, 1.0))


@primitive
def _counts(value: Lane) -> Lane:
    return where(value > tuning.LEAST_SCALED, 1.0, 0.0)


@kernel
def _has_wild_units(w: Work) -> Mask:
    pattern, spread, count = w.pattern, 0.0, 0.0
    for i in range(pattern.n, pattern.size):
        first, end = pattern.row_start[i], pattern.row_start[i + 1]
        top = _digits(largest(w.values + first, end - first))
        for entry in range(first, end):
            size = abs(w.values[entry])
            spread, count = spread + _counts(size) * (top - _digits(size)), count + _counts(size)
    return spread > tuning.WILD_SPREAD * count


@kernel
def _centre(w: Work, wild: Mask) -> None:
    """Bring the geometric mean of each row and column near 1, which undoes any change of units.

    Q's diagonal counts as one more row, of square roots.
    """
    pattern, n, powers, sums, counts = w.pattern, w.pattern.n, w.step, w.product, w.terms
    fill(powers, 0.0, n)
    for _ in range(tuning.CENTRING_PASSES):
        total, count = 0.0, tuning.TINY
        for j in range(n):
            counts[j] = _counts(w.curvature[j])
            sums[j] = 0.5 * _digits(w.curvature[j])
            total, count = total + counts[j] * (sums[j] + powers[j]), count + counts[j]
        for j in range(n):
            sums[j] -= counts[j] * (total / count)
        for i in range(n, pattern.size):
            total, count = 0.0, tuning.TINY
            for entry in range(pattern.row_start[i], pattern.row_start[i + 1]):
                size = abs(w.values[entry])
                total += _counts(size) * (_digits(size) + powers[pattern.column[entry]])
                count += _counts(size)
            mean = total / count
            for entry in range(pattern.row_start[i], pattern.row_start[i + 1]):
                j, size = pattern.column[entry], abs(w.values[entry])
                sums[j] += _counts(size) * (_digits(size) - mean)
                counts[j] += _counts(size)
        for j in range(n):
            powers[j] = -sums[j] / larger(1.0, counts[j])
    for j in range(n):
        w.scale[j] = where(wild, two_to(powers[j]), 1.0)


@kernel
def _balance_once(w: Work) -> Mask:
    """A pass of Ruiz's iteration on Q's diagonal and C. Returns where more would help."""
    pattern, n, scale, sizes = w.pattern, w.pattern.n, w.scale, w.terms
    for j in range(n):
        sizes[j] = w.curvature[j] * scale[j] * scale[j]
    inverse = 1.0 / (largest(sizes, n) + tuning.TINY)
    for j in range(n):
        sizes[j] *= inverse
    for i in range(n, pattern.size):
        top = 0.0
        for entry in range(pattern.row_start[i], pattern.row_start[i + 1]):
            top = larger(top, abs(w.values[entry]) * scale[pattern.column[entry]])
        scale[i] = inverse = two_to(-_digits(top))
        for entry in range(pattern.row_start[i], pattern.row_start[i + 1]):
            j = pattern.column[entry]
            sizes[j] = larger(sizes[j], abs(w.values[entry]) * scale[j] * inverse)
    uneven = False
    for j in range(n):
        small = (sizes[j] > tuning.LEAST_SCALED) & (sizes[j] < 0.25)
        scale[j] *= two_to(-0.5 * exponent(where(small, sizes[j], 1.0)) - 0.25)
        uneven |= small
    return uneven


@kernel
def equilibrate(w: Work) -> None:
    pattern, n, scale = w.pattern, w.pattern.n, w.scale
    fill(scale, 1.0, pattern.size)
    wild = _has_wild_units(w)
    if any_of(wild):
        _centre(w, wild)
    for _ in range(tuning.EQUILIBRATION_PASSES):
        if not any_of(_balance_once(w)):
            break
    for i in range(pattern.size):
        for entry in range(pattern.row_start[i], pattern.row_start[i + 1]):
            w.values[entry] *= scale[i] * scale[pattern.column[entry]]
        multiple = 1.0 / scale[i] if i < n else scale[i]
        w.lower[i] *= multiple
        w.upper[i] *= multiple
    for j in range(n):
        w.curvature[j] = larger(0.0, w.curvature[j]) * scale[j] * scale[j]
        w.p[j] *= scale[j]


@kernel
def typical_limit(w: Work) -> Lane:
    """The geometric mean of the limits that are neither rounded zeros nor stand for infinity."""
    size, top, total, count = w.pattern.size, 0.0, 0.0, 0.0
    for i in range(size):
        for limit in (abs(w.lower[i]), abs(w.upper[i])):
            top = larger(top, where(limit < tuning.FAR_LIMIT, limit, 0.0))
    for i in range(size):
        for limit in (abs(w.lower[i]), abs(w.upper[i])):
            counted = (limit > tuning.NEGLIGIBLE_LIMIT * top) & (limit <= top)
            total += where(counted, exponent(limit), 0.0)
            count += where(counted, 1.0, 0.0)
    return where(top > tuning.LEAST_SCALED, two_to(total / larger(1.0, count)), 0.0)


@kernel
def set_sizes(w: Work, primal: Lane) -> None:
    dual = larger(w.mean_cost[0], w.mean_curvature[0] * primal)
    w.primal_size[0], w.dual_size[0] = primal, where(dual > 0, dual, primal)
    w.unit[0] = w.dual_size[0] / primal


@kernel
def guess_sizes(w: Work) -> None:
    n, cost, curvature = w.pattern.n, 0.0, 0.0
    for j in range(n):
        cost, curvature = cost + abs(w.p[j]), curvature + w.curvature[j]
    w.mean_cost[0], w.mean_curvature[0] = cost / n, curvature / n
    limit = typical_limit(w)
    free_length = where((cost > 0) & (curvature > 0), cost / curvature, 1.0)
    w.first_size[0] = where(limit > 0, limit, free_length)
    set_sizes(w, w.first_size[0])
    w.dual_growth[0] = 1.0
