"""The dense KKT system of one active set: its solution, and that solution's derivative."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack, pinvh

from lqpbench.verify.oracles.member import Array, Member, Point, row_sizes

# Whether each row of G, each lower bound and each upper bound holds with equality: (k + 2n).
ActiveSet = NDArray[np.bool_]

_SINGULAR = 1e14
_REFINEMENTS = 3
_BALANCING_PASSES = 4


class KKTSystem:
    """[[Q, C'], [C, 0]] over the free variables, where C holds A and the active rows of G.

    Attributes:
        condition: an estimate of the balanced matrix's condition number; infinite if singular.
    """

    def __init__(self, member: Member, active: ActiveSet) -> None:
        k, n = member.G.shape
        self._member = member
        self._rows, self._lower, self._upper = np.split(active, [k, k + n])
        self._free = ~(self._lower | self._upper)
        self._C = np.vstack((member.A, member.G[self._rows]))
        C_free = self._C[:, self._free]
        corner = np.zeros((len(C_free), len(C_free)))
        Q_free = member.Q[self._free][:, self._free]
        matrix = np.block([[Q_free, C_free.T], [C_free, corner]])
        self._scale = _balance(matrix, len(Q_free))
        self._matrix = matrix * self._scale * self._scale[:, None]
        self._inverse, self.condition = _invert(self._matrix)

    def solution(self, near: Point) -> Point:
        """The stationary point of this active set; the one closest to `near` if there are many."""
        member, free, m = self._member, self._free, len(self._member.b)
        z = np.where(self._lower, member.lb, np.where(self._upper, member.ub, 0.0))
        offsets = np.concatenate((member.b, member.h[self._rows]))
        rhs = np.concatenate((-(member.p + member.Q @ z)[free], offsets - self._C @ z))
        start = np.concatenate((near.z[free], near.eq_dual, near.ineq_dual[self._rows]))
        z[free], duals = np.split(self._solve(rhs, start), [free.sum()])
        box_dual = np.where(free, 0.0, -(member.Q @ z + member.p + self._C.T @ duals))
        return Point(z, duals[:m], self._on_all_rows(duals[m:]), box_dual)

    def gradients(self, point: Point, cotangent: Array) -> dict[str, Array]:
        """The gradient of cotangent'z with respect to each of the eight inputs."""
        member, free, m = self._member, self._free, len(self._member.b)
        rhs = np.concatenate((cotangent[free], np.zeros(len(self._C))))
        u = np.zeros_like(cotangent)
        u[free], v = np.split(self._solve(rhs, np.zeros_like(rhs)), [free.sum()])
        v_eq, v_ineq = v[:m], self._on_all_rows(v[m:])
        at_bounds = cotangent - member.Q @ u - self._C.T @ v
        half = np.outer(u / -2, point.z)
        return {
            "Q": half + half.T,
            "p": -u,
            "G": -np.outer(point.ineq_dual, u) - np.outer(v_ineq, point.z),
            "h": v_ineq,
            "A": -np.outer(point.eq_dual, u) - np.outer(v_eq, point.z),
            "b": v_eq,
            "lb": np.where(self._lower, at_bounds, 0.0),
            "ub": np.where(self._upper, at_bounds, 0.0),
        }

    def _on_all_rows(self, values: Array) -> Array:
        spread = np.zeros(len(self._rows))
        spread[self._rows] = values
        return spread

    def _solve(self, rhs: Array, start: Array) -> Array:
        """Iterative refinement, with residuals in extended precision where the CPU has it."""
        matrix, rhs = self._matrix.astype(np.longdouble), rhs * self._scale
        x = start / self._scale if np.isinf(self.condition) else self._inverse(rhs)
        for _ in range(_REFINEMENTS):
            x = x + self._inverse((rhs - matrix @ x).astype(np.float64))
        return x * self._scale


def _balance(matrix: Array, variables: int) -> Array:
    """Powers of two that bring Q's diagonal, and then every row's largest entry, near 1."""
    scale = np.ones(len(matrix))
    curvature = matrix.diagonal()[:variables]
    if (curvature > 0).any():
        scale[:variables] = np.where(curvature > 0, curvature, curvature.max()) ** -0.5
    scale[variables:] = 1 / row_sizes(matrix[variables:] * scale)
    for _ in range(_BALANCING_PASSES if (curvature <= 0).any() else 0):
        scale /= np.sqrt(row_sizes(matrix * scale * scale[:, None]))
    return np.exp2(np.round(np.log2(scale)))


def _invert(matrix: Array) -> tuple[Callable[[Array], Array], float]:
    """A function that applies the inverse, or the pseudo-inverse, and the condition number."""
    if not len(matrix):
        return np.copy, 1.0
    factor, pivots, zero_pivot = lapack.dgetrf(matrix)
    reciprocal = 0.0 if zero_pivot else lapack.dgecon(factor, np.abs(matrix).sum(0).max())[0]
    if reciprocal * _SINGULAR > 1:
        return lambda rhs: lapack.dgetrs(factor, pivots, rhs)[0], 1 / reciprocal
    return pinvh(matrix, rtol=10 / _SINGULAR).dot, np.inf
