"""The size of each variable and constraint, against which its own errors are measured.

Each size changes with the unit of its own variable or row, and with no other unit. A variable's is
its magnitude or, if that is more, how far it could move before it outweighed the objective's
largest term or the rest of one of its rows. So a variable at zero has a size too.
"""

from typing import NamedTuple

import numpy as np

from lqpbench.verify.oracles.member import Array, Mask, Member, maxima

# However large its terms, a constraint is at most this many times its limit in size...
_BEYOND_LIMIT = 20.0
# ...but a limit may be small by chance, so the terms of a true solution count for this share.
_TERMS_SHARE = 1e-3
# A number this small beside its kind is the rounding error of a zero.
_NOISE = 1e-14
# A limit this small beside its row is lost in the rounding of a solver.
_LOST = 1e-11
_MOST_HOPS = 8


class Scales(NamedTuple):
    """Positive sizes: `variables` (n) and `constraints`, in the order of `Member.limits`."""

    variables: Array
    constraints: Array


def scales_at(member: Member, z: Array, is_solution: bool = False) -> Scales:
    """The sizes around `z`. Unless it `is_solution`, a large z makes no limit matter less."""
    with np.errstate(all="ignore"):
        z, terms = np.abs(z), member.largest_terms(z)
        limits = np.where(np.isfinite(member.limits), np.abs(member.limits), 0.0)
        weighing = _from_objective(member, z)

        def sizes(limits: Array) -> Array:
            found = np.maximum(z, np.minimum(weighing, _from_limits(member, limits, terms)))
            return np.maximum(z, _from_neighbours(member, found, z, limits == 0))

        limits[limits < _NOISE * _least_natural(member, weighing)] = 0
        # Files hold 1e-16 for 0. Such a limit is tiny beside the others, and beside its own row.
        if (tiny := _is_tiny(member, limits)).any():
            own = np.maximum(terms, _least_natural(member, sizes(limits * ~tiny)))
            limits[tiny & ((limits < _LOST * own) | (own == 0))] = 0
        variables = sizes(limits)
        natural = member.largest_terms(variables)
        most = np.maximum(_BEYOND_LIMIT * limits, _TERMS_SHARE * is_solution * terms)
        constraints = np.maximum(np.where(limits > 0, np.minimum(natural, most), natural), limits)
    return Scales(variables, np.where(constraints > 0, constraints, 1.0))


def _from_objective(member: Member, z: Array) -> Array:
    """Where each variable's term would equal the objective's largest; infinite if nowhere."""
    curvature, cost = np.maximum(member.Q.diagonal(), 0), np.abs(member.p)
    weight = (z * np.maximum(curvature * z, cost)).max()
    # At z = 0, the fall of the objective without constraints stands in.
    falls = np.sort((cost * cost / curvature)[(curvature > 0) & (cost > 0)])
    if len(falls) and weight <= _NOISE * (typical := falls[(len(falls) - 1) // 2]) / 10:
        weight = typical
    sizes = np.minimum(np.sqrt(weight / curvature), weight / cost)
    return np.where(sizes > 0, sizes, np.inf)


def _is_tiny(member: Member, limits: Array) -> Mask:
    coefficients = member.largest_terms(np.ones(len(member.p)))
    reach = limits / np.where(coefficients > 0, coefficients, 1.0)
    return (limits > 0) & (reach < _NOISE * reach.max())


def _least_natural(member: Member, variables: Array) -> Array:
    """A low estimate of each row's size, in which no one variable of tiny weight is trusted."""
    rows, columns, values = member.C
    natural = np.abs(values) * np.where(variables < np.inf, variables, 0.0)[columns]
    least = np.full(len(member.limits), np.inf)
    np.minimum.at(least, rows, natural)
    return np.where(least < np.inf, least, 0.0)


def _from_limits(member: Member, limits: Array, terms: Array) -> Array:
    rows, columns, values = member.C
    bound, magnitudes = member.is_bound[rows], np.abs(values)
    room = np.where(limits > 0, np.maximum(limits, terms), np.inf)[rows] / magnitudes
    # A variable may range far beyond one bound, but not far beyond all of them.
    farthest = maxima(columns[bound], (limits[rows] / magnitudes)[bound], len(member.p))
    sizes = np.where(farthest > 0, _BEYOND_LIMIT * farthest, np.inf)
    np.minimum.at(sizes, columns[~bound], room[~bound])
    return sizes


def _from_neighbours(member: Member, sizes: Array, z: Array, no_limit: Mask) -> Array:
    """Rows with a limit of zero tie sizes together, as x <= 1e6 y makes y small."""
    tied = no_limit & ~member.is_bound & np.isfinite(member.limits)
    if not tied.any():
        return np.where(sizes < np.inf, sizes, np.where(z > 0, z, 1.0))
    C, kept = member.C, tied[member.C.rows]
    rows, columns, values = C.rows[kept], C.columns[kept], C.values[kept]

    def balancing(known: Array) -> Array:
        terms, found = np.abs(values) * known[columns], np.full(len(known), np.inf)
        first = maxima(rows, terms, len(tied))[rows]
        top = terms == first
        second = maxima(rows, terms * ~top, len(tied))[rows]
        others = np.where(top & (np.bincount(rows, top, len(tied))[rows] == 1), second, first)
        np.minimum.at(found, columns, np.where(others > 0, others / np.abs(values), np.inf))
        return found

    for _ in range(_MOST_HOPS):
        if not (unknown := sizes == np.inf).any():
            break
        sizes = np.where(unknown, np.maximum(z, balancing(np.where(unknown, 0.0, sizes))), sizes)
    sizes = np.where(sizes < np.inf, sizes, np.where(z > 0, z, 1.0))
    # Only once: along a chain that decays, as a controlled state does, sizes would vanish.
    return np.minimum(sizes, balancing(sizes))
