"""Finding where Q, G and A have entries: one read, for the union over the batch."""

from functools import lru_cache
from math import prod
from typing import Any

import numpy as np
from torch import Tensor

from lqpbench.layer.structure.presolve import Entries, Reduction, Structure
from lqpbench.qp.matrices import Sparse, values_of
from lqpbench.qp.problem import QP

_SAMPLED_ROWS = 4
_CHUNK = 1 << 17  # entries compared at once, so that the result stays in cache
_LARGE_KEY = 1 << 19
_FAR = 10.0  # times the largest limit
_NO_LIMIT = 1e9


def distinct_members(tensor: Tensor, rank: int) -> np.ndarray:
    """The members as an array with one leading dimension; an `expand`ed one is there once."""
    array = tensor.numpy(force=True)
    leading = array.ndim - rank
    if leading == 0:
        return array[None]
    if 0 in array.strides[:leading]:
        array = array[tuple(slice(None if step else 1) for step in array.strides[:leading])]
    return array if leading == 1 else array.reshape(prod(array.shape[:-rank]), *array.shape[-rank:])


def is_plainly_dense(qp: QP) -> bool:
    """Judged by a few rows of the first member's Q and G."""
    for matrix in (qp.Q, qp.G):
        if matrix is not None:
            first = _first_member(matrix, 2)
            rows = first[:: 1 + len(first) // _SAMPLED_ROWS]
            if np.count_nonzero(rows) < 0.9 * rows.size:
                return False
    return True


def linear_share(qp: QP, ridge: float) -> float:
    """The share of the first member's variables whose curvature would stop them only far beyond
    every limit. Active-set methods take many steps on such problems."""
    size = 0.0
    for limit in (qp.h, qp.b, qp.lb, qp.ub):
        if limit is not None and limit.numel():
            sizes = np.abs(_first_member(limit, 1))
            size = max(size, sizes.max(where=sizes < _NO_LIMIT, initial=0))
    if type(qp.Q) is Sparse:
        pattern, curvature = qp.Q.pattern, np.zeros(qp.n)
        rows, on = pattern.rows.numpy(), pattern.rows.numpy() == pattern.columns.numpy()
        curvature[rows[on]] = _first_member(qp.Q.values, 1)[on]
    else:
        curvature = _first_member(qp.Q, 2).diagonal()
    with np.errstate(all="ignore"):
        slopes = np.abs(_first_member(qp.p, 1)) / (_FAR * (float(size) or 1.0))
        return np.count_nonzero(slopes >= curvature + ridge) / qp.n


def _first_member(tensor: Tensor, rank: int) -> np.ndarray:
    return tensor.numpy(force=True)[(0,) * (tensor.ndim - rank)]


def inspect(qp: QP) -> Structure:
    """What depends on the pattern alone is worked out once in a process."""
    found = _Found(qp)
    return (_large_structure if found.key_size > _LARGE_KEY else _small_structure)(found)


def merged_rows(qp: QP, structure: Structure) -> Reduction:
    """The reduction that also merges rows which are multiples of each other in every member."""

    def values(matrix: Any, count: int) -> np.ndarray:
        if matrix is None:
            return np.empty((1, 0))
        tensor, rank = values_of(matrix), 1 if type(matrix) is Sparse else 2
        members = distinct_members(tensor, rank)[:count]
        if len(members) > 1 and qp.A is not None and qp.G is not None:
            # A's members must line up with G's.
            whole = tensor.detach().expand(*qp.batch_shape, *tensor.shape[-rank:])
            members = whole.flatten(end_dim=-rank - 1).numpy(force=True)
        return members.reshape(len(members), -1)

    return structure.reduction(lambda count: [values(qp.A, count), values(qp.G, count)])


class _Found:
    """The patterns of a call's matrices, as a key that is equal for equal patterns."""

    def __init__(self, qp: QP) -> None:
        self.sizes = (qp.n, qp.m, qp.k)
        self.patterns = tuple(map(_pattern_key, (qp.Q, qp.A, qp.G)))
        self.key_size = sum(len(pattern) for _, pattern in self.patterns)

    def __hash__(self) -> int:
        return hash(self.patterns)

    def __eq__(self, other: Any) -> bool:
        return (self.sizes, self.patterns) == (other.sizes, other.patterns)


def _pattern_key(matrix: Any) -> tuple[bool, bytes]:
    """Whether it is sparse, and then its entries' places, else a bit for each place."""
    if matrix is None:
        return True, b""
    if type(matrix) is Sparse:
        return True, matrix.pattern.key
    members = distinct_members(matrix, 2)
    if len(members) == 1:
        return False, np.packbits(members != 0).tobytes()
    mask, length = np.zeros(members.shape[1:], bool), 1 + _CHUNK // max(members[0].size, 1)
    for first in range(0, len(members), length):
        nonzero = members[first : first + length] != 0
        mask |= nonzero[0] if length == 1 else np.logical_or.reduce(nonzero)
    return False, np.packbits(mask).tobytes()


def _entries(is_sparse: bool, key: bytes, n: int) -> Entries:
    if is_sparse:
        flat = np.frombuffer(key, np.int64)
        return Entries(flat // n, flat % n, np.arange(len(flat)))
    flat = np.flatnonzero(np.unpackbits(np.frombuffer(key, np.uint8)).view(bool))
    return Entries(flat // n, flat % n, flat)


def _structure(found: _Found) -> Structure:
    return Structure(*found.sizes, *(_entries(*each, found.sizes[0]) for each in found.patterns))


_small_structure = lru_cache(maxsize=128)(_structure)
_large_structure = lru_cache(maxsize=4)(_structure)
