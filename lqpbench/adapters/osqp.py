"""`osqp`: the torch layer that ships with OSQP, on the pattern of the matrices that it is given."""

from types import SimpleNamespace
from typing import Any

import torch
from osqp.nn import torch as library
from torch import Tensor

from lqpbench.adapters.blocks import complete, join
from lqpbench.adapters.patterns import Constraints, entries
from lqpbench.adapters.protocol import Layer
from lqpbench.qp.errors import SolveError
from lqpbench.qp.matrices import Pattern, as_sparse
from lqpbench.qp.problem import QP

# The layer has no option for its threads, and would take every core of the machine.
library.multiprocessing = SimpleNamespace(cpu_count=torch.get_num_threads)


def build(example: QP, tol: float | None) -> Layer:
    blocks = complete(example)
    constraints, P = Constraints(blocks), as_sparse(blocks.Q).pattern
    (P_order, P_places), (A_order, A_places) = map(_by_column, (P, constraints.pattern))
    accuracy = {} if tol is None else {"eps_abs": tol, "eps_rel": tol}
    solve = library.OSQP(P_places, P.shape, A_places, constraints.pattern.shape, **accuracy)

    def layer(**inputs: Any) -> Tensor:
        qp = complete(QP(**inputs))
        rows, limits = constraints.values(qp)
        lower = join([qp.b, limits.new_full(limits.shape[-1:], -torch.inf)])
        values = entries(qp.Q)[..., P_order], qp.p, rows[..., A_order], lower, join([qp.b, limits])
        try:
            z = solve(*(block.double() for block in values))
        except RuntimeError as error:
            raise SolveError(f"osqp: {error}") from None
        return z.to(qp.p.dtype).expand(*qp.batch, qp.n)

    return layer


def _by_column(pattern: Pattern) -> tuple[Tensor, tuple[Any, Any]]:
    """The layer returns its gradients in column-major order, whatever order it was given."""
    order = pattern.columns.argsort(stable=True)
    return order, (pattern.rows[order].numpy(), pattern.columns[order].numpy())
