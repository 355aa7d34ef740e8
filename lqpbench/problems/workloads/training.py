"""Training through a QP, to get the calls that a layer meets late in a run.

The layer here is DAQP and a few lines of torch, so the calls do not depend on a layer under test.
"""

from collections.abc import Callable, Sequence

import daqp
import numpy as np
import torch
from torch import Tensor

_DAQP_EQUALITY = 5
_DAQP_INFINITY = 1e30
# Lets active rows be dependent.
_REGULARISATION = 1e-10


def train(
    parameters: Sequence[Tensor], loss: Callable[[], Tensor], steps: int, rate: float
) -> None:
    """Change the parameters in place by Adam. `loss` draws a new batch on each call."""
    optimiser = torch.optim.Adam([each.requires_grad_() for each in parameters], lr=rate)
    with torch.enable_grad():
        for _ in range(steps):
            optimiser.zero_grad()
            loss().backward()
            optimiser.step()
    for each in parameters:
        each.requires_grad_(False)


def solve(ridge: float, p: Tensor, rows: Tensor, limits: Tensor, equalities: int = 0) -> Tensor:
    """Minimise ridge |z|^2 / 2 + p'z for each row of p, subject to rows z <= limits.

    The first `equalities` rows hold with equality. The result is differentiable.
    """
    active = _active_rows(ridge, p.detach(), rows.detach(), limits.detach(), equalities)
    gram = (rows @ rows.T) * active[:, :, None] * active[:, None, :]
    factor = torch.linalg.cholesky(gram + torch.diag_embed(1 - active + _REGULARISATION))
    excess = active * (-p @ rows.T - ridge * limits)
    multipliers = torch.cholesky_solve(excess[..., None], factor)[..., 0]
    return -(p + multipliers @ rows) / ridge


def _active_rows(ridge: float, p: Tensor, rows: Tensor, limits: Tensor, equalities: int) -> Tensor:
    """(batch, rows): 1 where a row holds with equality at the solution, and else 0."""
    is_equality = np.arange(len(rows)) < equalities
    upper, sense = limits.numpy(), (_DAQP_EQUALITY * is_equality).astype(np.intc)
    lower, Q = np.where(is_equality, upper, -_DAQP_INFINITY), ridge * np.eye(p.shape[-1])
    active = []
    for cost in p.numpy():
        _, _, flag, info = daqp.solve(Q, cost, rows.numpy(), upper, lower, sense.copy())
        if flag != 1:
            raise ArithmeticError(f"DAQP stopped with status {flag} in training; try another seed")
        active.append(is_equality | (np.array(info["lam"]) != 0))
    return torch.from_numpy(np.array(active, dtype=np.float64))
