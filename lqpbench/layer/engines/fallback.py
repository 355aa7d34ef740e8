"""PIQP for a member that an engine leaves open.

PIQP's word is not taken. Its point goes back through the engine, which finishes and certifies it
like any other, so the meaning of SOLVED and the gradients are the same.
"""

from dataclasses import replace
from types import ModuleType

import numpy as np
import piqp

from lqpbench.layer.batched.implicit import symmetric_part
from lqpbench.layer.results.answer import Answer, Start
from lqpbench.layer.results.record import METHOD
from lqpbench.qp.problem import QP
from lqpbench.qp.settings import DEFAULT_MAX_ITER, Settings
from lqpbench.qp.status import Method

_PIQP_TOL = 1e-10
_PIQP_INFINITY = 1e30


def fall_back(engine: ModuleType, member: QP, settings: Settings, keep: bool) -> Answer:
    polishing = replace(settings, max_iter=DEFAULT_MAX_ITER, check_convexity=False)
    start = _interior_point(member, settings.ridge)
    answer, solved = engine.solve(member, (), polishing, start, keep)
    if solved:
        answer.record[METHOD] = Method.FALLBACK
    return answer


def _interior_point(member: QP, ridge: float) -> Start | None:
    """PIQP's primal and dual point, or None if it believes that there is no solution."""
    data = member._replace(Q=symmetric_part(member.Q, ridge)).present()
    arrays = {name: np.asfortranarray(t.double().cpu().numpy()) for name, t in data.items()}
    # PIQP prints a warning for each row without a bound.
    bounded = arrays.get("h", np.empty(0)) < _PIQP_INFINITY
    solver = piqp.DenseSolver()
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = _PIQP_TOL
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = _PIQP_TOL
    solver.setup(
        P=arrays["Q"],
        c=arrays["p"],
        A=arrays.get("A"),
        b=arrays.get("b"),
        G=np.asfortranarray(arrays["G"][bounded]) if bounded.any() else None,
        h_u=arrays["h"][bounded] if bounded.any() else None,
        x_l=arrays.get("lb"),
        x_u=arrays.get("ub"),
    )
    if solver.solve() in (piqp.PIQP_PRIMAL_INFEASIBLE, piqp.PIQP_DUAL_INFEASIBLE):
        return None
    result, ineq_dual = solver.result, np.zeros(member.k)
    ineq_dual[bounded] = result.z_u
    duals = np.concatenate([result.z_bu - result.z_bl, result.y, ineq_dual])
    z, stacked = (member.Q.new_tensor(array).nan_to_num(0, 0, 0) for array in (result.x, duals))
    return Start(z, stacked, polish=True)
