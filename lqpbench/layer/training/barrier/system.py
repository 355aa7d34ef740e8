"""The linear system of a Newton step on the barrier problem, and of its derivatives:

    (Q + C' diag(weights) C) dz + E'dy = -slope,    E dz = target.

It is the system that the layer solves in the backward pass of a QP with only equalities. So that
QP goes to the layer with zero right-hand sides, and the layer's routes, scaling, refinement and
treatment of dependent rows and flat directions all apply.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from lqpbench.layer import routes
from lqpbench.layer.batched.implicit import pull_back
from lqpbench.layer.engines import pipeline
from lqpbench.layer.results.answer import Answer
from lqpbench.layer.structure.forms import densified
from lqpbench.layer.structure.route import Solved, without_repeats
from lqpbench.layer.training.barrier import equations
from lqpbench.layer.training.members import map_blocks, on_values, places_of
from lqpbench.native.buffers import empty_tensor
from lqpbench.qp.matrices import Pattern, Sparse, diagonal_matrix, from_entries, join_blocks
from lqpbench.qp.problem import QP
from lqpbench.qp.settings import Settings


@dataclass(frozen=True)
class Form:
    """How the system is written.

    Attributes:
        sparse: with `Sparse` matrices, whatever the caller's were.
        lifted: with Gz as variables of their own. G'WG would fill a sparse Q, and rounding would
            lose its small terms beside its large ones.
        bounds_as_rows: G may have rows with one entry, which change only Q's diagonal.
        dtype: float32 lets rows that are dependent within its rounding count as dependent.
    """

    settings: Settings
    sparse: bool
    lifted: bool
    bounds_as_rows: bool
    dtype: torch.dtype


class Factored(NamedTuple):
    """`solve(slope, target)` returns dz and dy. `answer` is the layer's on this matrix."""

    solve: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
    answer: Answer


