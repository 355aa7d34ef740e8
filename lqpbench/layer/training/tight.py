"""Feasible sets without an interior: inequalities that every feasible point meets with equality.

A *ray* proves it. It is stacked like the duals, has their signs, and adds up the constraints to
0 <= 0, so each inequality in it is tight. Written as equalities, these leave a problem that has an
interior, and that stays well posed when rounding moves its data.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from lqpbench.layer.autograd import differentiable_solve
from lqpbench.layer.results.answer import Answer, Start
from lqpbench.layer.results.record import DEGENERATE
from lqpbench.layer.structure.forms import dense_if_required
from lqpbench.layer.training.members import side_by_side
from lqpbench.qp.matrices import Sparse, diagonal_matrix, join_blocks, multiply, values_of
from lqpbench.qp.problem import QP
from lqpbench.qp.settings import Settings

Solve = Callable[[QP, tuple[int, ...], Start | None], Answer]

# A ray's entries below this share of its largest could be rounding.
_SIGNIFICANT = 1e-6


def solve_auxiliary(blocks: tuple[Any, ...], batch: tuple[int, ...], settings: Settings) -> Answer:
    """A convex problem of our own making, on the caller's engine."""
    own = replace(settings, ridge=0.0, check_convexity=False, tol=None)
    return differentiable_solve(dense_if_required(QP(*blocks), own), batch, own, None)


def full_bounds(qp: QP) -> tuple[Tensor, Tensor]:
    """lb and ub as (..., n), infinite if they are absent."""
    infinity = qp.p.new_full((), torch.inf)
    lb, ub = -infinity if qp.lb is None else qp.lb, infinity if qp.ub is None else qp.ub
    return lb.expand(*lb.shape[:-1], qp.n), ub.expand(*ub.shape[:-1], qp.n)


def magnitudes(matrix: Any) -> Any:
    return Sparse(matrix.pattern, matrix.values.abs()) if type(matrix) is Sparse else matrix.abs()


def find_ray(qp: QP, batch: tuple[int, ...], z: Tensor, settings: Settings, eps: float) -> Tensor:
    """The ray of all tight inequalities, from a feasible z. It is zero if there is an interior.

    A linear program seeks a direction from z that opens a slack t <= 1 in each active inequality.
    Directions may be long, so only the tight ones stay short of 1, and its duals are the ray.
    A row is active if rounding of the relative size `eps` could explain its slack.
    """
    n, m, k, tol = qp.n, qp.m, qp.k, settings.tolerance(z.dtype)
    lb, ub = full_bounds(qp)
    is_fixed = lb >= ub
    active = [(gap <= tol * z.abs()) & ~is_fixed for gap in (ub - z, z - lb)]
    if qp.G is not None and qp.h is not None:
        terms = multiply(magnitudes(qp.G), z.abs())
        noise = eps * multiply(magnitudes(qp.G), torch.ones_like(z))
        room = tol * terms + 10 * noise * z.abs().amax(-1, keepdim=True)
        active.insert(0, qp.h - multiply(qp.G, z) <= room)
    is_active, count = side_by_side(*active), k + 2 * n
    identity, minus_identity, slacks = (
        diagonal_matrix(z.new_full((size,), sign)) for size, sign in ((n, 1), (n, -1), (count, 1))
    )
    rows = join_blocks([[qp.G], [identity], [minus_identity]], [k, n, n], [n])
    reach = torch.where(is_fixed, 0, torch.full_like(z, torch.inf))
    blocks = (
        diagonal_matrix(z.new_zeros(n + count)),
        pad(z.new_zeros(n), (0, count), value=-1),
        join_blocks([[rows, slacks]], [count], [n, count]),
        z.new_zeros(is_active.shape).masked_fill(~is_active, torch.inf),
        None if qp.A is None else join_blocks([[qp.A, None]], [m], [n, count]),
        None if qp.A is None else z.new_zeros(m),
        pad(-reach, (0, count)),
        pad(reach, (0, count), value=1),
    )
    duals = solve_auxiliary(blocks, batch, settings).duals
    box, _, equalities, inequalities, upper, lower = duals.split([n, count, m, k, n, n], -1)
    ray = torch.cat([box + upper - lower, equalities, inequalities], dim=-1)
    # A tight inequality has a multiplier of 1 or more, and the others have only rounding.
    has_tight = duals[..., -count:].amax(-1, keepdim=True) > 0.5
    return torch.where(has_tight, ray, 0)


