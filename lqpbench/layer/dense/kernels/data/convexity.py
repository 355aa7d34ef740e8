"""Whether Q is positive semidefinite, up to rounding."""

from math import exp, log, sqrt

from lqpbench.layer.dense.kernels.algebra.strips import factor_in_double, factor_in_single
from lqpbench.layer.dense.kernels.algebra.vectors import dot, fill, symmetric_product
from lqpbench.layer.dense.workspace import Work
from lqpbench.layer.engines import tuning
from lqpbench.native.language import as_singles, kernel


@kernel
def _raise_diagonal(w: Work, margin: float) -> None:
    for i in range(w.n):
        # The last term lets a row of zeros pass.
        w.pivots[i] = w.Q[i * (w.n + 1)] * (1 + margin) + 1e-30


@kernel
def clear_noise_rows(w: Work) -> bool:
    """Set to zero each row of Q that is rounding beside the largest entry. False if none is."""
    n, sizes, cleared = w.n, w.second_spare, False
    fill(sizes, 0.0, n)
    for i in range(n):
        for j in range(i, n):
            entry = abs(w.Q[i * n + j]) / (w.scale[i] * w.scale[j])
            sizes[i], sizes[j] = max(sizes[i], entry), max(sizes[j], entry)
    noise = (tuning.NOISE_ROW_SINGLE if w.single else tuning.NOISE_ROW) * w.largest_diagonal
    for i in range(n):
        if 0 < sizes[i] <= noise:
            w.root_diagonal[i], cleared = 0.0, True
            for j in range(n):
                w.Q[i * n + j] = w.Q[j * n + i] = 0.0
    return cleared


@kernel
def _largest_eigenvalue(w: Work) -> float:
    """An estimate from below, by power iteration."""
    n, x, product = w.n, w.second_spare, w.spare_vector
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
def _has_factor(w: Work) -> bool:
    """Try the smallest margin cheaply first."""
    _raise_diagonal(w, tuning.CONVEXITY_MARGIN)
    if factor_in_single(as_singles(w.strips), w.Q, w.n, w.pivots):
        return True
    _raise_diagonal(w, tuning.CONVEXITY_MARGIN * max(_largest_eigenvalue(w), 1.0))
    return factor_in_double(w.strips, w.Q, w.n, w.pivots)


@kernel
def is_convex(w: Work) -> bool:
    """Sets `roundness`."""
    if not _has_factor(w):
        w.has_noise_rows = clear_noise_rows(w)
        if not (w.has_noise_rows and _has_factor(w)):
            return False
    _measure_roundness(w)
    return True
