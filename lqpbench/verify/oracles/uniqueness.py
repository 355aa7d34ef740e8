"""Which parts of a solution the data determine: z, and the gradient of each input."""

from typing import NamedTuple

import numpy as np

from lqpbench.qp.problem import QP
from lqpbench.verify.oracles.certify import CERTIFIED, Answer, polish
from lqpbench.verify.oracles.guesses import in_units, interior_point
from lqpbench.verify.oracles.kkt import KKTSystem, probe
from lqpbench.verify.oracles.member import Mask, Member, Point, largest

# z counts as undetermined if it moves this many times more than p does, or than the limits do.
_FLAT, _PARALLEL = 1e11, 1e7
# What is left of a random vector outside the null space, after refinement, is below this.
_LEFT_OVER = 1e-7
_INPUTS_OF = {"b": ("A", "b"), "h": ("G", "h"), "lb": ("lb",), "ub": ("ub",)}


class Determined(NamedTuple):
    """What can be held against a layer.

    Attributes:
        answer: a solution with as many positive multipliers as were found.
        firm: the equalities, and the inequalities that have a positive multiplier.
        gradients: the inputs in which z has a derivative.
        margin: the least relative multiplier of a firm inequality, or slack of an idle one.
        condition: the relative change of z for one of p or the limits; infinite if z is not unique.
    """

    answer: Answer
    firm: Mask
    gradients: frozenset[str]
    margin: float
    condition: float


def determine(member: Member, answer: Answer) -> Determined:
    with np.errstate(all="ignore"):
        found = _determine(member, answer)
        # An active-set solver leaves multipliers at zero that dependent rows could share.
        if answer.is_exact and "p" not in found.gradients and _weak(member, answer).any():
            guess = in_units(member, interior_point, answer.residuals.scales.variables)
            if guess and (other := polish(member, guess)).is_exact and other.system:
                again = _determine(member, other)
                if again.gradients or again.condition < np.inf == found.condition:
                    return again
    return found


def _firm(member: Member, answer: Answer) -> Mask:
    return member.is_equality | (answer.active & (answer.residuals.pressure > CERTIFIED))


def _weak(member: Member, answer: Answer) -> Mask:
    """The inequalities that hold with equality, but bear no force."""
    return ~_firm(member, answer) & (answer.residuals.slack <= CERTIFIED)


def _determine(member: Member, answer: Answer) -> Determined:
    firm, weak = _firm(member, answer), _weak(member, answer)
    sizes, system = answer.residuals.scales.variables, answer.system
    undetermined = Determined(answer._replace(system=None), firm, frozenset(), 0.0, np.inf)
    if system is None or not answer.is_exact:
        return undetermined
    if (firm != answer.active).any():
        system = KKTSystem(member, firm, sizes)
    zero, row_sizes = np.zeros(len(firm)), member.largest_terms(sizes)
    pushed = system.solve(probe(len(sizes)) * system.weight / sizes, zero).z
    by_force, by_limits = largest(pushed / sizes), 0.0
    if not system.singular:
        by_limits = largest(system.solve(0 * sizes, probe(len(firm)) * row_sizes).z / sizes)
    elif largest(_null_vector(member, system, answer).z) > _LEFT_OVER:
        return undetermined
    if not (
        by_force < min(_FLAT, 0.5 / member.eps) and by_limits < min(_PARALLEL, 0.1 / member.eps)
    ):
        return undetermined
    condition = max(by_force, by_limits, 1.0)
    # A weak constraint is a kink, unless the firm ones already hold it.
    if (np.abs(member.apply(pushed)) > CERTIFIED * condition * row_sizes)[weak].any():
        return undetermined._replace(condition=condition)
    gradients = set(QP._fields)
    if weak.any():
        system = KKTSystem(member, firm | weak, sizes)
    if system.singular:
        dependent = weak | (np.abs(_null_vector(member, system, answer).y) > _LEFT_OVER)
        for block, rows in member.blocks(dependent).items():
            gradients -= set(_INPUTS_OF[block] if rows.any() else ())
    room = np.where(firm, answer.residuals.pressure, answer.residuals.slack)
    margin = room[~weak & ~member.is_equality].min(initial=np.inf)
    return Determined(undetermined.answer, firm, frozenset(gradients), margin, condition)


def _null_vector(member: Member, system: KKTSystem, answer: Answer) -> Point:
    """The part of a random point that a singular system does not see, in relative units."""
    sizes = answer.residuals.scales.variables
    terms = member.largest_terms(sizes)
    forces = system.weight / np.where(terms > 0, terms, 1.0)
    start = Point(probe(len(sizes)) * sizes, probe(len(forces)) * forces)
    z, y = system.solve(0 * sizes, 0 * forces, near=start)
    return Point(z / sizes, y / forces)
