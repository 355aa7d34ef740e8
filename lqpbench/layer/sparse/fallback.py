"""For large members that the sparse route leaves open: sparse PIQP, then proofs of failure.

PIQP's word is not taken. Its point goes through the finish and the certificate like any other.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import piqp
import torch
from scipy import sparse
from torch import Tensor

from lqpbench.layer import certificate
from lqpbench.layer.results.answer import Answer, Start
from lqpbench.layer.results.record import METHOD, STATUS
from lqpbench.layer.sparse import route
from lqpbench.layer.structure.inspection import inspect, merged_rows
from lqpbench.layer.structure.route import Solved, some_members
from lqpbench.qp.matrices import Pattern, Sparse, values_of
from lqpbench.qp.problem import QP
from lqpbench.qp.settings import DEFAULT_MAX_ITER, Settings
from lqpbench.qp.status import Method, Status

_PIQP_TOL = 1e-11
_PIQP_INFINITY = 1e30
_RAY_SLOPE = 1e-6


def settle(
    qp: QP, batch: tuple[int, ...], settings: Settings, _: Start | None, keep: bool
) -> Solved:
    """`batch` has one dimension."""
    members = [Member(qp, batch, i, settings.ridge) for i in range(batch[0])]
    points = [member.interior_point(settings.fallback) for member in members]
    z, duals = (torch.from_numpy(np.stack(part)) for part in zip(*points, strict=True))
    polishing = replace(settings, check_convexity=False)
    if settings.fallback:
        polishing = replace(polishing, max_iter=DEFAULT_MAX_ITER)
    solved = _solve(qp, batch, polishing, Start(z, duals, polish=True), keep)
    for member, record in zip(members, solved.answer.record, strict=True):
        if record[STATUS] == Status.SOLVED and settings.fallback:
            record[METHOD] = Method.FALLBACK
        elif record[STATUS] == Status.MAX_ITER:
            record[STATUS] = member.diagnose(settings.conflict_tolerance(qp.p.dtype))
    return solved


def _solve(
    qp: QP, batch: tuple[int, ...], settings: Settings, start: Start | None, keep: bool
) -> Solved:
    return route.solve(qp, batch, merged_rows(qp, inspect(qp)), 1, settings, start, keep, True)


class Member:
    """One member in SciPy's matrices and float64, with every block present."""

    def __init__(self, qp: QP, batch: tuple[int, ...], index: int, ridge: float) -> None:
        one, n = some_members(qp, batch, torch.tensor([index], device="cpu")), qp.n
        Q, self.G, self.A = (_matrix(block, n) for block in (one.Q, one.G, one.A))
        self.Q = (Q + Q.T) / 2 + ridge * sparse.identity(n)
        self.p, self.h, self.b = (
            _vector(one.p, n, 0),
            _vector(one.h, qp.k, 0),
            _vector(one.b, qp.m, 0),
        )
        self.lb, self.ub = _vector(one.lb, n, -np.inf), _vector(one.ub, n, np.inf)

    def interior_point(self, wanted: bool) -> tuple[np.ndarray, np.ndarray]:
        """PIQP's z and duals, or zeros."""
        n, ineq_dual = len(self.p), np.zeros(len(self.h))
        if not wanted:
            return np.zeros(n), np.zeros(n + len(self.b) + len(self.h))
        # PIQP prints a warning for each row without a limit.
        limited = self.h < _PIQP_INFINITY
        solver = piqp.SparseSolver()
        solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = _PIQP_TOL
        solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = _PIQP_TOL
        solver.setup(
            P=sparse.csc_matrix(self.Q),
            c=self.p,
            A=self.A.tocsc(),
            b=self.b,
            G=self.G[limited].tocsc(),
            h_u=self.h[limited],
            x_l=self.lb,
            x_u=self.ub,
        )
        solver.solve()
        result = solver.result
        ineq_dual[limited] = result.z_u
        duals = np.concatenate([result.z_bu - result.z_bl, result.y, ineq_dual])
        return np.nan_to_num(result.x), np.nan_to_num(duals)

    def diagnose(self, tol: float) -> Status:
        """Each question is a QP that always has a solution, and that solution is the proof."""
        nearest, n = _solve_one(*self._least_violation()), len(self.p)
        if nearest.record[STATUS] != Status.SOLVED:
            return Status.MAX_ITER
        # Its multipliers prove that the constraints conflict, or its z shows that they do not.
        mix = torch.cat([nearest.duals[:n], nearest.duals[len(nearest.z) :]])
        constraints = (self.G, self.h, self.A, self.b, self.lb, self.ub)
        start = Start(nearest.z[:n], mix)
        projection = (sparse.identity(n), -start.z.numpy(), *constraints)
        status = _solve_one(*projection, start=start, tol=tol).record[STATUS]
        if status != Status.SOLVED:
            return Status(int(status))
        ray = _solve_one(*self._steepest_ray()).z.numpy()
        falls = -self.p @ ray > certificate.gap_allowance(_RAY_SLOPE, abs(self.p * ray).sum())
        falls &= np.linalg.norm(ray) > _RAY_SLOPE * np.linalg.norm(self.p)
        return Status.UNBOUNDED if falls else Status.MAX_ITER

    def _least_violation(self) -> tuple[Any, ...]:
        """Over (z, s): minimise |s| with z in the box, Az - s = b and Gz - s <= h."""
        n, m, rows = len(self.p), len(self.b), sparse.vstack([self.A, self.G], format="csr")
        lengths = np.sqrt(np.asarray(rows.multiply(rows).sum(axis=1)).ravel())
        rows = sparse.hstack([rows, -sparse.diags(lengths + (lengths == 0))], format="csr")
        Q = sparse.diags(np.concatenate([np.zeros(n), np.ones(len(lengths))]))
        free = np.full(len(lengths), np.inf)
        box = (np.concatenate([self.lb, -free]), np.concatenate([self.ub, free]))
        return Q, np.zeros(Q.shape[0]), rows[m:], self.h, rows[:m], self.b, *box

    def _steepest_ray(self) -> tuple[Any, ...]:
        """Project -p onto the directions that no constraint blocks and along which Q is flat."""
        flat = sparse.vstack([self.A, self.Q])
        h, lb, ub = (np.where(np.isfinite(limit), 0, limit) for limit in (self.h, self.lb, self.ub))
        return sparse.identity(len(lb)), self.p, self.G, h, flat, np.zeros(flat.shape[0]), lb, ub


def _solve_one(*blocks: Any, start: Start | None = None, tol: float | None = None) -> Answer:
    qp = QP(*map(as_input, blocks))
    return _solve(qp, (), Settings(tol=tol, check_convexity=False), start, False).answer


def _matrix(block: Any, n: int) -> sparse.csr_matrix:
    if block is None:
        return sparse.csr_matrix((0, n))
    values = values_of(block).detach().cpu().double().numpy()
    if type(block) is not Sparse:
        return sparse.csr_matrix(values.reshape(block.shape[-2:]))
    places = (block.pattern.rows.numpy(), block.pattern.columns.numpy())
    return sparse.csr_matrix((values.ravel(), places), shape=block.pattern.shape)


def _vector(block: Tensor | None, length: int, absent: float) -> np.ndarray:
    values = absent if block is None else block.detach().cpu().double().numpy().ravel()
    return np.broadcast_to(values, length).copy()


def as_input(block: Any) -> Any:
    if not sparse.issparse(block):
        return torch.from_numpy(block)
    entries = sparse.csr_matrix(block).sorted_indices().tocoo()
    return Sparse(Pattern(block.shape, entries.row, entries.col), torch.from_numpy(entries.data))
