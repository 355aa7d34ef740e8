"""Removing the variables that cvxpy adds: it writes |Mx + c|^2 as |t|^2, with t = Mx + c."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lqpbench.compat.models.terms import CONSTANT, Model, Output, Terms, distinct, product, stack

# A definition with more terms than this would fill in Q if it were substituted.
_LONGEST_SUBSTITUTED = 4
# M'M is formed if it, and M made dense, have at most this many entries for each one of M.
_MOST_FILL = 4


class Square(NamedTuple):
    """The objective's part 0.5 t'diag(weights)t + slopes't, for t = matrix z[columns] + offsets.

    The three vectors are terms in one column.
    """

    height: int
    columns: np.ndarray
    matrix: Terms
    offsets: Terms
    weights: Terms
    slopes: Terms


def substitute_short(model: Model) -> Model:
    """Substitute the short definitions that leave the data affine in the parameters."""
    n, H = model.n, model.objective
    definitions, rows = _definitions(model)
    varies = definitions.slots != CONSTANT
    in_z = definitions.columns < n
    blocked = _count(definitions.rows[in_z], n) > _LONGEST_SUBSTITUTED
    blocked[definitions.rows[varies & in_z]] = True
    varies_in_H = _count(H.rows[H.slots != CONSTANT], n + 1) > 0
    blocked[definitions.rows[varies & varies_in_H[definitions.rows]]] = True
    chosen = (rows >= 0) & ~blocked
    if not chosen.any():
        return model
    kept = np.flatnonzero(np.r_[~chosen, True])
    identity = Terms(kept, kept, np.full(len(kept), CONSTANT), np.ones(len(kept)))
    change = stack(identity, definitions.where(chosen[definitions.rows]))
    # The objective's constant is of no use, and is the only entry that need not be affine.
    H = product(change.where(change.columns < n).transposed(), product(H, change))
    H = stack(H, H.where(H.columns == n).transposed()).merged()
    return _without(replace(model, objective=H), chosen, rows[chosen])[0]


def split_squares(model: Model) -> tuple[Model, list[Square]]:
    """Take out the sums of squares whose matrix is dense enough to be multiplied out in a call."""
    n, H = model.n, model.objective
    definitions, rows = _definitions(model)
    is_coupled = _count(H.rows[(H.rows != H.columns) & (H.columns < n)], n + 1)[:n] > 0
    on_diagonal, in_p = H.where(H.rows == H.columns), H.where(H.columns == n)
    eligible = (rows >= 0) & ~is_coupled & (_count(on_diagonal.rows, n) > 0)
    chosen, squares = np.zeros(n, dtype=bool), []
    for owner in np.unique(model.owners[eligible]):
        members = np.flatnonzero(eligible & (model.owners == owner))
        own = _rows_of(definitions, members)
        matrix = own.where(own.columns < n)
        columns, renumbered = np.unique(matrix.columns, return_inverse=True)
        entries = len(distinct(matrix.rows * n + matrix.columns))
        if len(columns) * max(len(columns), len(members)) <= _MOST_FILL * entries:
            vectors = (
                own.where(own.columns == n),
                *(_rows_of(x, members) for x in (on_diagonal, in_p)),
            )
            squares.append(
                Square(len(members), columns, matrix._replace(columns=renumbered), *vectors)
            )
            chosen[members] = True
    if not squares:
        return model, []
    model, new_columns = _without(model, chosen, rows[chosen])
    return model, [square._replace(columns=new_columns[square.columns]) for square in squares]


def split_bounds(model: Model) -> tuple[Model, Terms, Terms]:
    """Take out the rows that bound one variable. Return lb and ub as terms in one column."""
    n, C = model.n, model.constraints
    in_z = C.where(C.columns < n)
    is_bound = ~model.is_equality & ~model.is_returned(duals=True)
    is_bound &= _count(in_z.rows, len(is_bound)) == 1
    pivots = in_z.where(is_bound[in_z.rows] & (in_z.slots == CONSTANT))
    # A second bound on the same side stays a row.
    pivots = pivots.where(np.unique(2 * pivots.columns + (pivots.values > 0), return_index=True)[1])
    sides = []
    for sign in (-1, 1):
        side = pivots.where(pivots.values * sign > 0)
        limits = product(
            side.transposed()._replace(values=-1 / side.values), C.where(C.columns == n)
        )
        free = np.setdiff1d(np.arange(n), side.columns)
        infinite = Terms(
            free, free, np.full(len(free), CONSTANT), np.full(len(free), sign * np.inf)
        )
        sides.append(stack(limits, infinite))
    return _without(model, np.zeros(n, dtype=bool), pivots.rows)[0], sides[0], sides[1]


def _definitions(model: Model) -> tuple[Terms, np.ndarray]:
    """Find the variables that one equality defines, and that no other row or output needs.

    Returns D, with z[j] = D[j] (z, 1) for each such j, and each variable's row, or -1.
    """
    n, C = model.n, model.constraints
    usable = model.is_equality & ~model.is_returned(duals=True)
    usable &= _count(C.rows[C.columns < n], len(usable)) > 1
    is_alone = np.r_[(_count(C.columns, n + 1)[:n] == 1) & ~model.is_returned(duals=False), False]
    is_pivot = usable[C.rows] & is_alone[C.columns] & (C.slots == CONSTANT) & (abs(C.values) == 1)
    # One for each row. cvxpy's own variables are in the objective, and so come first.
    places = np.flatnonzero(is_pivot)
    places = places[np.unique(C.rows[places], return_index=True)[1]]
    pivots, rest = C.where(places), np.ones(len(C.rows), dtype=bool)
    rest[places] = False
    rows = np.full(n, -1)
    rows[pivots.columns] = pivots.rows
    return product(pivots.transposed().scaled(-1), C.where(rest)), rows


def _without(model: Model, columns: np.ndarray, rows: np.ndarray) -> tuple[Model, np.ndarray]:
    """Drop the marked columns and the listed rows. Also return each column's new number."""
    kept_rows = np.ones(len(model.is_equality), dtype=bool)
    kept_rows[rows] = False
    kept_columns = np.r_[~columns, True]
    new_rows, new_columns = kept_rows.cumsum() - 1, kept_columns.cumsum() - 1
    H, C = model.objective, model.constraints
    H, C = H.where(kept_columns[H.rows] & kept_columns[H.columns]), C.where(kept_rows[C.rows])
    outputs = [
        Output(np.r_[new_rows if is_dual else new_columns, -1][places], is_dual)
        for places, is_dual in model.outputs
    ]
    smaller = Model(
        H._replace(rows=new_columns[H.rows], columns=new_columns[H.columns]),
        C._replace(rows=new_rows[C.rows], columns=new_columns[C.columns]),
        model.is_equality[kept_rows],
        model.owners[~columns],
        outputs,
    )
    return smaller, new_columns


def _rows_of(terms: Terms, members: np.ndarray) -> Terms:
    """Those rows, numbered from 0. `members` is sorted."""
    own = terms.where(np.isin(terms.rows, members))
    return own._replace(rows=np.searchsorted(members, own.rows))


def _count(indices: np.ndarray, size: int) -> np.ndarray:
    return np.bincount(indices, minlength=size)
