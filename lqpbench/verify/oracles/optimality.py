"""How far a feasible point is from optimal, which makes sense where z is not unique too."""

import numpy as np

from lqpbench.verify.oracles.certify import Answer
from lqpbench.verify.oracles.member import Array, Member, largest
from lqpbench.verify.oracles.residuals import slacks

# An optimal value that cancels to about zero is judged against this share of a term's size.
_FLOOR = 1e-6
# Only nearly parallel constraints let a feasible point be this far below the optimum.
_UNDERCUT = 1e-3
# In float32 the objective is judged more loosely, but a single entry is not.
_ENTRY_WEIGHT_FLOAT32 = 100.0


def suboptimality(member: Member, solution: Answer, z: Array) -> float:
    """The objective's relative excess or, if that is more, one variable's or constraint's own.

    A point is optimal if it has the solution's Qz, and leaves no room at a constraint that has a
    multiplier. Each is judged entry by entry, so that a large term elsewhere hides nothing.
    """
    best, found = solution.point.z, solution.residuals
    step, gradient = z - best, member.Q @ best + member.p
    moved, rounding = member.Q @ step, member.eps * np.abs(best)
    blur = abs(member.Q) @ rounding
    excess = step @ (gradient + moved / 2)
    excess -= np.clip(excess, -(noise := rounding @ (np.abs(gradient) + blur)), noise)
    sizes = found.scales.variables
    natural = largest(sizes * np.maximum(member.Q.diagonal() * sizes, np.abs(member.p)))
    terms = max(abs(best @ (member.Q @ best)) / 2, abs(best @ member.p))
    excess /= (terms if terms > _FLOOR**2 * natural else natural) or 1.0
    if excess < -_UNDERCUT:
        return 0.0
    if not solution.is_solution:
        return np.inf if np.isnan(excess) else max(float(excess), 0.0)
    # A force of zero is still allowed the error that its variable's own size allows.
    force = np.maximum(found.force, member.Q.diagonal() * sizes)
    room = slacks(member, z, found.scales, member.eps, best)
    loose = np.minimum(solution.point.y * member.largest_terms(1 / force), room)[len(member.b) :]
    entry = np.max((((np.abs(moved) - blur) / force).max(), loose.max(), 0.0))
    weight = _ENTRY_WEIGHT_FLOAT32 if member.eps > 1e-10 else 1.0
    worst = np.max((excess, weight * entry**2))
    return np.inf if np.isnan(worst) else float(worst)
