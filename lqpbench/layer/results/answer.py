"""What goes into and comes out of an engine, beside the problem."""

from typing import NamedTuple

import torch
from torch import Tensor

from lqpbench.layer.results.record import HEADER
from lqpbench.qp.problem import QP


class Answer(NamedTuple):
    """A batch's results. A failed member has zero z and duals, and every variable pinned.

    Attributes:
        z: (..., n) in the inputs' dtype.
        duals: (..., n + m + k) in the inputs' dtype.
        record: (..., HEADER + 2(n + m + k)) float64.
        factors: (..., any) float64, the engine's own factors for the backward pass.
    """

    z: Tensor
    duals: Tensor
    record: Tensor
    factors: Tensor


class Shifted(Answer):
    """An answer under `on_failure="relax"`. In place of factors it has the shifts of b and h."""


class Start(NamedTuple):
    """A point to start from, shaped like `Answer.z` and `Answer.duals`.

    `polish` says that it is nearly optimal, so that identifying the active set can be skipped.
    """

    z: Tensor
    duals: Tensor
    polish: bool = False


def roles_and_scales(record: Tensor) -> tuple[Tensor, Tensor]:
    """Split off the roles and the scales. Row i of Kz is its scale times its scaled value."""
    roles, scales = record[..., HEADER:].chunk(2, dim=-1)
    return roles, scales


def empty_answer(qp: QP, batch: tuple[int, ...], factor_size: int) -> Answer:
    Q, n, empty = qp.Q, qp.n, qp.p.new_empty
    size = n + qp.m + qp.k
    return Answer(
        empty((*batch, n), dtype=Q.dtype),
        empty((*batch, size), dtype=Q.dtype),
        empty((*batch, HEADER + 2 * size), dtype=torch.float64),
        empty((*batch, factor_size), dtype=torch.float64),
    )
