"""The inverse of a Q that many members share, with which each factors only its active constraints.

The last one is kept for as long as its Q lives, so that the backward pass finds it, and so do later
calls with a constant Q. It is recognised by Q's values, since those can change behind torch's back.
"""

import weakref
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lqpbench.layer.dense.costs import saving_by_inverse
from lqpbench.native.blas import SerialBlas
from lqpbench.qp.problem import QP

_LEAST_VARIABLES = 200
_INVERSION_COST = 3.0  # times n^3, in the units of `costs.py`
# Solving through an inverse loses digits twice as fast as Cholesky's method does.
_MOST_CONDITION = 1e3


class Inverse(NamedTuple):
    matrix: np.ndarray  # float64
    roundness: float

    def times_rows(self, A: Tensor) -> np.ndarray:
        """For the first member. Torch multiplies, since NumPy would wake threads of its own."""
        rows = torch.from_numpy(_first(A, 2).astype(np.float64))
        return (rows @ torch.from_numpy(self.matrix)).contiguous().numpy()


class _Kept(NamedTuple):
    Q: np.ndarray
    ridge: float
    inverse: Inverse | None
    owner: weakref.ref  # to Q's memory, whose end clears this


_last: list[_Kept] = []


def may_invert(n: int, count: int) -> bool:
    return n >= _LEAST_VARIABLES and count * saving_by_inverse(n, n, 0) > _INVERSION_COST * n**3


def shared_inverse(qp: QP, count: int, ridge: float, is_new: bool) -> Inverse | None:
    """None unless it pays, and Q is well-conditioned. `is_new` skips looking among the kept."""
    if qp.lb is None and qp.ub is None:
        return None
    n, Q = qp.n, _first(qp.Q, 2)
    saving = saving_by_inverse(n, _likely_free(qp, Q.diagonal() + ridge), qp.m + qp.k // 2)
    if count * saving <= _INVERSION_COST * n**3:
        return None
    for kept in () if is_new else _last[:]:
        if kept.ridge == ridge and np.array_equal(kept.Q, Q):
            return kept.inverse
    _last.clear()
    inverse = _invert(Q, ridge)
    owner = weakref.ref(qp.Q.untyped_storage(), lambda _: _last.clear())
    _last[:] = [_Kept(Q.copy(), ridge, inverse, owner)]
    return inverse


def _first(tensor: Tensor, rank: int) -> np.ndarray:
    array = tensor.numpy(force=True)
    return array[(0,) * (array.ndim - rank)]


def _likely_free(qp: QP, diagonal: np.ndarray) -> int:
    """How many of the first member's variables would be free if Q were its diagonal."""
    with np.errstate(all="ignore"):
        z = -_first(qp.p, 1) / diagonal
    lower = -np.inf if qp.lb is None else _first(qp.lb, 1)
    upper = np.inf if qp.ub is None else _first(qp.ub, 1)
    return int(np.count_nonzero((lower < z) & (z < upper)))


def _invert(Q: np.ndarray, ridge: float) -> Inverse | None:
    # Imported here, as few calls need it.
    from scipy.linalg.lapack import dpotrf, dpotri

    with np.errstate(all="ignore"), SerialBlas():
        H = np.add(Q, Q.T, dtype=np.float64, order="C")
        H *= 0.5
        diagonal = H.diagonal() + ridge
        np.fill_diagonal(H, diagonal)
        # The transpose is in Fortran's order, so its lower triangle is our upper one.
        factor, failed = dpotrf(H.T, lower=True, overwrite_a=True)
        shares = factor.diagonal() ** 2 / diagonal
        if failed or not shares.min() * _MOST_CONDITION > 1:
            return None
        roundness = float(np.exp(np.log(shares).mean()))
        triangle, failed = dpotri(factor, lower=True, overwrite_c=True)
        if failed or not (triangle.diagonal() * diagonal).max() < _MOST_CONDITION:
            return None
    matrix = np.add(triangle, triangle.T, order="C")
    np.fill_diagonal(matrix, triangle.diagonal())
    return Inverse(matrix, roundness)
