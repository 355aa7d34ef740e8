"""One QP of a batch as plain float64 arrays, which is the form that the oracles work on."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from lqpbench.qp.problem import QP, RANKS

Array = NDArray[np.float64]

# A solution this small beside the data's own unit counts as zero.
_NEGLIGIBLE = 1e-4


class Member(NamedTuple):
    """Q is symmetric, an absent block has no rows, and an absent bound is infinite."""

    Q: Array
    p: Array
    G: Array
    h: Array
    A: Array
    b: Array
    lb: Array
    ub: Array

    def length(self, z: Array) -> float:
        """The size of `z`, or a small length in the data's units if `z` is about zero."""
        if (size := largest(z)) >= _NEGLIGIBLE:
            return size
        if self.p.any():
            unit = largest(self.p) / max(largest(self.Q), largest(self.p))
        else:
            offsets = (self.b, self.h.clip(max=0), self.lb.clip(min=0), self.ub.clip(max=0))
            unit = 0.0 if any(offset.any() for offset in offsets) else 1.0
        return max(size, _NEGLIGIBLE * unit)


class Point(NamedTuple):
    """A primal-dual point, with Qz + p + A'eq_dual + G'ineq_dual + box_dual = 0 at a solution."""

    z: Array
    eq_dual: Array
    ineq_dual: Array
    box_dual: Array


def members(qp: QP) -> Iterator[Member]:
    """The batch's members in row-major order, made one at a time."""
    n, batch = qp.n, tuple(qp.batch_shape)
    arrays = {"G": np.empty((0, n)), "h": np.empty(0), "A": np.empty((0, n)), "b": np.empty(0)}
    arrays |= {"lb": np.full(n, -np.inf), "ub": np.full(n, np.inf)}
    arrays |= {name: tensor.detach().cpu().numpy() for name, tensor in qp.present().items()}
    for name, array in arrays.items():
        shape = (n,) if name in ("lb", "ub") else array.shape[-RANKS[name] :]
        arrays[name] = np.broadcast_to(array, batch + shape)
    for index in np.ndindex(batch):
        data = {name: array[index].astype(np.float64) for name, array in arrays.items()}
        yield Member(**data | {"Q": (data["Q"] + data["Q"].T) / 2})


def rows(tensor: Tensor, qp: QP) -> Array:
    """A tensor of shape (..., size) as one float64 row for each member of `qp`."""
    batch, size = qp.batch_shape, tensor.shape[-1]
    wide = tensor.detach().to("cpu", torch.float64).expand(*batch, size)
    return wide.reshape(batch.numel(), size).numpy()


def largest(array: Array) -> float:
    """The largest magnitude; 0 for an empty array and NaN if there is one."""
    return float(abs(array).max()) if array.size else 0.0


def row_sizes(matrix: Array) -> Array:
    """Each row's largest magnitude, or 1 for a row of zeros."""
    sizes = np.abs(matrix).max(axis=1, initial=0.0)
    return np.where(sizes > 0, sizes, 1.0)
