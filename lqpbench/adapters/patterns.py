"""Sparsity for the libraries that take it. A dense tensor counts as a matrix without zeros."""

from typing import Any

import torch
from torch import Tensor

from lqpbench.adapters.blocks import Blocks, Inequalities, join
from lqpbench.qp.matrices import Matrix, Pattern, Sparse, as_sparse, from_torch, values_of
from lqpbench.qp.problem import QP, RANKS


def with_true_patterns(qp: QP) -> QP:
    """The problem as a user of a sparse solver holds it, in tensors that start a new graph.

    A matrix with zeros becomes the values on its pattern, which is the union over the batch. A
    matrix that needs no gradient, and is the same for every member, loses its batch dimension.
    """
    inputs: dict[str, Any] = qp.present()
    for name in [name for name in inputs if RANKS[name] == 2]:
        matrix = _on_pattern(inputs[name].detach(), symmetric=name == "Q")
        values = values_of(matrix).contiguous()
        if inputs[name].requires_grad:
            values.requires_grad_()
        elif matrix.ndim > 2 and qp.p.ndim > 1 and (values == values[0]).all():
            values = values[0].clone()
        inputs[name] = Sparse(matrix.pattern, values) if isinstance(matrix, Sparse) else values
    return QP(**inputs)


def entries(matrix: Matrix) -> Tensor:
    """(..., entries), row by row."""
    return matrix.values if isinstance(matrix, Sparse) else matrix.flatten(-2)


def row_starts(pattern: Pattern) -> Tensor:
    """The offsets of the CSR form."""
    return torch.searchsorted(pattern.rows, torch.arange(pattern.shape[0] + 1))


class Constraints:
    """The rows of A, then those of `Inequalities`, as one sparse matrix."""

    def __init__(self, example: Blocks) -> None:
        self._inequalities = rows = Inequalities(example)
        self.equalities, self.inequalities = example.b.shape[-1], len(rows)
        A, G = as_sparse(example.A).pattern, as_sparse(example.G).pattern
        kept = torch.isin(G.rows, rows.general)
        self._kept = None if kept.all() else kept.nonzero()[:, 0]
        general = torch.searchsorted(rows.general, G.rows[kept])
        self._row_of_entry = torch.cat([general, torch.arange(len(rows.general), len(rows))])
        self.pattern = Pattern(
            (self.equalities + len(rows), example.n),
            torch.cat([A.rows, self.equalities + self._row_of_entry]),
            torch.cat([A.columns, G.columns[kept], rows.columns]),
        )

    def values(self, qp: Blocks) -> tuple[Tensor, Tensor]:
        """The matrix's entries (..., entries), and the inequalities' limits (..., inequalities)."""
        G, (limits, finite) = entries(qp.G), self._inequalities.limits(qp)
        rest = [G if self._kept is None else G[..., self._kept], self._inequalities.signs]
        if finite is not None:
            rest = [join(rest) * finite[..., self._row_of_entry]]
        return join([entries(qp.A), *rest]), limits


def _on_pattern(matrix: Tensor, symmetric: bool) -> Matrix:
    if matrix.layout is not torch.strided:
        return from_torch(matrix)
    filled = matrix != 0
    filled = filled.any(0) if filled.ndim > 2 else filled
    if (filled := filled | filled.T if symmetric else filled).all():
        return matrix
    rows, columns = filled.nonzero().T.contiguous()
    return Sparse(Pattern(filled.shape, rows, columns), matrix[..., rows, columns])
