"""Cholesky factors H = U'U, kept packed: U's rows one after another, their diagonal inverted."""

from math import sqrt

from lqpbench.layer.compiled.kernels.dense import add_multiple, copy, dot
from lqpbench.layer.compiled.kernels.lapack import cholesky_double
from lqpbench.layer.compiled.kernels.panels import panel_add, panel_dots
from lqpbench.layer.compiled.native import four_doubles, kernel, strict_kernel
from lqpbench.layer.compiled.structs import Doubles

# Up to this size a plain loop beats the cost of calling LAPACK.
SMALL = 32


@strict_kernel
def _cholesky_small(H: Doubles, n: int) -> bool:
    """Four columns at a time, from the right. It scribbles on the lower triangle."""
    for i in range(n):
        row, j = H + i * n, n - 4
        while j + 3 >= i and j >= 0:
            a, b, c, d = row[j], row[j + 1], row[j + 2], row[j + 3]
            for k in range(i):
                above, factor = H + (k * n + j), H[k * n + i]
                a, b = a - factor * above[0], b - factor * above[1]
                c, d = c - factor * above[2], d - factor * above[3]
            row[j], row[j + 1], row[j + 2], row[j + 3] = a, b, c, d
            j -= 4
        for j in range(i, n % 4):
            for k in range(i):
                row[j] -= H[k * n + i] * H[k * n + j]
        if not row[i] > 0:
            return False
        inverse = 1 / sqrt(row[i])
        for j in range(i, n):
            row[j] *= inverse
    return True


@kernel
def cholesky(H: Doubles, n: int) -> bool:
    """Overwrite H (n, n) with U. False if a pivot is not positive."""
    return _cholesky_small(H, n) if n <= SMALL else cholesky_double(H, n)


@kernel
def factor_packed(packed: Doubles, H: Doubles, n: int, scratch: Doubles) -> float:
    """Factor H in place, and pack it.

    Returns the smallest pivot as a share of its diagonal entry: 0 if H is not positive definite.
    """
    for i in range(n):
        scratch[i] = H[i * (n + 1)]
    if not cholesky(H, n):
        return 0.0
    smallest = 1.0
    for i in range(n):
        row = H + i * (n + 1)
        smallest = min(smallest, row[0] * row[0] / scratch[i])
        copy(packed, row, n - i)
        packed[0] = 1 / row[0]
        packed = packed + (n - i)
    return smallest


@kernel
def solve_lower(packed: Doubles, x: Doubles, n: int) -> None:
    """Overwrite x with U'^-1 x."""
    while n % 4:
        x[0] *= packed[0]
        add_multiple(x + 1, -x[0], packed + 1, n - 1)
        packed, x, n = packed + n, x + 1, n - 1
    while n:
        second, third, fourth = packed + n, packed + (2 * n - 1), packed + (3 * n - 3)
        a = x[0] * packed[0]
        b = (x[1] - a * packed[1]) * second[0]
        c = (x[2] - a * packed[2] - b * second[1]) * third[0]
        d = (x[3] - a * packed[3] - b * second[2] - c * third[1]) * fourth[0]
        x[0], x[1], x[2], x[3] = a, b, c, d
        panel_add(x + 4, -1.0, x, packed + 4, n - 1, 1, n // 4 - 1)
        packed, x, n = fourth + (n - 3), x + 4, n - 4


@kernel
def solve_packed(packed: Doubles, x: Doubles, n: int) -> None:
    """Overwrite x with (U'U)^-1 x."""
    solve_lower(packed, x, n)
    row, x, done, sums = packed + n * (n + 1) // 2, x + n, 0, four_doubles()
    while done + 4 <= n:
        done += 4
        row, x = row + (6 - 4 * done), x + -4
        second, third, fourth = row + done, row + (2 * done - 1), row + (3 * done - 3)
        panel_dots(sums, row + 4, done - 1, 1, x + 4, done // 4 - 1)
        d = (x[3] - sums[3]) * fourth[0]
        c = (x[2] - sums[2] - d * third[1]) * third[0]
        b = (x[1] - sums[1] - d * second[2] - c * second[1]) * second[0]
        a = (x[0] - sums[0] - d * row[3] - c * row[2] - b * row[1]) * row[0]
        x[0], x[1], x[2], x[3] = a, b, c, d
    while done < n:
        done += 1
        row, x = row + -done, x + -1
        x[0] = (x[0] - dot(row + 1, x + 1, done - 1)) * row[0]
