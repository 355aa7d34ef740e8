"""`moreau`: its torch solver, on the pattern of the matrices that it is given."""

from functools import cache
from typing import Any

import moreau
import torch
from moreau.torch import Solver
from torch import Tensor

from lqpbench.adapters.blocks import Blocks, complete, join
from lqpbench.adapters.failures import raise_if_failed
from lqpbench.adapters.patterns import Constraints, entries, row_starts
from lqpbench.adapters.protocol import Layer
from lqpbench.qp.errors import InputError
from lqpbench.qp.matrices import as_dense, as_sparse
from lqpbench.qp.problem import QP

ACCEPTED = ("Solved", "AlmostSolved")
# The active-set method is dense, and a member of this many variables takes it many seconds.
_LARGEST_FOR_ACTIVE_SET = 4000


def build(example: QP, tol: float | None, method: str | None = None) -> Layer:
    """Without `method`, "ipm" takes what "active_set" cannot, or gives up on."""
    blocks = complete(example)
    constraints = Constraints(blocks)

    @cache
    def solver(method: str) -> Solver:
        return _solver(blocks, constraints, _settings(method, blocks.batch.numel(), tol))

    fits = method != "ipm" and _suits_active_set(blocks, constraints)
    if method == "active_set" and not fits:
        raise InputError("moreau's active_set needs a small, definite Q and a constraint; use ipm.")
    methods = [method] if method else ["active_set", "ipm"] if fits else ["ipm"]
    solver(methods[0])

    def layer(**inputs: Any) -> Tensor:
        qp = complete(QP(**inputs))
        values = _values(qp, constraints)
        for method in methods:
            z = solver(method).solve(*values).x
            statuses = [status.name for status in solver(method).info.status]
            if set(statuses) <= set(ACCEPTED):
                break
        raise_if_failed("moreau", statuses, ACCEPTED)
        return z.reshape(*qp.batch, qp.n).to(qp.p.dtype)

    return layer


def ipm_settings(tol: float | None) -> moreau.IPMSettings:
    limits = () if tol is None else ("tol_gap_abs", "tol_gap_rel", "tol_feas")
    return moreau.IPMSettings(diff_method="exact", **dict.fromkeys(limits, tol))


def _suits_active_set(qp: Blocks, constraints: Constraints) -> bool:
    """It needs a definite Q, and crashes without constraints."""
    if qp.n > _LARGEST_FOR_ACTIVE_SET or not constraints.pattern.shape[0]:
        return False
    return not torch.linalg.cholesky_ex(as_dense(qp.Q.detach()).double()).info.any()


def _values(qp: Blocks, constraints: Constraints) -> list[Tensor]:
    """Its P, A, q and b. The two matrices can be shared, but only together."""
    rows, limits = constraints.values(qp)
    count, matrices = qp.batch.numel(), [entries(qp.Q), rows]
    if any(matrix.ndim > 1 for matrix in matrices):
        matrices = [matrix.expand(count, -1) for matrix in matrices]
    vectors = [vector.expand(count, -1) for vector in (qp.p, join([qp.b, limits]))]
    return [block.double().contiguous() for block in matrices + vectors]


def _settings(method: str, batch: int, tol: float | None) -> moreau.Settings:
    active_set = {} if tol is None else {"primal_tol": tol}
    return moreau.Settings(
        solver=method,
        device="cpu",
        batch_size=batch,
        enable_grad=True,
        ipm_settings=ipm_settings(tol),
        active_set_settings=moreau.ActiveSetSettings(**active_set),
    )


def _solver(qp: Blocks, constraints: Constraints, settings: moreau.Settings) -> Solver:
    P, A = as_sparse(qp.Q).pattern, constraints.pattern
    return Solver(
        n=qp.n,
        m=A.shape[0],
        P_row_offsets=row_starts(P),
        P_col_indices=P.columns,
        A_row_offsets=row_starts(A),
        A_col_indices=A.columns,
        cones=moreau.Cones(
            num_zero_cones=constraints.equalities, num_nonneg_cones=constraints.inequalities
        ),
        settings=settings,
    )
