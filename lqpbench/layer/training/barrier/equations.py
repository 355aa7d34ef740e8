"""The barrier problem's equations.

The inequalities are stacked as Cz <= d with C = [G; I; -I], leaving out absent blocks. The
equalities are Ez = e with E = [I; A], where the identity counts only for variables with lb == ub.
With a slack s and a multiplier w for each inequality, the minimiser has

    Qz + p + E'y + C'w = 0,    Ez = e,    Cz + s = d,    s * w = kappa.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from lqpbench.layer.training.members import side_by_side
from lqpbench.layer.training.tight import full_bounds
from lqpbench.qp.matrices import multiply
from lqpbench.qp.problem import QP


class Point(NamedTuple):
    """z (..., n), y (..., n + m) and w (..., rows of C), or changes of them, in float64."""

    z: Tensor
    y: Tensor
    w: Tensor


def stack(qp: QP, of_rows: Any, of_upper: Any, of_lower: Any) -> Tensor:
    """One entry for each row of C."""
    pairs = ((of_rows, qp.G), (of_upper, qp.ub), (of_lower, qp.lb))
    parts = [part for part, block in pairs if block is not None]
    if len({part.shape[:-1] for part in parts}) > 1:
        return side_by_side(*parts)
    return parts[0] if len(parts) == 1 else torch.cat(parts, dim=-1)


def unstack(qp: QP, stacked: Tensor) -> tuple[Tensor, Any, Any]:
    """The entries for G, ub and lb; 0 for an absent bound."""
    sizes = [qp.k, 0 if qp.ub is None else qp.n, 0 if qp.lb is None else qp.n]
    rows, upper, lower = stacked.split_with_sizes(sizes, dim=-1)
    return rows, 0 if qp.ub is None else upper, 0 if qp.lb is None else lower


def fixed_variables(qp: QP) -> Tensor:
    lb, ub = full_bounds(qp)
    return lb >= ub


def limits(qp: QP) -> Tensor:
    """d. It is infinite where there is no barrier, which includes the fixed variables."""
    lb, ub = full_bounds(qp)
    if qp.lb is None or qp.ub is None:
        return stack(qp, qp.h, ub, -lb)
    return stack(qp, qp.h, *(torch.where(lb >= ub, torch.inf, bound) for bound in (ub, -lb)))


def inequalities_at(qp: QP, z: Tensor) -> Tensor:
    """Cz."""
    return stack(qp, None if qp.G is None else multiply(qp.G, z), z, None if qp.lb is None else -z)


def equalities_at(qp: QP, z: Tensor) -> Tensor:
    """Ez, with a row for every variable."""
    return z if qp.A is None else torch.cat([z, multiply(qp.A, z)], dim=-1)


def as_duals(qp: QP, y: Tensor, w: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The multipliers of the box, of A and of G."""
    (box, of_equalities), (rows, upper, lower) = y.split([qp.n, qp.m], dim=-1), unstack(qp, w)
    if qp.ub is not None:
        box = box + upper
    return box if qp.lb is None else box - lower, of_equalities, rows


def stationarity(qp: QP, ridge: float, z: Tensor, duals: tuple[Tensor, ...]) -> Tensor:
    """Qz + E'y + C'w, for `duals` from `as_duals`."""
    total = torch.lerp(multiply(qp.Q, z), multiply(qp.Q, z, transpose=True), 0.5)
    return (total + ridge * z if ridge else total) + forces(qp, duals)


def forces(qp: QP, duals: tuple[Tensor, ...]) -> Tensor:
    """E'y + C'w."""
    total = duals[0]
    for matrix, dual in zip((qp.A, qp.G), duals[1:], strict=True):
        if matrix is not None:
            total = total + multiply(matrix, dual, transpose=True)
    return total
