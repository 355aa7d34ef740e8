"""Derivatives of a solution in tensor operations, from either engine's record.

Torch can differentiate and vmap these again, which gives higher orders and `torch.func`.
"""

from collections.abc import Sequence
from math import prod

import torch
from torch import Tensor

from lqpbench.layer.batched import reduced
from lqpbench.layer.batched.algebra import largest, times
from lqpbench.layer.engines import tuning
from lqpbench.layer.gradients import Gradients, input_gradients, tangent_terms
from lqpbench.layer.results.answer import Answer, roles_and_scales
from lqpbench.layer.results.record import AUGMENTATION, INACTIVE, STATUS
from lqpbench.qp.problem import QP, flatten_batch
from lqpbench.qp.status import Status

_SOLVES = 3  # one, and two refinements


def stack_rows(flat: QP) -> Tensor:
    """(batch or 1, m + k, n) C = [A; G] in float64."""
    blocks = [block.double() for block in (flat.A, flat.G) if block is not None]
    if not blocks:
        return flat.Q.new_zeros(1, 0, flat.n, dtype=torch.float64)
    count = len(blocks[0]) if len(blocks[0]) != 1 else len(blocks[-1])
    return torch.cat([block.expand(count, -1, -1) for block in blocks], dim=-2)


def symmetric_part(Q: Tensor, ridge: float) -> Tensor:
    Q = Q.double()
    if ridge:
        Q = Q + ridge * torch.eye(Q.shape[-1], dtype=Q.dtype, device=Q.device)
    return torch.lerp(Q, Q.mT, 0.5)


def pull_back(
    qp: QP,
    answer: Answer,
    grad_z: Tensor | None,
    grad_duals: Tensor | None,
    needs: Sequence[bool],
    ridge: float,
    factors: tuple[Tensor, Tensor] | None = None,
) -> Gradients:
    """The gradients that `needs` asks for. Without `factors` the system is factored again."""
    slope = torch.zeros_like(answer.z) if grad_z is None else grad_z
    target = torch.zeros_like(answer.duals) if grad_duals is None else -grad_duals
    dz, dy = _solve_active_set(qp, answer, slope, target, ridge, factors)
    return input_gradients(qp, answer, dz, dy, needs)


def push_forward(
    qp: QP, answer: Answer, tangents: Sequence[Tensor | None], ridge: float
) -> tuple[Tensor, Tensor]:
    """The tangents of z and of the duals."""
    return _solve_active_set(qp, answer, *tangent_terms(qp, answer, tangents), ridge, None)


def _solve_active_set(
    qp: QP,
    answer: Answer,
    slope: Tensor,
    target: Tensor,
    ridge: float,
    factors: tuple[Tensor, Tensor] | None,
) -> tuple[Tensor, Tensor]:
    """Solve Q dz + K'dy = -slope with K dz = target on the active rows. Zero if unsolved."""
    batch, n = tuple(answer.z.shape[:-1]), qp.n
    record, slope, target = (
        tensor.reshape(prod(batch), tensor.shape[-1]).double()
        for tensor in (answer.record, slope, target)
    )
    solved = record[:, STATUS, None] == Status.SOLVED
    roles, scales = roles_and_scales(record)
    active = roles.abs() == 1
    flat = flatten_batch(qp, batch)
    Q, C = flat.Q.double(), stack_rows(flat).nan_to_num(0, 0, 0)
    weight = record[:, AUGMENTATION, None] / scales[:, n:] ** 2
    basis = reduced.make_basis(C, roles[:, :n] == INACTIVE, active[:, n:], weight)
    saved = factors is not None
    if factors is None:
        # A failed member's NaN must not reach a shared input through a second derivative.
        Q = Q.nan_to_num(0, 0, 0)
        factors = reduced.factor(reduced.augmented(symmetric_part(Q, ridge), basis), basis)[:2]

    slope, target = torch.where(solved, slope, 0), torch.where(active, target, 0)
    dz, dy = target[:, :n], torch.zeros_like(target[:, n:])

    def stationarity() -> Tensor:
        return slope + 0.5 * (times(dz, Q) + times(dz, Q.mT)) + ridge * dz + times(dy, C)

    # With saved factors nothing is being traced, so values may decide what work is skipped.
    residual = slope if saved and not dz.any() else stationarity()
    for solves in range(_SOLVES):
        excess = times(dz, C.mT) - target[:, n:]
        if (
            saved
            and solves
            and _is_exact(residual * basis.free, slope, excess * active[:, n:], dz, scales)
        ):
            break
        step, dual_step, _ = reduced.newton_step(basis, *factors, residual, excess)
        dz, dy = dz + step, dy + dual_step
        residual = stationarity()
    duals = torch.where(active, torch.cat([-residual, dy], dim=-1), 0)
    dz, dtype = torch.where(solved, dz, 0), answer.z.dtype
    return dz.reshape(answer.z.shape).to(dtype), duals.reshape(answer.duals.shape).to(dtype)


def _is_exact(residual: Tensor, slope: Tensor, excess: Tensor, dz: Tensor, scales: Tensor) -> bool:
    columns, rows = scales.split([dz.shape[-1], excess.shape[-1]], dim=-1)
    stationary = largest(residual * columns) <= tuning.EXACT * largest(slope * columns)
    feasible = largest(excess / rows) <= tuning.EXACT * largest(dz / columns)
    return bool((stationary & feasible).all())
