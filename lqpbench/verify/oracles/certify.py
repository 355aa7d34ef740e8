"""Solving one member to rounding error, with the proof that it is solved."""

from typing import NamedTuple

import numpy as np

from lqpbench.verify.oracles.guesses import guesses, origin
from lqpbench.verify.oracles.kkt import ActiveSet, KKTSystem
from lqpbench.verify.oracles.member import Member, Point, largest
from lqpbench.verify.oracles.residuals import multipliers, point_residual, slacks

CERTIFIED = 1e-9
_ROUNDING = 1e-13
_CORRECTIONS = 25
# Published problems have Q rounded to six digits, which leaves eigenvalues this far below zero.
_NEGATIVE_CURVATURE = 1e-5


class Answer(NamedTuple):
    """The best point found, its active set, its KKT residual, and that set's condition number."""

    point: Point
    active: ActiveSet
    residual: float
    condition: float


def solve_member(member: Member) -> Answer:
    """Polish each guess in turn until one is exact. The residual is infinite if none is near."""
    nothing = np.zeros(len(member.h) + 2 * len(member.p), dtype=bool)
    best = Answer(origin(member), nothing, np.inf, np.inf)
    if not _is_well_posed(member):
        return best
    for guess in guesses(member):
        best = min(best, _polish(member, guess), key=lambda answer: answer.residual)
        if best.residual <= 100 * _ROUNDING:
            break
    return best


def margin(member: Member, answer: Answer) -> float:
    """The least relative multiplier of an active constraint, or slack of an inactive one."""
    pressure, room = multipliers(member, answer.point), slacks(member, answer.point.z)
    return max(float(np.where(answer.active, pressure, room).min()), 0.0)


def _polish(member: Member, guess: Point) -> Answer:
    """Solve on the guess's active set, and move the constraints that then prove wrong."""
    active = multipliers(member, guess) > np.maximum(slacks(member, guess.z), 0)
    best = Answer(guess, active, np.inf, np.inf)
    tried: set[bytes] = set()
    while active.tobytes() not in tried and len(tried) < _CORRECTIONS:
        tried.add(active.tobytes())
        system = KKTSystem(member, active)
        point = system.solution(near=guess)
        if improved := (residual := point_residual(member, point)) < best.residual:
            best = Answer(point, active, residual, system.condition)
        # A singular system is slow to solve, and leans on the guess, so the origin is no use to it.
        lost = np.isinf(system.condition) and not (improved and guess.z.any())
        if residual <= _ROUNDING or np.isinf(residual) or lost:
            break
        pressed, violated = multipliers(member, point) > 0, slacks(member, point.z) < -_ROUNDING
        active = (active & pressed) | violated
    if best.residual > CERTIFIED and (unpolished := point_residual(member, guess)) < best.residual:
        return Answer(guess, best.active, unpolished, np.inf)
    return best


def _is_well_posed(member: Member) -> bool:
    """Whether the data are numbers, no bound is impossible, and a KKT point is a minimum."""
    Q, p, G, h, A, b, lb, ub = member
    if not all(np.isfinite(array).all() for array in (Q, p, G, A, b)):
        return False
    if not ((lb <= ub) & (lb < np.inf) & (ub > -np.inf)).all() or not (h > -np.inf).all():
        return False
    try:
        np.linalg.cholesky(Q + np.eye(len(p)) * (_NEGATIVE_CURVATURE * largest(Q) or 1))
    except np.linalg.LinAlgError:
        eigenvalues = np.linalg.eigvalsh(Q)
        return bool(eigenvalues[0] >= -_NEGATIVE_CURVATURE * eigenvalues[-1])
    return True
