"""Solving one member to rounding error, with the proof that it is solved."""

from collections.abc import Iterator
from dataclasses import replace
from time import process_time
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from lqpbench.verify.oracles.guesses import HUGE, first_guesses, in_units, interior_point, origin
from lqpbench.verify.oracles.kkt import KKTSystem
from lqpbench.verify.oracles.member import Mask, Member, Point, entries, largest, maxima, scaled
from lqpbench.verify.oracles.residuals import Residuals, objective_gap, residuals

CERTIFIED = 1e-9
# Typed decimals, and float32 sums, leave constraints in conflict by up to this share.
_CONFLICT = 2e-7
_LOOSENINGS = (0.3, 0.6, 0.99)
# The optimal value is then known a hundred times better than any judge asks.
_GAP = 1e-8
_EXACT = 1e-12
_CORRECTIONS = 25
_MOST_SETBACKS = 4
# After this many seconds of CPU on one member, no other guess is tried.
_PATIENCE = 60.0
# Where a guess takes this many, the factors fill in, and polishing would take minutes.
_DEAR = 3.0
# Published problems have Q rounded to six digits, which leaves eigenvalues this far below zero.
_NEGATIVE_CURVATURE = 1e-5
_NOISE = 1e-15


class Answer(NamedTuple):
    """A point, the constraints that it was solved on, their system, and its KKT residuals."""

    point: Point
    active: Mask
    system: KKTSystem | None
    residuals: Residuals

    @property
    def is_exact(self) -> bool:
        return self.residuals.worst <= CERTIFIED

    @property
    def is_solution(self) -> bool:
        """Whether it is exact, or would be with limits moved by no more than their rounding."""
        return self.residuals.dual <= CERTIFIED and self.residuals.primal <= _CONFLICT


def solve_member(member: Member) -> Answer | None:
    """Polish each guess in turn until one is exact. None if no solution was found.

    On a very degenerate problem, it may be only the optimal value that is known to be right.
    """
    if not _is_well_posed(member):
        return None
    best, nearly = _unpolished(member, origin(member)), None

    deadline = (start := process_time()) + _PATIENCE

    def guesses() -> Iterator[Point | None]:
        yield from first_guesses(member)
        yield in_units(member, interior_point, best.residuals.scales.variables)
        for share in _LOOSENINGS:
            if best.is_solution or nearly:
                return
            loose = _loosened(member, share * _CONFLICT)
            guess = in_units(loose, interior_point, best.residuals.scales.variables)
            yield guess and polish(loose, guess).point

    with np.errstate(all="ignore"):
        for guess in filter(None, guesses()):
            if not all(np.isfinite(part).all() for part in guess):
                continue
            answer = _unpolished(member, guess)
            is_dear = len(member.p) > HUGE and process_time() > start + _DEAR
            if not (is_dear and _has_optimal_value(member, answer)):
                answer = polish(member, guess, deadline)
            best = min(answer, best, key=_rank)
            if _has_optimal_value(member, answer):
                nearly = nearly or answer
            enough = (nearly or best.is_solution) and len(member.p) > HUGE
            if best.residuals.worst <= 100 * _EXACT or enough or process_time() > deadline:
                break
    return best if best.is_solution else nearly


def _has_optimal_value(member: Member, answer: Answer) -> bool:
    found = answer.residuals
    return found.primal <= _GAP and objective_gap(member, answer.point, found) <= _GAP


def polish(member: Member, guess: Point, deadline: float = np.inf) -> Answer:
    """Solve on the guess's active set, and move the constraints that then prove wrong."""
    start = best = _unpolished(member, guess)
    active, sizes = start.active, start.residuals.scales.variables
    tried: set[bytes] = set()
    setbacks, last = 0, np.inf
    while active.tobytes() not in tried and len(tried) < _CORRECTIONS and process_time() < deadline:
        tried.add(active.tobytes())
        system = KKTSystem(member, active, sizes)
        point = system.solve(-member.p, member.limits, near=guess)
        found = residuals(member, point)
        answer = Answer(point, active, system, found)
        best = answer if found.worst <= _EXACT else min(answer, best, key=_rank)
        broken, pulling = found.slack < -_EXACT, found.pressure < -_EXACT
        wrong = int(np.where(active, pulling & ~member.is_equality, broken).sum())
        setbacks, last = setbacks + (wrong >= last), wrong
        # A singular system leans on the guess, so the origin is no use to it.
        lost = system.singular and not guess.z.any()
        if found.worst <= _EXACT or found.worst == np.inf or lost or setbacks > _MOST_SETBACKS:
            break
        active = member.is_equality | np.where(active, ~pulling, broken)
    return best


def _rank(answer: Answer) -> tuple[bool, bool, float]:
    """A polished solution comes before a guess, which is not exact along a weak constraint."""
    polished = answer.is_exact and answer.system is not None
    return not polished, not answer.is_solution, answer.residuals.worst


def _unpolished(member: Member, guess: Point) -> Answer:
    found = residuals(member, guess)
    active = member.is_equality | (found.pressure > np.maximum(found.slack, 0))
    return Answer(guess, active, None, found)


def _loosened(member: Member, share: float) -> Member:
    """With room between constraints that rounding has left in conflict."""
    h, lb, ub = (limit + share * np.abs(limit) for limit in (member.h, -member.lb, member.ub))
    return replace(member, h=h, lb=-lb, ub=ub)


def _is_well_posed(member: Member) -> bool:
    """Whether the data are numbers, no limit is impossible, and a KKT point is a minimum."""
    if not all(np.isfinite(largest(x)) for x in (member.Q, member.p, member.C.values, member.b)):
        return False
    return bool((member.limits > -np.inf).all()) and _is_convex(member)


def _is_convex(member: Member) -> bool:
    """At unit diagonal, so that no large entry hides a saddle. Rows of rounding are left out."""
    Q, diagonal = member.Q, member.Q.diagonal()
    listed = entries(Q)
    sizes = maxima(listed.rows, np.abs(listed.values), len(diagonal))
    curved = sizes > _NOISE * sizes.max()
    if (diagonal[curved] <= 0).any():
        return False
    if np.array_equal(listed.rows, listed.columns):
        return True
    factors = np.where(curved, diagonal, np.inf) ** -0.5
    unit = scaled(Q, factors, factors)
    shift = np.full(len(diagonal), _NEGATIVE_CURVATURE * np.sqrt((unit * unit).sum(0).max()))
    if not member.is_sparse:
        return lapack.dpotrf(unit + np.diag(shift))[1] == 0
    try:
        shifted = (unit + sparse.diags_array(shift)).tocsc()
        factor = splu(shifted, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    except RuntimeError:
        return False
    return bool((factor.U.diagonal() > 0).all())