class System:
    """What does not depend on the weights. `qp` is the problem in float64, in this form.

    If it is `traced`, everything is made of tensor operations that torch can differentiate and
    vmap. Its matrices are then dense, as their zeros have derivatives too.
    """

    def __init__(self, qp: QP, form: Form, traced: bool = False) -> None:
        self._form, self._traced = form, traced
        self._settings = replace(form.settings, ridge=0.0, check_convexity=False, fallback=False)
        if form.sparse and not traced:
            qp = qp._replace(Q=_sparse(qp.Q), G=_sparse(qp.G), A=_sparse(qp.A))
        else:
            qp = densified(qp, "A second derivative, like a batched cotangent,")
        self.qp = qp = map_blocks(qp, lambda block: block.to(torch.float64))
        self._added = qp.k if form.lifted else 0
        blocks: tuple[Any, Any] = _lift(qp) if self._added else (qp.Q, qp.A)
        self._Q, self._A = blocks
        if type(self._Q) is Sparse:
            self._Q, self._diagonal = _with_whole_diagonal(self._Q)
        self._bounds: Any = (None, None)
        if qp.lb is not None and qp.ub is not None:
            is_fixed = equations.fixed_variables(qp)
            if len(places_of(is_fixed)):
                reach = qp.p.new_full((), torch.inf, dtype=form.dtype)
                reach = pad(torch.where(is_fixed, 0, reach), (0, self._added), value=torch.inf)
                self._bounds = (-reach, reach)
        self._long_rows: Any = None
        if form.bounds_as_rows and qp.G is not None and not (traced or form.lifted):
            self._long_rows = _nonzeros(qp.G).sum(dim=-1) > 1
            self._long, self._squares = qp.G[..., self._long_rows, :], qp.G.square()

    def factor(self, weights: Tensor, wanted: Tensor | None = None) -> Factored:
        """Members that are not `wanted` (...) cost nothing, and get zeros."""
        n, m, added, dtype = self.qp.n, self.qp.m, self._added, self._form.dtype
        batch, settings = tuple(weights.shape[:-1]), self._settings
        p = weights.new_zeros(n + added, dtype=dtype)
        if wanted is not None:
            p = torch.where(wanted.unsqueeze(-1), p, torch.nan)
        A, b = (None, None) if self._A is None else (self._A.to(dtype), p.new_zeros(m + added))
        qp = QP(self._curvature(weights).to(dtype), p, None, None, A, b, *self._bounds)
        has_fixed = qp.lb is not None
        needs = (False, True, False, False, False, A is not None, has_fixed, has_fixed)
        if self._traced:
            parts = on_values(partial(_solve_as_given, settings), qp, batch)
            solved = Solved(Answer(*parts), True)
        elif self._form.sparse:
            solved = routes.solve(qp, batch, settings, None, True)
        else:
            solved = Solved(*pipeline.solve(qp, batch, settings, None, True))
        answer = solved.answer

        def solve(slope: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
            if added:
                slope = pad(slope, (0, added))
                target = torch.cat([pad(part, (0, added)) for part in target.split([n, m], -1)], -1)
            cotangents = slope.to(dtype), -target.to(dtype)
            if self._traced:
                found: Any = pull_back(qp, answer, *cotangents, needs, 0.0)
            else:
                found = routes.differentiate(qp, solved, *cotangents, needs, settings)
            dz = found[1].narrow(-1, 0, n).double()
            dy = (
                -(found[6] + found[7]).narrow(-1, 0, n).double()
                if has_fixed
                else torch.zeros_like(dz)
            )
            return dz, torch.cat([dy, -found[5].narrow(-1, 0, m)], dim=-1) if m else dy

        return Factored(solve, answer)

    def _curvature(self, weights: Tensor) -> Any:
        qp, Q = self.qp, self._Q
        of_rows, upper, lower = equations.unstack(qp, weights)
        diagonal = upper + lower + self._form.settings.ridge
        if self._added:
            diagonal = torch.cat(
                [diagonal + of_rows.new_zeros(*of_rows.shape[:-1], qp.n), of_rows], -1
            )
        elif qp.k:
            G: Any = qp.G
            if self._long_rows is not None:
                short = of_rows.masked_fill(self._long_rows, 0).unsqueeze(-2)
                diagonal = diagonal + (short @ self._squares).squeeze(-2)
                G, of_rows = self._long, of_rows[..., self._long_rows]
            Q = Q + G.mT @ (of_rows.unsqueeze(-1) * G) if self._traced else _fold(Q, G, of_rows)
        if type(Q) is Sparse:
            values = Q.values.expand(*diagonal.shape[:-1], -1)
            return Sparse(Q.pattern, values.index_add(-1, self._diagonal, diagonal))
        if self._traced:
            return Q + torch.diag_embed(diagonal + weights.new_zeros(Q.shape[-1]))
        if Q is self._Q:
            Q = Q.expand(*weights.shape[:-1], -1, -1).clone(memory_format=torch.contiguous_format)
        Q.diagonal(dim1=-2, dim2=-1).add_(diagonal)
        return Q


def _solve_as_given(settings: Settings, qp: QP, batch: tuple[int, ...]) -> tuple[Tensor, ...]:
    return pipeline.solve(qp, batch, settings, None, keep=False)[0][:]


def _fold(Q: Tensor, G: Tensor, weights: Tensor) -> Tensor:
    """Q + G' diag(weights) G. Clearing fresh pages for it would take as long as the product."""
    empty: Any = empty_tensor if G.is_cpu else G.new_empty
    batch, (k, n) = weights.shape[:-1], G.shape[-2:]
    scaled = torch.mul(weights.unsqueeze(-1), G, out=empty((*batch, k, n), dtype=G.dtype))
    return torch.matmul(G.mT, scaled, out=empty((*batch, n, n), dtype=G.dtype)).add_(Q)


def _lift(qp: QP) -> tuple[Any, Any]:
    """Q and A over (z, t), with the rows Gz - t = 0 after those of A."""
    n, m, k, minus_ones = qp.n, qp.m, qp.k, -qp.p.new_ones(qp.k)
    minus_identity = diagonal_matrix(minus_ones) if type(qp.G) is Sparse else minus_ones.diag()
    return (
        join_blocks([[qp.Q, None], [None, None]], [n, k], [n, k]),
        join_blocks([[qp.A, None], [qp.G, minus_identity]], [m, k], [n, k]),
    )


def _with_whole_diagonal(Q: Sparse) -> tuple[Sparse, Tensor]:
    """Also returns where the diagonal's values are."""
    shape = Q.pattern.shape
    index = torch.arange(shape[0], device="cpu")
    rows, columns = torch.cat([Q.pattern.rows, index]), torch.cat([Q.pattern.columns, index])
    Q = from_entries(shape, rows, columns, pad(Q.values, (0, shape[0])))
    return Q, (Q.pattern.rows == Q.pattern.columns).nonzero().squeeze(-1)


def _nonzeros(matrix: Tensor) -> Tensor:
    """(rows, columns) where any member has an entry."""
    return (without_repeats(matrix, 2) != 0).unsqueeze(0).flatten(end_dim=-3).any(dim=0)


def _sparse(matrix: Any) -> Any:
    if not isinstance(matrix, Tensor):
        return matrix
    rows, columns = _nonzeros(matrix).nonzero(as_tuple=True)
    values = without_repeats(matrix, 2)[..., rows, columns]
    return Sparse(Pattern(matrix.shape[-2:], rows, columns), values)
