"""The KKT system of one active set: its solution, and that solution's derivative."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from lqpbench.verify.oracles.member import (
    Array,
    Entries,
    Mask,
    Matrix,
    Member,
    Point,
    entries,
    largest,
    maxima,
)

_SINGULAR = 1e13
# A singular matrix is factored with this on its diagonal, and refinement takes it off again.
_RIDGE = 1e-10
# SuperLU is not safe on an exactly singular matrix.
_LEAST_RIDGE = 1e-17
# Nearly parallel rows square the condition number, unless Q is scaled down this far.
_LIGHTER = 1e-7
_REFINEMENTS = 12
_BALANCING_PASSES = 3
_ROUNDING = 2e-16


class KKTSystem:
    """[[Q, C'], [C, 0]] for the active rows of C. A variable at a bound is taken out first.

    Args:
        sizes: those of the variables, which the matrix is scaled by.

    Attributes:
        singular: the active rows are dependent, or leave a direction with no curvature.
        weight: the objective's largest term, with the variables at their sizes.
    """

    def __init__(self, member: Member, active: Mask, sizes: Array) -> None:
        self._member, self._sizes = member, sizes
        rows, columns, values = member.C
        bounds = np.flatnonzero((active & member.is_bound)[rows])
        self._fixed, first = np.unique(columns[bounds], return_index=True)
        self._fixing, self._pivots = rows[bounds[first]], values[bounds[first]]
        self._free, self._rows = np.ones(len(sizes), dtype=bool), active.copy()
        self._free[self._fixed] = self._rows[self._fixing] = False
        self._count = int(self._free.sum())
        weights = sizes * np.maximum(member.Q.diagonal() * sizes, np.abs(member.p))
        self.weight = largest(weights) or 1.0
        self._factor()

    def solve(self, force: Array, limits: Array, near: Point | None = None) -> Point:
        """Qz + C'y = force, and Cz = limits on the active rows: of many, the one by `near`."""
        member, free, rows = self._member, self._free, self._rows
        z, y = np.zeros(len(force)), np.zeros(len(limits))
        z[self._fixed] = limits[self._fixing] / self._pivots
        rhs = np.concatenate(((force - member.Q @ z)[free], (limits - member.apply(z))[rows]))
        start = np.zeros_like(rhs)
        if near is not None and self.singular:
            start = np.concatenate((near.z[free], near.y[rows]))
        x = self._refine(rhs * self._scale, start / self._scale) * self._scale
        z[free], y[rows] = x[: self._count], x[self._count :]
        y[self._fixing] = (force - member.Q @ z - member.combine(y))[self._fixed] / self._pivots
        return Point(z, y)

    def _refine(self, rhs: Array, x: Array) -> Array:
        """Iterative refinement, with residuals in extended precision where the CPU has it."""
        last = np.inf
        for _ in range(_REFINEMENTS if len(x) else 0):
            step = self._inverse(
                (rhs - self._extended @ x.astype(np.longdouble)).astype(np.float64)
            )
            x = x + step
            size = largest(step)
            if not _ROUNDING * largest(x) < size < 0.9 * last:
                break
            last = size
        return np.where(np.abs(x) < _ROUNDING**1.1 * largest(x), 0.0, x)

    def _factor(self) -> None:
        count, listed = self._count, self._entries()
        natural = self._sizes[self._free] / np.sqrt(self.weight)
        signs = np.where(np.arange(count + self._rows.sum()) < count, 1.0, -1.0)
        balanced = _balance(listed, natural, len(signs))
        # Each attempt is a factor for Q and a ridge. The last cannot fail.
        attempts = []
        if len(signs) <= 2 * count:
            attempts += [(1.0, _LEAST_RIDGE)]
            attempts += [] if self._member.is_sparse else [(_LIGHTER, 0.0)]
        for factor, ridge in (*attempts, (1.0, _RIDGE)):
            self._scale = balanced * np.exp2(np.round(np.log2(factor) / 2) * signs)
            matrix = self._matrix(listed)
            self._inverse = _invert(matrix, ridge * signs)
            self.singular = ridge == _RIDGE
            if self.singular or largest(self._inverse(probe(len(signs)))) < _SINGULAR:
                break
        self._extended = matrix.astype(np.longdouble)

    def _entries(self) -> Entries:
        member, free = self._member, self._free
        variable, row = np.cumsum(free) - 1, np.cumsum(self._rows) - 1 + self._count
        Q, C = entries(member.Q[free][:, free]), member.C
        kept = self._rows[C.rows] & free[C.columns]
        below, beside, values = row[C.rows[kept]], variable[C.columns[kept]], C.values[kept]
        return Entries(
            np.concatenate((Q.rows, below, beside)),
            np.concatenate((Q.columns, beside, below)),
            np.concatenate((Q.values, values, values)),
        )

    def _matrix(self, listed: Entries) -> Matrix:
        rows, columns, values = listed
        values, size = values * self._scale[rows] * self._scale[columns], len(self._scale)
        if self._member.is_sparse:
            return sparse.csc_array((values, (rows, columns)), (size, size))
        matrix = np.zeros((size, size))
        matrix[rows, columns] = values
        return matrix


@lru_cache(maxsize=64)
def probe(size: int) -> Array:
    """A fixed vector of entries near 1 and -1, with no pattern that a problem could share."""
    random = np.random.default_rng(size)
    return random.uniform(0.5, 1.5, size) * random.choice([-1, 1], size)


def _balance(listed: Entries, variables: Array, size: int) -> Array:
    """Powers of two, near the scale of the `variables`, that bring each row's largest near 1."""
    rows, columns, values = listed
    scale = np.concatenate((variables, np.ones(size - len(variables))))
    magnitudes = np.abs(values)
    found = maxima(rows, magnitudes * scale[columns], size)[len(variables) :]
    scale[len(variables) :] = 1 / np.where(found > 0, found, 1.0)
    for _ in range(_BALANCING_PASSES):
        found = maxima(rows, magnitudes * scale[columns], size) * scale
        scale /= np.sqrt(np.where(found > 0, found, 1.0))
    return np.exp2(np.round(np.log2(scale)))


def _invert(matrix: Matrix, ridge: Array) -> Callable[[Array], Array]:
    """A function that applies the inverse. It gives NaN or infinity if there is none."""
    if not len(ridge):
        return np.copy
    if isinstance(matrix, np.ndarray):
        factor, pivots, _ = lapack.dgetrf(matrix + np.diag(ridge))
        return lambda rhs: lapack.dgetrs(factor, pivots, rhs)[0]
    try:
        return splu((matrix + sparse.diags_array(ridge)).tocsc()).solve
    except RuntimeError:
        return lambda rhs: rhs * np.nan
