"""Which of the caller's rows stay. A zero row goes, a row with one entry becomes a bound, and rows
that are multiples of each other become one row with two limits."""

import ctypes
from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from lqpbench.layer.structure.job import Presolve


class Entries(NamedTuple):
    """A matrix's entries, by rows, and where each lies among a member's values."""

    rows: np.ndarray
    columns: np.ndarray
    places: np.ndarray


class Reduction:
    """The rows of C = [A; G] that stay, in their order, and what becomes of the others."""

    def __init__(self, structure: "Structure", leaders: np.ndarray, shortest: int = 2) -> None:
        n, C, lengths = structure.n, structure.C, structure.lengths
        leaders = np.where(lengths >= shortest, leaders, -1)
        stays = leaders == np.arange(len(leaders))
        self.n, self.Q, self.rows = n, structure.Q, np.flatnonzero(stays)
        self.size, self.m = n + len(self.rows), int(stays[: structure.m].sum())
        self.full = n + len(leaders)  # the caller's variables and rows
        number, first = np.cumsum(stays) - 1, structure.starts[:-1]
        own = stays[C.rows]
        self.C = Entries(number[C.rows[own]], C.columns[own], C.places[own])
        first_column, first_place = (np.append(part, 0)[first] for part in C[1:])
        target = np.where(leaders >= 0, n + number[leaders], np.where(lengths, first_column, -1))
        self._arrays = [part.astype(np.int32) for part in (target, first_place, leaders)]
        sizes = (n, structure.m, len(leaders), self.size)
        self._struct = Presolve(*sizes, *(part.ctypes.data for part in self._arrays))
        self.address = ctypes.addressof(self._struct)
        # For a route's own work on this pattern.
        self.cache: dict[Any, Any] = {}


class Structure:
    """All that follows from the patterns of Q, A and G."""

    def __init__(self, n: int, m: int, k: int, Q: Entries, A: Entries, G: Entries) -> None:
        self.n, self.m, self.k, self.Q = n, m, k, Q
        self.C = Entries(*map(np.concatenate, zip(A, G._replace(rows=G.rows + m), strict=True)))
        self.lengths = np.bincount(self.C.rows, minlength=m + k)
        self.starts = np.concatenate([[0], np.cumsum(self.lengths)])
        self._merged = lru_cache(maxsize=4)(self._merge)

    @cached_property
    def bounds_only(self) -> Reduction:
        """Without merging rows."""
        return Reduction(self, np.arange(self.m + self.k))

    @cached_property
    def every_row(self) -> Reduction:
        """For smoothing, where even a redundant row has a barrier that moves the solution."""
        return Reduction(self, np.arange(self.m + self.k), shortest=0)

    def reduction(self, read: Callable[[int], list[np.ndarray]]) -> Reduction:
        """`read(count)` gives the values (members, any) of A and G, for at most `count` members."""
        alike = self._alike
        if alike is None:
            return self.bounds_only
        # Proportional rows have equal fingerprints. Most calls end with the first member's.
        prints = np.sort(alike.fingerprints(alike.normalised(read(1))))
        if not (prints[1:] == prints[:-1]).any():
            return self.bounds_only
        return self._merged(alike.leaders(alike.normalised(read(1 << 62))).tobytes())

    def _merge(self, key: bytes) -> Reduction:
        assert self._alike is not None
        leaders = np.arange(self.m + self.k)
        leaders[self._alike.rows] = self._alike.rows[np.frombuffer(key, np.int64)]
        return Reduction(self, leaders)

    @cached_property
    def _alike(self) -> "_AlikeRows | None":
        """The rows that share their pattern with another."""
        weights = np.random.default_rng(0).integers(1 << 62, size=self.n, dtype=np.uint64)
        sums = np.concatenate([np.zeros(1, np.uint64), np.cumsum(weights[self.C.columns])])
        _, family, counts = np.unique(
            np.diff(sums[self.starts]), return_inverse=True, return_counts=True
        )
        chosen = (counts[family] > 1) & (self.lengths > 1)
        return _AlikeRows(self, chosen) if chosen.any() else None


class _AlikeRows:
    def __init__(self, structure: Structure, chosen: np.ndarray) -> None:
        own = chosen[structure.C.rows]
        rows, self._columns, places = (part[own] for part in structure.C)
        self.rows, self._lengths = np.flatnonzero(chosen), structure.lengths[chosen]
        self._places = [places[rows < structure.m], places[rows >= structure.m]]
        self._starts = np.cumsum(self._lengths) - self._lengths
        self._weights = np.random.default_rng(0).uniform(1, 2, structure.n)[self._columns]

    def normalised(self, values: list[np.ndarray]) -> np.ndarray:
        """(members, entries): each row over its first entry. With a zero there it matches none."""
        parts = [v.take(at, 1) for v, at in zip(values, self._places, strict=True) if len(at)]
        count = max(map(len, parts))
        if len(parts) > 1:
            parts = [np.hstack([np.broadcast_to(part, (count, part.shape[1])) for part in parts])]
        firsts = parts[0].take(self._starts, 1).astype(np.float64, copy=False)
        with np.errstate(all="ignore"):
            return parts[0] / firsts.repeat(self._lengths, 1)

    def fingerprints(self, normalised: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.add.reduceat(normalised[0] * self._weights, self._starts)

    def leaders(self, normalised: np.ndarray) -> np.ndarray:
        """For each row, the first that equals it in every member."""
        prints, own = self.fingerprints(normalised), np.arange(len(self.rows))
        order = prints.argsort(kind="stable")
        leaders = order[np.minimum(prints[order].searchsorted(prints), len(own) - 1)]
        leaders = np.where(
            (leaders < own) & (self._lengths[leaders] == self._lengths), leaders, own
        )
        twins = np.arange(len(self._columns))
        twins += (self._starts[leaders] - self._starts).repeat(self._lengths)
        same = (normalised.take(twins, 1) == normalised).all(0)
        same &= self._columns[twins] == self._columns
        return np.where(np.logical_and.reduceat(same, self._starts), leaders, own)
