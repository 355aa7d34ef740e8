"""Cholesky factors H = U'U, kept packed: U's rows one after another, their diagonal inverted."""

from math import sqrt

from lqpbench.layer.dense.kernels.algebra.panels import panel_add, panel_dots
from lqpbench.layer.dense.kernels.algebra.strips import factor_in_double, strip_start
from lqpbench.layer.dense.kernels.algebra.vectors import add_multiple, copy, dot
from lqpbench.layer.dense.workspace import Work
from lqpbench.native.language import four_doubles, kernel
from lqpbench.native.lines import copy_line, line_length
from lqpbench.native.structs import Doubles


@kernel
def factor_packed(w: Work, packed: Doubles, H: Doubles, n: int) -> float:
    """Factor H (n, n) into `packed`.

    Returns the smallest pivot as a share of its diagonal entry: 0 if H is not positive definite.
    """
    w.by_inverse = False
    if n == 1 and H[0] > 0:
        packed[0] = 1 / sqrt(H[0])
        return 1.0
    for i in range(n):
        w.pivots[i] = H[i * (n + 1)]
    if not factor_in_double(w.strips, H, n, w.pivots):
        return 0.0
    width, smallest = line_length(packed), 1.0
    padding = -n % width
    for i in range(n):
        row = i + padding
        first = row - row % width
        corner = w.strips + (strip_start(first, width) + row * width - first)
        smallest = min(smallest, corner[row] ** 2 / H[i * (n + 1)])
        packed[0] = w.pivots[i]
        for j in range(row + 1, first + width):
            packed[j - row] = corner[j]
        for j in range(first + width, n + padding, width):
            copy_line(packed + (j - row), w.strips + (strip_start(j, width) + row * width))
        packed = packed + (n - i)
    return smallest


@kernel
def unpack(U: Doubles, packed: Doubles, n: int) -> None:
    """Write a packed factor into U (n, n), for BLAS."""
    for i in range(n):
        copy(U + i * (n + 1), packed, n - i)
        U[i * (n + 1)] = 1 / packed[0]
        packed = packed + (n - i)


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
