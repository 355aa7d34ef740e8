"""Whether Q is positive semidefinite, up to rounding."""

from math import exp, log, sqrt

from lqpbench.layer import tuning
from lqpbench.layer.dense.kernels.dense import dot, symmetric_product
from lqpbench.layer.dense.kernels.strips import factor_in_double, factor_in_single
from lqpbench.layer.dense.workspace import Work
from lqpbench.native.language import as_singles, kernel


@kernel
def _raise_diagonal(w: Work, margin: float, floor: float) -> None:
    for i in range(w.n):
        entry, least = w.Q[i * (w.n + 1)], floor * w.largest_diagonal * w.scale[i] ** 2
        # The last term lets Q = 0 pass.
        w.pivots[i] = entry + margin * abs(entry) + least + 1e-30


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
    """From the pivots of the test."""
    logarithm, product = 0.0, 1.0
    for i in range(w.n):
        root = w.root_diagonal[i]
        product *= min(1 / (w.pivots[i] * root), 1.0) if root > 0 else sqrt(tuning.CONVEXITY_MARGIN)
        if product < 1e-100:
            logarithm, product = logarithm + log(product), 1.0
    w.roundness = exp(2 * (logarithm + log(product)) / w.n)


@kernel
def is_convex(w: Work, floor: float) -> bool:
    """Try the smallest margin cheaply first. Sets `roundness`."""
    _raise_diagonal(w, tuning.CONVEXITY_MARGIN, floor)
    if not factor_in_single(as_singles(w.strips), w.Q, w.n, w.pivots):
        _raise_diagonal(w, tuning.CONVEXITY_MARGIN * max(_largest_eigenvalue(w), 1.0), floor)
        if not factor_in_double(w.strips, w.Q, w.n, w.pivots):
            return False
    _measure_roundness(w)
    return True
