"""`qpth`: OptNet's batched interior-point method, with bounds as rows of G."""

import warnings
from contextlib import redirect_stdout
from io import StringIO
from typing import Any

import torch
from qpth.qp import QPFunction
from torch import Tensor

from lqpbench.adapters.blocks import Inequalities, complete, join
from lqpbench.adapters.protocol import Layer
from lqpbench.qp.problem import QP

# With only rows 0 <= _TINY, qpth's starting point is the solution and has no residual.
_TINY = 1e-20


def build(example: QP, tol: float | None) -> Layer:
    inequalities = Inequalities(complete(example))
    accuracy = {} if tol is None else {"eps": tol}
    solve = QPFunction(check_Q_spd=False, **accuracy)

    def layer(**inputs: Any) -> Tensor:
        qp = complete(QP(**inputs))
        G, h = inequalities.dense(qp)
        if inequalities.partly_infinite:
            G, h = _without_zero_rows(G, h)
        if not len(inequalities):  # qpth needs an inequality, so it gets an empty one
            G, h = join([G, G.new_zeros(1, qp.n)], rank=2), join([h, h.new_full((1,), _TINY)])
        # Its only report is a printed warning, about an absolute residual. On large data the
        # answer may still be right, so that stays a warning.
        with redirect_stdout(StringIO()) as printed:
            z = solve(qp.Q, qp.p, G, h, qp.A, qp.b)
        if "qpth warning" in printed.getvalue():
            warnings.warn("qpth reports an inaccurate solution", RuntimeWarning, stacklevel=2)
        return z.reshape(*qp.batch, qp.n)

    return layer


def _without_zero_rows(G: Tensor, h: Tensor) -> tuple[Tensor, Tensor]:
    """qpth's step length divides by zero on a row 0 <= 1, so repeat a real row, loosened."""
    G = G.expand(*h.shape, -1)
    zero = (G == 0).all(-1) & (h > 0)
    real = (~zero).byte().argmax(-1, keepdim=True)
    row, limit = G.detach().take_along_dim(real[..., None], -2), h.detach().take_along_dim(real, -1)
    loosened = torch.where(zero.all(-1, keepdim=True), _TINY, limit + 1 + limit.abs())
    return torch.where(zero[..., None], row, G), torch.where(zero, loosened, h)
