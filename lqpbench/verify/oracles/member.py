"""One QP of a batch in float64 arrays, which is the form that the oracles work on."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import sparse
from torch import Tensor

from lqpbench.qp.matrices import Sparse, values_of
from lqpbench.qp.problem import QP, RANKS
from lqpbench.verify.oracles.forms import with_patterns

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]
Matrix = Any  # An `Array`, or a SciPy sparse array.

# Sparse algebra pays from this many variables and rows, if under this share of entries is not zero.
_SPARSE_SIZE, _SPARSE_SHARE = 150, 0.15


class Entries(NamedTuple):
    """The nonzero entries of a matrix, row by row."""

    rows: NDArray[np.intp]
    columns: NDArray[np.intp]
    values: Array


@dataclass(frozen=True, eq=False)
class Member:
    """Q is symmetric, an absent block has no rows, and an absent bound is infinite.

    The constraints are also one list, Cz <= limits, of the rows of A (which are equalities), the
    rows of G, the lower bounds and the upper bounds. Q, G and A are all dense or all sparse.

    Attributes:
        eps: the precision of the dtype that the data came in.
    """

    Q: Matrix
    p: Array
    G: Matrix
    h: Array
    A: Matrix
    b: Array
    lb: Array
    ub: Array
    eps: float

    @property
    def is_sparse(self) -> bool:
        return sparse.issparse(self.Q)

    @cached_property
    def limits(self) -> Array:
        return np.concatenate((self.b, self.h, -self.lb, self.ub))

    @cached_property
    def is_equality(self) -> Mask:
        return np.arange(len(self.limits)) < len(self.b)

    @cached_property
    def C(self) -> Entries:
        m, k, n = len(self.b), len(self.h), len(self.p)
        A, G, each, ones = entries(self.A), entries(self.G), np.arange(n), np.ones(n)
        return Entries(
            np.concatenate((A.rows, G.rows + m, np.arange(2 * n) + m + k)),
            np.concatenate((A.columns, G.columns, each, each)),
            np.concatenate((A.values, G.values, -ones, ones)),
        )

    @cached_property
    def is_bound(self) -> Mask:
        """The constraints on one variable, in whichever block they are written."""
        return np.bincount(self.C.rows, minlength=len(self.limits)) == 1

    def blocks(self, values: NDArray) -> dict[str, NDArray]:
        """One value for each constraint, split by the input that holds its limit."""
        m, k, n = len(self.b), len(self.h), len(self.p)
        return {
            "b": values[:m],
            "h": values[m : m + k],
            "lb": values[-2 * n : -n],
            "ub": values[-n:],
        }

    def apply(self, z: Array) -> Array:
        """Cz."""
        return np.concatenate((self.A @ z, self.G @ z, -z, z))

    def combine(self, y: Array) -> Array:
        """C'y."""
        return sums(self.C.columns, self.C.values * y[self.C.rows], len(self.p))

    def largest_terms(self, z: Array) -> Array:
        """The largest |C[i, j] z[j]| of each constraint."""
        terms = np.abs(self.C.values * z[self.C.columns])
        return maxima(self.C.rows, terms, len(self.limits))


class Point(NamedTuple):
    """At a solution Qz + p + C'y = 0, and the inequalities' y are not negative."""

    z: Array
    y: Array

    @classmethod
    def of(cls, z: Array, eq_dual: Array, ineq_dual: Array, box_dual: Array) -> "Point":
        """From duals with the signs of `lqpbench.Solution`."""
        lower, upper = np.maximum(-box_dual, 0), np.maximum(box_dual, 0)
        return cls(z, np.concatenate((eq_dual, ineq_dual, lower, upper)))


