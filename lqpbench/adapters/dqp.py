"""`dqp`: dQP's derivative of the active set, over DAQP if dense and over PIQP if sparse."""

import warnings
from contextlib import redirect_stdout
from io import StringIO
from typing import Any

import torch
from torch import Tensor

from lqpbench.adapters.blocks import Blocks, Inequalities, complete
from lqpbench.adapters.patterns import Constraints
from lqpbench.adapters.protocol import Layer
from lqpbench.qp.errors import SolveError
from lqpbench.qp.matrices import Pattern, as_dense, as_sparse
from lqpbench.qp.problem import QP

with warnings.catch_warnings(action="ignore"), redirect_stdout(StringIO()):
    from dqp import build_settings, dQP_layer

_SOLVERS = {"dense": "daqp", "sparse": "piqp"}
# By default a row is active within 1e-5, and the solver works to a tenth of that.
_DEFAULT_TOL = 1e-5


def build(example: QP, tol: float | None, method: str = "dense") -> Layer:
    blocks, tol = complete(example), tol or _DEFAULT_TOL
    inequalities, constraints = Inequalities(blocks), Constraints(blocks)
    # An interior point stays further from its active rows than the solver's tolerance.
    active = max(tol, min(_DEFAULT_TOL, 100 * tol)) if method == "sparse" else tol
    settings = build_settings(
        solve_type=method, qp_solver=_SOLVERS[method], eps_abs=tol / 10, eps_active=active
    )
    solve = dQP_layer(settings)

    def layer(**inputs: Any) -> Tensor:
        qp = complete(QP(**inputs))
        count = qp.batch.numel()
        if method == "dense":
            *matrices, h = _dense(qp, inequalities, count)
        else:
            *matrices, h = _sparse(qp, constraints, count)
        Q, G, A = (each[0] if count == 1 else each for each in matrices)
        p, h, b = (vector.double().expand(count, -1) for vector in (qp.p, h, qp.b))
        with redirect_stdout(StringIO()):
            try:
                z = solve(Q, p, G, h, *((A, b) if constraints.equalities else ()))[0]
            except Exception as error:
                if str(error) == "Exiting":  # all that it says when its solver fails
                    raise SolveError(f"dqp: {_SOLVERS[method]} returned no solution") from None
                raise
        return z.reshape(*qp.batch, qp.n).to(qp.p.dtype)

    return layer


def _dense(qp: Blocks, inequalities: Inequalities, count: int) -> list[Any]:
    G, h = inequalities.dense(qp._replace(G=as_dense(qp.G)))
    Q = as_dense(qp.Q).double()
    matrices = (Q + Q.mT) / 2, G, as_dense(qp.A)  # it asserts that Q is symmetric to 1e-8
    return [*(matrix.double().expand(count, -1, -1) for matrix in matrices), h]


def _sparse(qp: Blocks, constraints: Constraints, count: int) -> list[Any]:
    (values, h), Q = constraints.values(qp), as_sparse(qp.Q)
    rows, columns, m = constraints.pattern.rows, constraints.pattern.columns, constraints.equalities
    split = int((rows < m).sum())
    G = Pattern((constraints.inequalities, qp.n), rows[split:] - m, columns[split:])
    A = Pattern((m, qp.n), rows[:split], columns[:split])
    parts = (Q.pattern, Q.values), (G, values[..., split:]), (A, values[..., :split])
    return [*(_for_each_member(*part, count) for part in parts), h]


def _for_each_member(pattern: Pattern, values: Tensor, count: int) -> list[Tensor]:
    places = torch.stack([pattern.rows, pattern.columns])
    if values.requires_grad:  # torch cannot add up the CSC gradients of one shared matrix.
        values = values.expand(count, -1)
    with warnings.catch_warnings(action="ignore"):  # that CSC tensors are in beta
        matrices = [
            torch.sparse_coo_tensor(places, own, pattern.shape, is_coalesced=True).to_sparse_csc()
            for own in torch.atleast_2d(values.double())
        ]
    return matrices * (count // len(matrices))
