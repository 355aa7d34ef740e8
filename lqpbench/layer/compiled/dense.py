"""Vector operations, and Cholesky factors kept packed."""

from math import sqrt

from lqpbench.layer.compiled.lapack import cholesky_double
from lqpbench.layer.compiled.native import Doubles, kernel

# Up to this size a plain loop beats the cost of calling LAPACK.
SMALL = 24


@kernel
def fill(x: Doubles, value: float, n: int) -> None:
    for i in range(n):
        x[i] = value


@kernel
def copy(target: Doubles, source: Doubles, n: int) -> None:
    for i in range(n):
        target[i] = source[i]


@kernel
def add_multiple(target: Doubles, factor: float, x: Doubles, n: int) -> None:
    for i in range(n):
        target[i] += factor * x[i]


@kernel
def dot(x: Doubles, y: Doubles, n: int) -> float:
    total = 0.0
    for i in range(n):
        total += x[i] * y[i]
    return total


@kernel
def absolute_dot(x: Doubles, y: Doubles, n: int) -> float:
    total = 0.0
    for i in range(n):
        total += abs(x[i] * y[i])
    return total


@kernel
def largest(x: Doubles, n: int) -> float:
    """The largest magnitude, passing over NaN."""
    best = 0.0
    for i in range(n):
        if abs(x[i]) > best:
            best = abs(x[i])
    return best


@kernel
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
    """out = Qx, from the upper triangle of Q (n, n)."""
    fill(out, 0.0, n)
    for i in range(n):
        row, after = Q + i * (n + 1), i + 1
        out[i] += row[0] * x[i] + dot_and_add(row + 1, x + after, out + after, x[i], n - after)


@kernel
def _cholesky_small(H: Doubles, n: int) -> bool:
    for i in range(n):
        row = H + i * n
        if not row[i] > 0:
            return False
        inverse = 1 / sqrt(row[i])
        for j in range(i, n):
            entry = row[j]
            for k in range(i):
                entry -= H[k * n + i] * H[k * n + j] if j > i else 0.0
            row[j] = entry * inverse
        for j in range(i + 1, n):
            H[j * n + j] -= row[j] * row[j]
    return True


@kernel
def cholesky(H: Doubles, n: int) -> bool:
    """Overwrite H (n, n) with U, where H = U'U. False if a pivot is not positive."""
    return _cholesky_small(H, n) if n <= SMALL else cholesky_double(H, n)


@kernel
def factor_packed(packed: Doubles, H: Doubles, n: int, scratch: Doubles) -> float:
    """Factor H in place, and pack U's rows one after another with their diagonal inverted.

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
    for i in range(n):
        x[i] *= packed[0]
        add_multiple(x + (i + 1), -x[i], packed + 1, n - i - 1)
        packed = packed + (n - i)


@kernel
def solve_packed(packed: Doubles, x: Doubles, n: int) -> None:
    """Overwrite x with (U'U)^-1 x."""
    solve_lower(packed, x, n)
    offset = n * (n + 1) // 2
    for length in range(n):
        i = n - 1 - length
        offset -= length + 1
        x[i] = (x[i] - dot(packed + (offset + 1), x + (i + 1), length)) * packed[offset]
