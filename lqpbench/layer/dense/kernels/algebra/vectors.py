"""Vector operations, and the product with a symmetric matrix."""

from lqpbench.layer.dense.kernels.algebra.panels import panel_add, panel_dots
from lqpbench.native.language import bits_of, four_doubles, from_bits, kernel, primitive
from lqpbench.native.structs import Doubles


@primitive
def fill(x: Doubles, value: float, n: int) -> None:
    for i in range(n):
        x[i] = value


@primitive
def copy(target: Doubles, source: Doubles, n: int) -> None:
    for i in range(n):
        target[i] = source[i]


@primitive
def add_multiple(target: Doubles, factor: float, x: Doubles, n: int) -> None:
    for i in range(n):
        target[i] += factor * x[i]


@primitive
def dot(x: Doubles, y: Doubles, n: int) -> float:
    total = 0.0
    for i in range(n):
        total += x[i] * y[i]
    return total


@primitive
def absolute_dot(x: Doubles, y: Doubles, n: int) -> float:
    total = 0.0
    for i in range(n):
        total += abs(x[i] * y[i])
    return total


@primitive
def largest(x: Doubles, n: int) -> float:
    """The largest magnitude, passing over NaN."""
    best = 0
    for i in range(n):
        best = max(best, bits_of(abs(x[i])) if x[i] == x[i] else 0)
    return from_bits(best)


@primitive
def dot_and_add(row: Doubles, x: Doubles, target: Doubles, factor: float, n: int) -> float:
    """row . x, and target += factor * row, in one pass over the row."""
    total = 0.0
    for i in range(n):
        entry = row[i]
        total += entry * x[i]
        target[i] += factor * entry
    return total


@kernel
def symmetric_product(out: Doubles, Q: Doubles, x: Doubles, n: int) -> None:
    """out = Qx, from the upper triangle of Q (n, n) and its full diagonal blocks."""
    fill(out, 0.0, n)
    sums = four_doubles()
    for i in range(n % 4):
        row, after = Q + i * (n + 1), i + 1
        out[i] += row[0] * x[i] + dot_and_add(row + 1, x + after, out + after, x[i], n - after)
    for first in range(n % 4, n, 4):
        panel, quads = Q + first * (n + 1), (n - first) // 4
        panel_dots(sums, panel, n, 0, x + first, quads)
        add_multiple(out + first, 1.0, sums, 4)
        panel_add(out + (first + 4), 1.0, x + first, panel + 4, n, 0, quads - 1)
