"""The symbolic factorisation of a reduced problem's KKT matrix, shared by all members and calls."""

import ctypes
from typing import Any

import numpy as np
import qdldl
from scipy import sparse

from lqpbench.layer.sparse.workspace import BLOCKS, FOURS, KINDS, SINGLES, Symbolic, layout
from lqpbench.layer.structure.costs import Fill
from lqpbench.layer.structure.presolve import Reduction
from lqpbench.native.memory import available_bytes
from lqpbench.qp.errors import TooLargeError

# Of the factor. Its places are 32-bit integers.
_SURELY_FIT, _MOST_ENTRIES, _BYTES_AN_ENTRY = 1 << 20, 1 << 30, 120


class Analysis:
    """A `Symbolic`, the arrays that it points into, and the work that a factorisation takes."""

    def __init__(self, reduction: Reduction) -> None:
        size, arrays = reduction.size, _entries(reduction)
        rows, columns = arrays.pop("row"), arrays["column"]
        L, order = _factor_pattern(rows, columns, size)
        _require_room(L.nnz)
        arrays |= _seeds(rows, columns, order) | _updates(L)
        arrays |= {"order": order, "factor_start": L.indptr, "factor_row": order[L.indices]}
        self._arrays = {name: np.ascontiguousarray(a, np.int32) for name, a in arrays.items()}
        self.pattern = Symbolic(
            n=reduction.n,
            size=size,
            entries=len(rows),
            factor_entries=L.nnz,
            first_from_G=arrays["row_start"][reduction.n + reduction.m],
            **{name: array.ctypes.data for name, array in self._arrays.items()},
        )
        self.address = ctypes.addressof(self.pattern)
        self.offsets, self.kept_length, self.work_length = layout(self.pattern)
        multiplications = float(np.square(np.diff(L.indptr), dtype=float).sum()) / 2
        self.fill = Fill(size, L.nnz, multiplications)
        self.spare: dict[tuple[int, int], Any] = {}  # the last call's workspaces


def analysis_of(reduction: Reduction) -> Analysis:
    if Analysis not in reduction.cache:
        reduction.cache[Analysis] = Analysis(reduction)
    return reduction.cache[Analysis]


def _require_room(entries: int) -> None:
    if entries < _SURELY_FIT:
        return
    available = available_bytes()
    if entries > _MOST_ENTRIES or (available is not None and _BYTES_AN_ENTRY * entries > available):
        raise TooLargeError(
            f"Q, G and A are sparse, but their factor fills in to {entries:,} entries, which is "
            "too many for this machine's memory; couple fewer variables, or pass dense tensors."
        )


def _entries(reduction: Reduction) -> dict[str, np.ndarray]:
    """Q counts through its symmetric part, so an entry may come from either triangle."""
    n, Q, C = reduction.n, reduction.Q, reduction.C
    diagonal, on = np.full(n, -1), Q.rows == Q.columns
    diagonal[Q.rows[on]] = Q.places[on]
    rows, columns, places = (part[~on] for part in Q)
    flat = np.minimum(rows, columns) * n + np.maximum(rows, columns)
    pairs, slots = np.unique(flat, return_inverse=True)
    triangles = np.full((2, len(pairs)), -1)
    triangles[(rows > columns).astype(int), slots] = places
    row = np.concatenate([pairs // n, n + C.rows])
    return {
        "row": row,
        "row_start": row.searchsorted(np.arange(reduction.size + 1)),
        "column": np.concatenate([pairs % n, C.columns]),
        "place": np.concatenate([triangles[0], C.places]),
        "mirror_place": triangles[1],
        "diagonal_place": diagonal,
    }


def _factor_pattern(
    rows: np.ndarray, columns: np.ndarray, size: int
) -> tuple[sparse.csc_matrix, np.ndarray]:
    """qdldl orders by approximate minimum degree, with dense rows last, and keeps zeros in L."""
    every = np.arange(size)
    upper = (
        np.concatenate([np.minimum(rows, columns), every]),
        np.concatenate([np.maximum(rows, columns), every]),
    )
    identity = np.concatenate([np.zeros(len(rows)), np.ones(size)])
    matrix = sparse.csc_matrix((identity, upper), shape=(size, size))
    L, _, order = qdldl.Solver(matrix, upper=True).factors()
    L.sort_indices()
    return L, order


def _seeds(rows: np.ndarray, columns: np.ndarray, order: np.ndarray) -> dict[str, np.ndarray]:
    """An entry belongs to the column of whichever of its two indices is eliminated first."""
    turn = np.empty_like(order)
    turn[order] = np.arange(len(order))
    earlier, later = np.minimum(turn[rows], turn[columns]), np.maximum(turn[rows], turn[columns])
    seeds = sparse.csc_matrix((np.arange(len(rows)), (later, earlier)), shape=(len(order),) * 2)
    return {"seed_start": seeds.indptr, "seed_row": order[seeds.indices], "seed_entry": seeds.data}


def _updates(L: sparse.csc_matrix) -> dict[str, np.ndarray]:
    """Each entry of L starts a tail, which updates the column of the entry's row."""
    size, lengths, rows = L.shape[0], np.diff(L.indptr), L.indices.astype(np.int64)
    columns = np.arange(size, dtype=np.int32).repeat(lengths)
    ends = L.indptr[1:][columns]
    # Tails with the same rows have the same sum of random weights.
    weights = np.random.default_rng(0).integers(1 << 62, size=size)
    sums = np.concatenate([[0], np.cumsum(weights[rows])])
    prints = sums[ends] - sums[:-1]
    heads_block = (rows % 4 == 0) & (np.arange(3, L.nnz + 3) < ends)
    heads_block[:-3] &= rows[3:] == rows[:-3] + 3

    blocks = _in_fours(np.flatnonzero(heads_block), rows, prints)
    left = np.ones(L.nnz, bool)
    left[blocks[:, None] + np.arange(4)] = False
    fours = _in_fours(np.flatnonzero(left), rows, prints)
    left[fours] = False
    kinds = {BLOCKS: blocks, FOURS: fours, SINGLES: np.flatnonzero(left)}
    places = np.concatenate(list(kinds.values()))
    lists = np.concatenate([KINDS * rows[chosen] + kind for kind, chosen in kinds.items()])
    # A sparse matrix's constructor is a counting sort.
    shape = (KINDS * size, len(places))
    table = sparse.csr_matrix((places, (lists, np.arange(len(places)))), shape=shape)
    return {
        "update_start": table.indptr,
        "update_column": columns[table.data],
        "update_place": table.data,
    }


def _in_fours(places: np.ndarray, rows: np.ndarray, prints: np.ndarray) -> np.ndarray:
    """Those of the tails at `places` that make up fours with the same rows, four by four."""
    places = places[np.argsort(prints[places], kind="stable")]
    starts = np.flatnonzero(np.diff(prints[places], prepend=-1) | np.diff(rows[places], prepend=-1))
    counts = np.diff(starts, append=len(places))
    return places[np.arange(len(places)) < (starts + counts // 4 * 4).repeat(counts)]
