"""Whether Q is positive semidefinite, up to rounding."""

from math import sqrt

from lqpbench.layer.compiled.dense import SMALL, cholesky, copy, dot, symmetric_product
from lqpbench.layer.compiled.lapack import cholesky_single
from lqpbench.layer.compiled.native import as_singles, kernel
from lqpbench.layer.compiled.workspace import Work
from lqpbench.layer.tuning import CONVEXITY_MARGIN, POWER_STEPS


@kernel
def _raised_diagonal(w: Work, i: int, margin: float, floor: float) -> float:
    entry = w.Q[i * (w.n + 1)]
    # The last term lets Q = 0 pass.
    return entry + margin * abs(entry) + floor * w.largest_diagonal * w.scale[i] ** 2 + 1e-30


@kernel
def _passes_in_single(w: Work, floor: float) -> bool:
    n, H = w.n, as_singles(w.H)
    for i in range(n):
        row, source = H + i * n, w.Q_single + i * n
        for j in range(i, n):
            row[j] = source[j]
        row[i] = _raised_diagonal(w, i, CONVEXITY_MARGIN, floor)
    return cholesky_single(H, n)


@kernel
def _passes_in_double(w: Work, margin: float, floor: float) -> bool:
    n = w.n
    for i in range(n):
        diagonal = i * (n + 1)
        copy(w.H + diagonal, w.Q + diagonal, n - i)
        w.H[diagonal] = _raised_diagonal(w, i, margin, floor)
    return cholesky(w.H, n)


@kernel
def _largest_eigenvalue(w: Work) -> float:
    """An estimate from below, by power iteration."""
    n, x, product, length = w.n, w.step, w.reduced, 1.0
    for i in range(n):
        product[i] = 1 + i / n
    for _ in range(POWER_STEPS):
        inverse = 1 / sqrt(dot(product, product, n) + 1e-300)
        for i in range(n):
            x[i] = product[i] * inverse
        symmetric_product(product, w.Q, x, n)
    length = sqrt(dot(product, product, n))
    # No semidefinite matrix with this diagonal has a larger one.
    return min(length, 2.0 * n)


@kernel
def is_convex(w: Work, floor: float) -> bool:
    """Try the smallest margin cheaply first. Overwrites H."""
    if w.n > SMALL:
        if _passes_in_single(w, floor):
            return True
    elif _passes_in_double(w, CONVEXITY_MARGIN, floor):
        return True
    return _passes_in_double(w, CONVEXITY_MARGIN * max(_largest_eigenvalue(w), 1.0), floor)
