"""Whether Q is positive semidefinite, up to rounding."""

from math import exp, log, sqrt

from lqpbench.layer import tuning
from lqpbench.layer.compiled.kernels.cholesky import SMALL, cholesky
from lqpbench.layer.compiled.kernels.dense import copy, dot, symmetric_product
from lqpbench.layer.compiled.kernels.lapack import cholesky_single
from lqpbench.layer.compiled.native import as_singles, kernel
from lqpbench.layer.compiled.workspace import Work


@kernel
def _raised_diagonal(w: Work, i: int, margin: float, floor: float) -> float:
    entry = w.Q[i * (w.n + 1)]
    # The last term lets Q = 0 pass.
    return entry + margin * abs(entry) + floor * w.largest_diagonal * w.scale[i] ** 2 + 1e-30


@kernel
def _passes_in_single(w: Work, floor: float) -> bool:
    n, H = w.n, as_singles(w.H)
    for i in range(n):
        row, source = H + i * n, w.Q + i * n
        for j in range(i, n):
            # Subnormal numbers are slow on many processors.
            row[j] = source[j] if abs(source[j]) > 1e-15 else 0.0
        row[i] = _raised_diagonal(w, i, tuning.CONVEXITY_MARGIN, floor)
    passes = cholesky_single(H, n)
    for i in range(n):
        w.step[i] = H[i * (n + 1)]
    return passes


@kernel
def _passes_in_double(w: Work, margin: float, floor: float) -> bool:
    n = w.n
    for i in range(n):
        diagonal = i * (n + 1)
        copy(w.H + diagonal, w.Q + diagonal, n - i)
        w.H[diagonal] = _raised_diagonal(w, i, margin, floor)
    passes = cholesky(w.H, n)
    for i in range(n):
        w.step[i] = w.H[i * (n + 1)]
    return passes


@kernel
def _largest_eigenvalue(w: Work) -> float:
    """An estimate from below, by power iteration."""
    n, x, product = w.n, w.step, w.reduced
    for i in range(n):
        product[i] = 1 + i / n
    for _ in range(tuning.POWER_STEPS):
        inverse = 1 / sqrt(dot(product, product, n) + tuning.TINY)
        for i in range(n):
            x[i] = product[i] * inverse
        symmetric_product(product, w.Q, x, n)
    length = sqrt(dot(product, product, n))
    # No semidefinite matrix with this diagonal has a larger one.
    return min(length, 2.0 * n)


@kernel
def _measure_roundness(w: Work) -> None:
    """From the diagonal of the factor, which either test leaves in `step`."""
    logarithm, product = 0.0, 1.0
    for i in range(w.n):
        root = w.root_diagonal[i]
        product *= min(w.step[i] / root, 1.0) if root > 0 else sqrt(tuning.CONVEXITY_MARGIN)
        if product < 1e-100:
            logarithm, product = logarithm + log(product), 1.0
    w.roundness = exp(2 * (logarithm + log(product)) / w.n)


@kernel
def is_convex(w: Work, floor: float) -> bool:
    """Try the smallest margin cheaply first. Overwrites H, and sets `roundness`."""
    margin = tuning.CONVEXITY_MARGIN
    convex = _passes_in_single(w, floor) if w.n > SMALL else _passes_in_double(w, margin, floor)
    if convex or _passes_in_double(w, margin * max(_largest_eigenvalue(w), 1.0), floor):
        _measure_roundness(w)
        return True
    return False
