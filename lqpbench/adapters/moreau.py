"""`moreau`: its torch solver, with one sparse row for each finite bound."""

from functools import cache
from typing import Any

import moreau
import torch
from moreau.torch import Solver
from torch import Tensor

from lqpbench.adapters.blocks import Blocks, Inequalities, complete, join
from lqpbench.adapters.failures import raise_if_failed
from lqpbench.adapters.protocol import Layer
from lqpbench.qp.problem import QP

_ACCEPTED = ("Solved", "AlmostSolved")


def build(example: QP, tol: float | None) -> Layer:
    """Its active-set method is the faster and the more exact, but needs a definite Q.

    The interior-point method takes the other problems, and those on which the first gives up.
    """
    blocks = complete(example)
    inequalities = Inequalities(blocks)

    @cache
    def solver(method: str) -> Solver:
        return _solver(blocks, inequalities, _settings(method, blocks.batch.numel(), tol))

    singular = torch.linalg.cholesky_ex(example.Q.detach()).info.any()
    unconstrained = not len(inequalities) + blocks.b.shape[-1]  # crashes the active-set method
    methods = ("ipm",) if singular or unconstrained else ("active_set", "ipm")
    solver(methods[0])

    def layer(**inputs: Any) -> Tensor:
        qp = complete(QP(**inputs))
        values = _values(qp, inequalities)
        for method in methods:
            z = solver(method).solve(*values).x
            statuses = [status.name for status in solver(method).info.status]
            if set(statuses) <= set(_ACCEPTED):
                break
        raise_if_failed("moreau", statuses, _ACCEPTED)
        return z.reshape(*qp.batch, qp.n)

    return layer


def _values(qp: Blocks, inequalities: Inequalities) -> list[Tensor]:
    """Its P, A, q and b. The two matrices can be shared, but only together."""
    G, signs, limits = inequalities.split(qp)
    count = qp.batch.numel()
    matrices = [qp.Q.flatten(-2), join([qp.A.flatten(-2), G.flatten(-2), signs])]
    if any(matrix.ndim > 1 for matrix in matrices):
        matrices = [matrix.expand(count, -1) for matrix in matrices]
    vectors = [vector.expand(count, -1) for vector in (qp.p, join([qp.b, limits]))]
    return [block.contiguous() for block in matrices + vectors]


def _settings(method: str, batch: int, tol: float | None) -> moreau.Settings:
    ipm = {} if tol is None else dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tol)
    active_set = {} if tol is None else {"primal_tol": tol}
    return moreau.Settings(
        solver=method,
        device="cpu",
        batch_size=batch,
        enable_grad=True,
        ipm_settings=moreau.IPMSettings(**ipm),
        active_set_settings=moreau.ActiveSetSettings(**active_set),
    )


def _solver(qp: Blocks, inequalities: Inequalities, settings: moreau.Settings) -> Solver:
    n, equalities = qp.n, qp.b.shape[-1]
    dense_rows = equalities + len(inequalities.general)
    row_lengths = torch.tensor([0] + [n] * dense_rows + [1] * len(inequalities.columns))
    return Solver(
        n=n,
        m=equalities + len(inequalities),
        P_row_offsets=torch.arange(n + 1) * n,
        P_col_indices=torch.arange(n).repeat(n),
        A_row_offsets=row_lengths.cumsum(0),
        A_col_indices=torch.cat([torch.arange(n).repeat(dense_rows), inequalities.columns]),
        cones=moreau.Cones(num_zero_cones=equalities, num_nonneg_cones=len(inequalities)),
        settings=settings,
    )
