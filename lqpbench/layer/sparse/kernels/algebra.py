"""Operations on vectors, and products with the KKT matrix."""

from lqpbench.layer.sparse.workspace import Work
from lqpbench.native.lanes import Lane, larger
from lqpbench.native.language import kernel, primitive
from lqpbench.native.structs import Lanes


@primitive
def fill(vector: Lanes, value: Lane, count: int) -> None:
    for i in range(count):
        vector[i] = value


@primitive
def copy(target: Lanes, source: Lanes, count: int) -> None:
    for i in range(count):
        target[i] = source[i]


@primitive
def largest(vector: Lanes, count: int) -> Lane:
    top = 0.0
    for i in range(count):
        top = larger(top, abs(vector[i]))
    return top


@kernel
def multiply(w: Work, point: Lanes) -> None:
    """product = (Qx + p + C'y, Cx)."""
    pattern, product = w.pattern, w.product
    for j in range(pattern.n):
        product[j] = w.curvature[j] * point[j] + w.p[j]
    fill(product + pattern.n, 0.0, pattern.size - pattern.n)
    for i in range(pattern.size):
        total, own = product[i], point[i]
        for entry in range(pattern.row_start[i], pattern.row_start[i + 1]):
            j, value = pattern.column[entry], w.values[entry]
            total += value * point[j]
            product[j] += value * own
        product[i] = total


@kernel
def multiply_with_terms(w: Work, point: Lanes) -> None:
    """`multiply`, and the same sums over magnitudes in `terms`."""
    pattern, product, terms = w.pattern, w.product, w.terms
    for j in range(pattern.n):
        term = w.curvature[j] * point[j]
        product[j], terms[j] = term + w.p[j], abs(term) + abs(w.p[j])
    for i in range(pattern.n, pattern.size):
        product[i] = terms[i] = 0.0
    for i in range(pattern.size):
        total, magnitude, own = product[i], terms[i], point[i]
        for entry in range(pattern.row_start[i], pattern.row_start[i + 1]):
            j, value = pattern.column[entry], w.values[entry]
            across, down = value * point[j], value * own
            total, magnitude = total + across, magnitude + abs(across)
            product[j] += down
            terms[j] += abs(down)
        product[i], terms[i] = total, magnitude


@kernel
def multiply_quadratic(w: Work, x: Lanes, out: Lanes) -> None:
    pattern = w.pattern
    for j in range(pattern.n):
        out[j] = w.curvature[j] * x[j]
    for i in range(pattern.n):
        for entry in range(pattern.row_start[i], pattern.row_start[i + 1]):
            out[i] += w.values[entry] * x[pattern.column[entry]]
            out[pattern.column[entry]] += w.values[entry] * x[i]
