"""`elastiqp`: its torch layer, with a penalty so large that a feasible problem is not relaxed."""

from typing import Any

import torch
from elastiqp.torch import solve
from torch import Tensor

from lqpbench.adapters.blocks import Inequalities, complete
from lqpbench.adapters.failures import raise_if_failed
from lqpbench.adapters.protocol import Layer
from lqpbench.qp.problem import QP

# Above every multiplier of the suites' problems. The library has no hard inequalities.
_PENALTY = 1e5
# It has no exact derivative, only that of a point with slack * multiplier = kappa.
_KAPPA = 1e-9
_DEFAULT_TOL = 1e-6
_RELAXED_BEYOND_TOL = 100


def build(example: QP, tol: float | None, method: str = "das") -> Layer:
    inequalities, tol = Inequalities(complete(example)), tol or _DEFAULT_TOL
    settings = {"method": method, "eps_abs": tol, "target_kappa": _KAPPA}

    def layer(**inputs: Any) -> Tensor:
        qp = complete(QP(**inputs))
        G, h = inequalities.dense(qp)
        result = solve(qp.Q, qp.p, G, h, _PENALTY, A=qp.A, b=qp.b, **settings)
        relaxed = (result.t > _RELAXED_BEYOND_TOL * tol).any(-1)
        if not result.converged.all() or relaxed.any():
            flags = (torch.atleast_1d(each).tolist() for each in (result.converged, relaxed))
            statuses = [
                "infeasible" if loose else "solved" if done else "no convergence"
                for done, loose in zip(*flags, strict=True)
            ]
            raise_if_failed("elastiqp", statuses, accepted=("solved",))
        return result.x.to(qp.p.dtype)

    return layer
