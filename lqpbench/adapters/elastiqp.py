"""`elastiqp`: its torch layer, with a penalty just large enough that nothing is relaxed."""

from typing import Any

import torch
from elastiqp.torch import solve
from torch import Tensor

from lqpbench.adapters.blocks import Inequalities, complete
from lqpbench.adapters.failures import raise_if_failed
from lqpbench.adapters.protocol import Layer
from lqpbench.qp.problem import QP

# The library has no hard inequalities. A penalty must exceed every multiplier, and one far above
# them keeps the point at which it differentiates from converging.
_PENALTIES = (1e1, 1e3, 1e5, 1e7)
# It has no exact derivative, only that of a point with slack * multiplier = kappa.
_KAPPA = 1e-9
_DEFAULT_TOL = 1e-6
_RELAXED_BEYOND_TOL = 100


def build(example: QP, tol: float | None, method: str = "das") -> Layer:
    """The penalty that sufficed is kept for later calls, as a user would keep it."""
    inequalities, tol = Inequalities(complete(example)), tol or _DEFAULT_TOL
    settings = {"method": method, "eps_abs": tol, "target_kappa": _KAPPA}
    enough = _PENALTIES[0]

    def layer(**inputs: Any) -> Tensor:
        nonlocal enough
        qp = complete(QP(**inputs))
        G, h = inequalities.dense(qp)
        for penalty in _PENALTIES[_PENALTIES.index(enough) :]:
            result = solve(qp.Q, qp.p, G, h, penalty, A=qp.A, b=qp.b, **settings)
            relaxed = (result.t > _RELAXED_BEYOND_TOL * tol).any(-1)
            # A multiplier near the penalty would bend the gradient.
            if result.converged.all() and (result.z < penalty / 2).all():
                enough = penalty
                break
        flags = (torch.atleast_1d(each).tolist() for each in (result.converged, relaxed))
        statuses = [
            "infeasible" if loose else "solved" if done else "no convergence"
            for done, loose in zip(*flags, strict=True)
        ]
        raise_if_failed("elastiqp", statuses, accepted=("solved",))
        return result.x.to(qp.p.dtype)

    return layer