def solve_held(
    solve: Solve, qp: QP, batch: tuple[int, ...], ray: Tensor, start: Start | None = None
) -> Answer:
    """Solve with the ray's inequalities as equalities. The duals are those of `qp`'s own rows."""
    n, m, k = qp.n, qp.m, qp.k
    held = _significant(qp, ray.detach())
    if start is not None:
        start = Start(start.z, torch.cat([start.duals, start.duals[..., n + m :]], dim=-1))
    answer = solve(_as_equalities(qp, ray, held), batch, start)
    others, of_held, of_rest = answer.duals.split([n + m, k, k], dim=-1)
    duals = torch.cat([others, of_held + of_rest], dim=-1)
    # An equality's multiplier may have either sign. Enough of the ray puts that right.
    lacking = torch.where(held, -duals / torch.where(held, ray, 1), 0)
    duals = duals + lacking.amax(-1, keepdim=True).clamp(min=0) * ray
    duals = torch.where(held & (duals * ray < 0), 0, duals)
    record = answer.record.clone()
    record[..., DEGENERATE] += (ray != 0).any(-1)
    return answer._replace(duals=duals, record=record)


def _significant(qp: QP, ray: Tensor) -> Tensor:
    """Marks the inequalities and bounds that the ray surely holds."""
    box, rows = ray[..., : qp.n], ray[..., qp.n :]
    noise = _SIGNIFICANT * pad(rows.abs(), (0, 1)).amax(-1, keepdim=True)
    columns = torch.zeros_like(box)
    for matrix in (qp.A, qp.G):
        if matrix is not None:
            ones = box.new_ones(matrix.shape[-2])
            columns = columns + multiply(magnitudes(matrix.detach()), ones, transpose=True)
    lb, ub = full_bounds(qp)
    is_pressed = torch.where(box > 0, ub.isfinite(), lb.isfinite()) & (lb != ub)
    is_held = rows > noise
    bounds = is_pressed & (box.abs() > noise * columns)
    return side_by_side(bounds, torch.zeros_like(is_held[..., : qp.m]), is_held[..., qp.m :])


def _as_equalities(qp: QP, ray: Tensor, held: Tensor) -> QP:
    """Each row of G has a copy after those of A, which is zero unless the row is held."""
    bounds, _, rows = held.split([qp.n, qp.m, qp.k], dim=-1)
    if qp.lb is not None or qp.ub is not None:
        (lb, ub), at_upper = full_bounds(qp), ray[..., : qp.n] > 0
        qp = qp._replace(
            lb=torch.where(bounds & at_upper, ub, lb), ub=torch.where(bounds & ~at_upper, lb, ub)
        )
    if qp.G is None or qp.h is None:
        return qp
    G: Any = qp.G
    is_kept = rows[..., G.pattern.rows] if type(G) is Sparse else rows.unsqueeze(-1)
    copies: Any = torch.where(is_kept, values_of(G), 0)
    copies = Sparse(G.pattern, copies) if type(G) is Sparse else copies
    A: Any = join_blocks([[qp.A], [copies]], [qp.m, qp.k], [qp.n])
    limits = torch.where(rows, qp.h, 0)
    b = limits if qp.b is None else side_by_side(qp.b, limits)
    return qp._replace(h=torch.where(rows, torch.inf, qp.h), A=A, b=b)
