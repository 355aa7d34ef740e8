"""The gradient of each input, from the adjoint of the KKT system.

The adjoint (dz, dy) solves Q dz + K'dy = -grad_z and K dz = -grad_duals on the active rows. Then
p's gradient is dz, an active bound's is -dy, and the matrices' follow from those.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from lqpbench.layer.results.answer import Answer, roles_and_scales
from lqpbench.layer.results.record import AT_LOWER, AT_UPPER
from lqpbench.qp.matrices import Pattern, Sparse, multiply, values_of
from lqpbench.qp.problem import QP, holds_one_member

Gradients = list[Tensor | None]
# left' right, for the factors (..., 2, height) and (..., 2, width) of each member's gradient.
_Product = Callable[[Tensor, Tensor], Tensor]


def _matrix_product(left: Tensor, right: Tensor) -> Tensor:
    return left.mT @ right


def input_gradients(
    qp: QP,
    answer: Answer,
    dz: Tensor,
    dy: Tensor,
    needs: Sequence[bool],
    product: _Product = _matrix_product,
) -> Gradients:
    """The gradients that `needs` asks for, each in a shape that its input broadcasts to."""
    box, grad_b, grad_h = (-dy).split_with_sizes([qp.n, qp.m, qp.k], dim=-1)
    if needs[6] or needs[7]:
        roles = roles_and_scales(answer.record)[0][..., : qp.n]
    return [
        matrix_gradient("Q", qp, answer, dz, dz, product) if needs[0] else None,
        dz,
        matrix_gradient("G", qp, answer, dz, grad_h, product) if needs[2] else None,
        grad_h,
        matrix_gradient("A", qp, answer, dz, grad_b, product) if needs[4] else None,
        grad_b,
        torch.where(roles == AT_LOWER, box, 0) if needs[6] else None,
        torch.where(roles == AT_UPPER, box, 0) if needs[7] else None,
    ]


def matrix_gradient(
    name: str,
    qp: QP,
    answer: Answer,
    grad_p: Any,
    grad_rhs: Any,
    product: _Product = _matrix_product,
) -> Tensor:
    """The gradient of Q, G or A, from each member's gradients of p and of h or b."""
    matrix = getattr(qp, name)
    z, shared = answer.z, holds_one_member(name, matrix)
    if type(matrix) is Sparse:
        return _entry_gradients(matrix.pattern, *_factors(name, qp, answer, grad_p, grad_rhs))
    if name == "Q" and shared:
        total = grad_p.reshape(-1, qp.n).mT @ z.reshape(-1, qp.n)
        return 0.5 * (total + total.mT)
    left, right = _factors(name, qp, answer, grad_p, grad_rhs)
    rows, columns = torch.stack(left, dim=-2), torch.stack(right, dim=-2)
    if not shared:
        return product(rows, columns)
    rows, columns = (t.reshape(t.shape[:-1].numel(), t.shape[-1]) for t in (rows, columns))
    return rows.mT @ columns


def _factors(
    name: str, qp: QP, answer: Answer, grad_p: Any, grad_rhs: Any
) -> tuple[list[Tensor], list[Tensor]]:
    """A member's gradient is the sum of the outer products of these two pairs."""
    if name == "Q":
        half = 0.5 * grad_p
        return [half, answer.z], [answer.z, half]
    _, eq_dual, ineq_dual = answer.duals.split_with_sizes([qp.n, qp.m, qp.k], dim=-1)
    return [eq_dual if name == "A" else ineq_dual, -grad_rhs], [grad_p, answer.z]


def _entry_gradients(pattern: Pattern, left: list[Tensor], right: list[Tensor]) -> Tensor:
    shape = (*left[0].shape[:-1], -1)
    rows, columns = pattern.rows.expand(shape), pattern.columns.expand(shape)
    first = left[0].gather(-1, rows) * right[0].gather(-1, columns)
    return first + left[1].gather(-1, rows) * right[1].gather(-1, columns)


def tangent_terms(qp: QP, answer: Answer, tangents: Sequence[Any]) -> tuple[Tensor, Tensor]:
    """What the inputs' tangents add to the objective's slope, and to the active rows' limits."""
    changes: list[Any] = [
        Sparse(block.pattern, tangent) if type(block) is Sparse and tangent is not None else tangent
        for block, tangent in zip(qp, tangents, strict=True)
    ]
    dQ, dp, dG, dh, dA, db, dlb, dub = changes
    z = answer.z
    box_dual, eq_dual, ineq_dual = answer.duals.split([qp.n, qp.m, qp.k], dim=-1)
    slope = torch.zeros_like(z) + (0 if dp is None else dp)
    if dQ is not None:
        slope = slope + 0.5 * (multiply(dQ, z) + multiply(dQ, z, transpose=True))
    at_lower = roles_and_scales(answer.record)[0][..., : qp.n] == AT_LOWER
    zero = torch.zeros_like(box_dual)
    targets = [torch.where(at_lower, zero if dlb is None else dlb, zero if dub is None else dub)]
    for d_matrix, d_rhs, dual in ((dA, db, eq_dual), (dG, dh, ineq_dual)):
        target = torch.zeros_like(dual) + (0 if d_rhs is None else d_rhs)
        if d_matrix is not None:
            slope = slope + multiply(d_matrix, dual, transpose=True)
            target = target - multiply(d_matrix, z)
        targets.append(target)
    return slope, torch.cat(targets, dim=-1)


def fit_to_inputs(qp: QP, gradients: Gradients, needs: Sequence[bool]) -> Gradients:
    """Sum each gradient over the members that share its input, and drop those not needed."""
    fitted: Gradients = []
    for tensor, gradient, needed in zip(map(values_of, qp), gradients, needs, strict=True):
        if tensor is None or gradient is None or not needed:
            gradient = None
        elif gradient.shape != tensor.shape:
            lacking = (1,) * (tensor.ndim - gradient.ndim)
            gradient = gradient.reshape(lacking + gradient.shape).sum_to_size(tensor.shape)
        fitted.append(gradient)
    return fitted
