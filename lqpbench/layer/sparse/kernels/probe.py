"""Whether the system of a solved member's active set is singular."""

from lqpbench.layer.sparse import tuning
from lqpbench.layer.sparse.kernels.algebra import largest, multiply_quadratic
from lqpbench.layer.sparse.kernels.ldl import solve
from lqpbench.layer.sparse.workspace import Work
from lqpbench.native.lanes import Mask, root
from lqpbench.native.language import kernel


@kernel
def is_singular(w: Work) -> Mask:
    """Solve for an arbitrary right side, which flat directions and dependent rows answer hugely."""
    size, state, total = w.pattern.size, 1, 0.0
    for i in range(size):
        state = (state * 1664525 + 1013904223) & 0xFFFFFFFF
        draw = state / 2.0**32
        w.step[i] = (draw + 0.5 if draw > 0.5 else draw - 1.5) * root(w.lift[i])
    solve(w, w.step)
    for i in range(size):
        total += w.step[i] * w.step[i] * w.lift[i]
    return total > tuning.SINGULAR**2


@kernel
def leans_on_parallel_rows(w: Work) -> Mask:
    """Whether multipliers that dwarf the costs hold x. The adjoint's lift would hide such rows."""
    n = w.pattern.n
    costs = largest(w.p, n) + largest(w.curvature, n) * largest(w.trial, n)
    return largest(w.trial + n, w.pattern.size - n) > tuning.LEANING * costs


@kernel
def follows_rounding(w: Work) -> Mask:
    """Whether `is_singular`'s answer lies along curvature that a float32 Q's rounding could be."""
    curved, diagonal = 0.0, 0.0
    multiply_quadratic(w, w.step, w.product)
    for j in range(w.pattern.n):
        curved += w.step[j] * w.product[j]
        diagonal += w.step[j] * w.step[j] * w.curvature[j]
    return curved < tuning.FLAT_SINGLE * diagonal
