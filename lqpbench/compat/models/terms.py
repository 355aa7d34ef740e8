"""Sparse matrices whose entries are affine in a model's parameters."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

CONSTANT = 0


class NotAQPError(Exception):
    """The message is what the model needs beyond a QP, such as "the exponential cone"."""


class Terms(NamedTuple):
    """Term t adds values[t] * theta[slots[t]] to the entry (rows[t], columns[t]).

    theta is 1, in the slot `CONSTANT`, and then every parameter's entries in turn.
    """

    rows: np.ndarray
    columns: np.ndarray
    slots: np.ndarray
    values: np.ndarray

    def where(self, chosen: np.ndarray) -> "Terms":
        if chosen.dtype == bool and chosen.all():
            return self
        return Terms(*(part[chosen] for part in self))

    def transposed(self) -> "Terms":
        return self._replace(rows=self.columns, columns=self.rows)

    def scaled(self, factor: float | np.ndarray) -> "Terms":
        return self._replace(values=self.values * factor)

    def merged(self) -> "Terms":
        """The same matrix, sorted by row, with no two terms alike and none that is zero."""
        terms = self.where(np.lexsort((self.slots, self.columns, self.rows)))
        is_new = np.ones(len(terms.rows), dtype=bool)
        is_new[1:] = np.any([part[1:] != part[:-1] for part in terms[:3]], axis=0)
        if is_new.all():
            return terms.where(terms.values != 0)
        sums = np.bincount(is_new.cumsum() - 1, terms.values)
        return terms.where(is_new)._replace(values=sums).where(sums != 0)


def stack(*parts: Terms) -> Terms:
    return Terms(*map(np.concatenate, zip(*parts, strict=True)))


def distinct(places: np.ndarray) -> np.ndarray:
    """`np.unique`, by sorting: its hash table is ten times slower when most differ."""
    ordered = np.sort(places)
    return ordered[np.diff(ordered, prepend=-1) > 0]


def matches(keys: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every pair of positions (i, j) with keys[i] == others[j]."""
    order = np.argsort(others, kind="stable")
    starts, stops = (np.searchsorted(others[order], keys, side) for side in ("left", "right"))
    counts = stops - starts
    first = np.repeat(np.arange(len(keys)), counts)
    return first, order[np.arange(len(first)) + (stops - counts.cumsum())[first]]


def product(left: Terms, right: Terms) -> Terms:
    """The matrix product. Of two terms that meet, one must be constant."""
    i, j = matches(left.columns, right.rows)
    slots = left.slots[i] + right.slots[j]
    return Terms(left.rows[i], right.columns[j], slots, left.values[i] * right.values[j])


class Output(NamedTuple):
    """The column of each entry of a variable, or the row of each entry of a dual; -1 for a zero."""

    places: np.ndarray
    is_dual: bool


@dataclass(frozen=True, eq=False)
class Model:
    """Minimize 0.5 v'Hv for v = (z, 1), where each row of Cv is zero or at most zero.

    Attributes:
        objective: H, which is symmetric.
        constraints: C.
        is_equality: for each row of C.
        owners: for each entry of z, a number for the cvxpy variable that it belongs to.
        outputs: what the layer returns.
    """

    objective: Terms
    constraints: Terms
    is_equality: np.ndarray
    owners: np.ndarray
    outputs: list[Output]

    @property
    def n(self) -> int:
        return len(self.owners)

    def is_returned(self, *, duals: bool) -> np.ndarray:
        """For each row of C, or for each entry of z."""
        returned = np.zeros(len(self.is_equality) if duals else self.n, dtype=bool)
        for places, is_dual in self.outputs:
            if is_dual == duals:
                returned[places[places >= 0]] = True
        return returned