def members(qp: QP) -> Iterator[Member]:
    """The batch's members in row-major order, made one at a time."""
    qp = with_patterns(qp)
    n, inputs = qp.n, qp.present()
    absent = {"G": np.empty((0, n)), "h": np.empty(0), "A": np.empty((0, n)), "b": np.empty(0)}
    absent |= {"lb": np.full(n, -np.inf), "ub": np.full(n, np.inf)}
    arrays = {name: values_of(value).detach().cpu().numpy() for name, value in inputs.items()}
    leading = {name: value.shape[: -RANKS[name]] for name, value in inputs.items()}
    keep_sparse = _is_sparse(qp)
    if keep_sparse:
        absent |= dict.fromkeys("GA", sparse.csr_array((0, n)))
    data = absent
    places: dict[str, int] = {}
    for index in np.ndindex(*qp.batch_shape):
        for name, array in arrays.items():
            own = array[own_index(index, leading[name])]
            # Members that share an input's memory share its conversion.
            if places.get(name) != (place := own.ctypes.data):
                data[name] = _convert(name, inputs[name], own, n, keep_sparse)
                places[name] = place
        yield Member(**data, eps=torch.finfo(qp.p.dtype).eps)


def _is_sparse(qp: QP) -> bool:
    size = qp.n + qp.m + qp.k
    if size < _SPARSE_SIZE or not qp.batch_shape.numel():
        return False
    count = 0
    for matrix in (qp.Q, qp.G, qp.A):
        if isinstance(matrix, Sparse):
            count += matrix.values.shape[-1]
        elif matrix is not None:
            count += int(matrix[(0,) * (matrix.ndim - 2)].count_nonzero())
    return count < _SPARSE_SHARE * size * qp.n


def _convert(name: str, whole: Any, own: NDArray, n: int, keep_sparse: bool) -> Matrix:
    value: Matrix = own.astype(np.float64)
    if name in ("lb", "ub"):
        return np.full(n, value)
    if isinstance(whole, Sparse):
        places = whole.pattern.rows.numpy(), whole.pattern.columns.numpy()
        value = sparse.csr_array((value, places), whole.pattern.shape)
        value.eliminate_zeros()
        value = value if keep_sparse else value.toarray()
    elif keep_sparse and RANKS[name] == 2:
        value = sparse.csr_array(value)
    return (value + value.T) / 2 if name == "Q" else value


def own_index(index: tuple[int, ...], shape: tuple[int, ...]) -> tuple[Any, ...]:
    """Where the member `index` finds its data in an input with these batch dimensions."""
    own = zip(index[len(index) - len(shape) :], shape, strict=True)
    return (*(i % size for i, size in own), ...)


def rows(tensor: Tensor, qp: QP) -> Array:
    """A tensor of shape (..., size) as one float64 row for each member of `qp`."""
    batch, size = qp.batch_shape, tensor.shape[-1]
    wide = tensor.detach().to("cpu", torch.float64).expand(*batch, size)
    return wide.reshape(batch.numel(), size).numpy()


def entries(matrix: Matrix) -> Entries:
    if isinstance(matrix, np.ndarray):
        places = matrix.nonzero()
        return Entries(places[0], places[1], matrix[places])
    listed = matrix.tocoo()
    return Entries(listed.row.astype(np.intp), listed.col.astype(np.intp), listed.data)


def scaled(matrix: Matrix, left: Array, right: Array) -> Matrix:
    """diag(left) matrix diag(right)."""
    if isinstance(matrix, np.ndarray):
        return matrix * left[:, None] * right
    row, column, values = entries(matrix)
    return sparse.csc_array((values * left[row] * right[column], (row, column)), matrix.shape)


def sums(groups: NDArray[np.intp], values: Array, count: int) -> Array:
    return np.asarray(np.bincount(groups, values, count), np.float64)


def maxima(groups: NDArray[np.intp], values: Array, count: int) -> Array:
    """The largest of each group's values, which are not negative; 0 for an empty group."""
    found = np.zeros(count)
    np.maximum.at(found, groups, values)
    return found


def largest(array: Matrix) -> float:
    """The largest magnitude; 0 for an empty array and NaN if there is one."""
    return float(abs(array).max()) if array.size else 0.0
