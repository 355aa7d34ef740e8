"""Deciding infeasibility and unboundedness for a member whose iterates proved neither.

Each question is a QP that always has a solution, and that solution is the certificate. It is held
to the same proof as one from the iterates.
"""

from dataclasses import replace
from types import ModuleType

import torch

from lqpbench.layer.batched.certificates import proves_descent_ray, proves_infeasible
from lqpbench.layer.batched.members import Members, load
from lqpbench.qp.problem import QP, flatten_batch
from lqpbench.qp.settings import Settings
from lqpbench.qp.status import Status


def diagnose(engine: ModuleType, member: QP, settings: Settings) -> Status:
    """INFEASIBLE or UNBOUNDED if that can be proved of this one member, else MAX_ITER."""
    data, _ = load(flatten_batch(member, ()), 1, replace(settings, check_convexity=False))
    tol, n = settings.tolerance(member.Q.dtype), member.n
    exact = replace(settings, tol=None, ridge=0.0, check_convexity=False)
    scale, natural = data.scale[0], _in_natural_units(data)

    nearest, solved = engine.solve(_least_violation(natural), (), exact, None, False)
    point, violation = nearest.z[:n], nearest.z[n:]
    if proves_infeasible(data, violation[None] / scale[n:]):
        return Status.INFEASIBLE
    if not solved or violation.abs().sum() > tol * point.abs().sum():
        return Status.MAX_ITER
    ray = engine.solve(_steepest_ray(natural), (), exact, None, False)[0].z * scale[:n]
    return Status.UNBOUNDED if proves_descent_ray(data, ray[None]) else Status.MAX_ITER


def _in_natural_units(data: Members) -> QP:
    """The member with every block present, and scaled so that lengths can be compared."""
    n, scale = data.n, data.scale[0]
    columns = scale[:n]
    C = data.C[0] * columns / scale[n:, None]
    lower, upper = data.lower[0] / scale, data.upper[0] / scale
    m = int(lower[n:].isfinite().sum())
    Q, p = data.Q[0] * columns * columns[:, None], data.p[0] * columns
    return QP(Q, p, C[m:], upper[n + m :], C[:m], upper[n : n + m], lower[:n], upper[:n])


def _least_violation(qp: QP) -> QP:
    """Over (z, s): minimise |s| with z in the box, Az - s = b and Gz - s <= h."""
    _, p, G, h, A, b, lb, ub = qp.present().values()
    identity = torch.eye(len(A) + len(G), dtype=p.dtype, device=p.device)
    rows = torch.cat([torch.cat([A, G]), -identity], dim=-1)
    Q = torch.block_diag(torch.diag(torch.zeros_like(p)), identity)
    open_side = p.new_full((len(identity),), torch.inf)
    box = (torch.cat([lb, -open_side]), torch.cat([ub, open_side]))
    return QP(Q, torch.zeros_like(Q[0]), rows[len(A) :], h, rows[: len(A)], b, *box)


def _steepest_ray(qp: QP) -> QP:
    """Project -p onto the directions that no constraint blocks and along which Q is flat."""
    Q, p, G, h, A, _, lb, ub = qp.present().values()
    flat = torch.cat([A, Q])
    h, lb, ub = (torch.where(bound.isfinite(), 0, bound) for bound in (h, lb, ub))
    return QP(torch.diag(torch.ones_like(p)), p, G, h, flat, torch.zeros_like(flat[:, 0]), lb, ub)
