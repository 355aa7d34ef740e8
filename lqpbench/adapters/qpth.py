"""`qpth`: OptNet's batched interior-point method, with bounds as rows of G."""

from typing import Any

from qpth.qp import QPFunction
from torch import Tensor

from lqpbench.adapters.blocks import Inequalities, complete, join
from lqpbench.adapters.protocol import Layer
from lqpbench.qp.problem import QP


def build(example: QP, tol: float | None) -> Layer:
    inequalities = Inequalities(complete(example))
    accuracy = {} if tol is None else {"eps": tol}
    solve = QPFunction(verbose=-1, check_Q_spd=False, **accuracy)

    def layer(**inputs: Any) -> Tensor:
        qp = complete(QP(**inputs))
        G, h = inequalities.dense(qp)
        if not len(inequalities):  # qpth needs an inequality, so it gets 0 <= 1
            G, h = join([G, G.new_zeros(1, qp.n)], rank=2), join([h, h.new_ones(1)])
        return solve(qp.Q, qp.p, G, h, qp.A, qp.b).reshape(*qp.batch, qp.n)

    return layer
