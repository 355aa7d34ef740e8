"""Q = F F' + diag(d) as a problem with diagonal Q: r more variables t = F'z, that cost |t|²/2.

The sparse route orders the r dense rows last, so its factor is that of Woodbury's identity.
"""

import re
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from lqpbench.layer.results.answer import Answer, Start
from lqpbench.layer.results.record import HEADER, LOW_RANK, ROUTE, SPARSE
from lqpbench.qp.errors import InputError
from lqpbench.qp.matrices import diagonal_matrix, join_blocks, multiply, values_of
from lqpbench.qp.problem import QP
from lqpbench.qp.solution import Solution


def check_factors(F: Any, qp: QP, batch: tuple[int, ...]) -> tuple[int, ...]:
    """`qp` has diag(d) for Q. Returns the batch shape with F's."""
    n, _, _ = qp.sizes()
    if not isinstance(F, Tensor) or F.layout is not torch.strided or F.shape[-2:-1] != (n,):
        shape = f"has shape {tuple(F.shape)}" if isinstance(F, Tensor) else "is not a tensor"
        raise InputError(f"F of LowRank {shape}; pass a dense tensor (..., {n}, factors).")
    if (F.dtype, F.device) != (qp.Q.dtype, qp.Q.device):
        raise InputError(
            f"F of LowRank is {F.dtype} on {F.device} but d is {qp.Q.dtype} on {qp.Q.device}; "
            "convert it with F.to(d)."
        )
    try:
        return tuple(torch.broadcast_shapes(batch, F.shape[:-2]))
    except RuntimeError:
        raise InputError(
            f"F of LowRank has batch shape {tuple(F.shape[:-2])}, which does not broadcast with "
            f"{batch} of the other inputs; give each input the same batch shape, or none."
        ) from None


def lift(qp: QP, F: Tensor, ridge: float) -> QP:
    """The new variables come after z, and their rows after those of A."""
    (n, m, k), rank = qp.sizes(), F.shape[-1]

    def extended(vector: Any, value: float) -> Any:
        return pad(vector.expand(*vector.shape[:-1], n), (0, rank), value=value)

    minus_identity = -torch.eye(rank, dtype=F.dtype, device=F.device)
    G = None if qp.G is None else join_blocks([[qp.G, None]], [k], [n, rank])
    A = join_blocks([[qp.A, None], [F.mT, minus_identity]], [m, rank], [n, rank])
    blocks: tuple[Any, ...] = (
        diagonal_matrix(extended(values_of(qp.Q) + ridge, 1)),
        extended(qp.p, 0),
        G,
        qp.h,
        A,
        F.new_zeros(rank) if qp.b is None else pad(qp.b, (0, rank)),
        None if qp.lb is None else extended(qp.lb, -torch.inf),
        None if qp.ub is None else extended(qp.ub, torch.inf),
    )
    return QP(*blocks)


def lift_start(start: Start, qp: QP, F: Tensor) -> Start:
    """At a solution the new rows' multipliers equal the new variables."""
    t = multiply(F.detach(), start.z, transpose=True)
    z, duals = (part.expand(*t.shape[:-1], -1) for part in start[:2])
    box, equalities, inequalities = duals.split(qp.sizes(), dim=-1)
    return Start(torch.cat([z, t], -1), torch.cat([box, 0 * t, equalities, t, inequalities], -1))


def drop_from_answer(answer: Answer, qp: QP, rank: int) -> Answer:
    n, m, k = qp.sizes()
    box, _, equalities, _, inequalities = answer.duals.split([n, rank, m, rank, k], -1)
    duals = torch.cat([box, equalities, inequalities], dim=-1)
    header = answer.record[..., :HEADER].clone()
    header[..., ROUTE] = _renamed(header[..., ROUTE])
    return answer._replace(z=answer.z[..., :n].contiguous(), duals=duals, record=header)


def drop_from_solution(solution: Solution, rank: int) -> Solution:
    z, box, equalities = solution.z, solution.box_dual, solution.eq_dual
    n, m = z.shape[-1] - rank, equalities.shape[-1] - rank
    return replace(
        solution,
        z=z[..., :n],
        box_dual=box[..., :n],
        eq_dual=equalities[..., :m],
        _route=_renamed(solution._route),
    )


def in_own_words(message: str, F: Tensor) -> str:
    """An error's message speaks of the lifted Q and A, which the caller has not seen."""
    negative = "d of LowRank has a negative entry. Keep d at 0 or above, or pass a dense Q."
    message = re.sub(r"(?<=NONCONVEX: ).*", negative, message)
    if F.isfinite().all():
        return message
    invalid = "F of LowRank holds a NaN or an infinity. Check what computes it."
    return re.sub(r"(?<=INVALID: ).*", invalid, message)


def _renamed(route: Any) -> Tensor:
    return torch.where(route == SPARSE, LOW_RANK, route)
