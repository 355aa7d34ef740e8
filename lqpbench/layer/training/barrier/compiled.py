"""The barrier problem in the sparse route's kernels, which also suit small dense problems."""

from functools import cache
from math import prod
from typing import NamedTuple

from torch import Tensor

from lqpbench.layer.results.record import HEADER
from lqpbench.layer.sparse import engine
from lqpbench.layer.sparse.symbolic import Analysis, analysis_of
from lqpbench.layer.sparse.workspace import Task
from lqpbench.layer.structure.call import Call
from lqpbench.layer.structure.forms import has_sparse
from lqpbench.layer.structure.inspection import inspect, is_plainly_dense
from lqpbench.layer.structure.presolve import Reduction
from lqpbench.native.library import Kernel, load_kernels
from lqpbench.qp.problem import QP
from lqpbench.qp.settings import Settings

ENTRIES = (f"{__package__}.kernels.centre_groups", f"{__package__}.kernels.differentiate_centred")
# The kernels win up to this many multiplications in a factorisation, and beyond it if they need
# less than this share of those of a dense one.
_CHEAP = 2e6
_SPARSE_SHARE = 0.1


class Plan(NamedTuple):
    reduction: Reduction
    analysis: Analysis
    lanes: int


class Centre(NamedTuple):
    """The minimiser in float64, zero where it was not found.

    Attributes:
        multipliers: (..., 2, n + m + k) of each row's lower and upper limit.
        kept: the factors.
    """

    z: Tensor
    duals: Tensor
    multipliers: Tensor
    record: Tensor
    kept: Tensor


def plan_for(qp: QP, count: int, settings: Settings) -> Plan | None:
    """None if dense tensor operations are asked for, or would be faster."""
    if settings.engine == "torch" or settings.route == "dense":
        return None
    dense = qp.n**3 / 6 + qp.n**2 * (qp.m + qp.k) / 2
    is_settled = has_sparse(qp) or settings.route != "auto" or dense <= _CHEAP
    if not is_settled and is_plainly_dense(qp):
        return None
    structure = inspect(qp)
    if not is_settled and 2 * len(structure.Q.rows) > qp.n**2 and qp.n**3 / 6 > _CHEAP:
        return None
    analysis = analysis_of(structure.every_row)
    if not is_settled and analysis.fill.multiplications > max(_CHEAP, _SPARSE_SHARE * dense):
        return None
    return Plan(structure.every_row, analysis, engine.WIDE if count > 2 else 1)


def minimise(
    plan: Plan, qp: QP, batch: tuple[int, ...], settings: Settings, keep: bool
) -> tuple[Centre, bool]:
    """Also returns whether every member was found."""
    reduction, analysis, lanes = plan
    engine.require_room(qp, prod(batch), analysis, lanes, keep)
    call = Call(qp, batch, reduction)
    call.reduce(settings)
    kernel, aims = _kernels(lanes)[0], {"kappa": settings.kappa}
    kept, failures = engine.run_forward(call, analysis, lanes, settings, keep, kernel, aims)
    point = call.x.view(*batch, -1), call.y.view(*batch, -1), call.limits.view(*batch, 2, -1)
    return Centre(*point, call.record[..., :HEADER], kept), not failures


def adjoint(
    plan: Plan, qp: QP, centre: Centre, grad_z: Tensor | None, grad_duals: Tensor | None
) -> tuple[Tensor, Tensor]:
    """dz and dy, as `layer.gradients` defines them, in float64."""
    call = Call(qp, tuple(centre.z.shape[:-1]), plan.reduction)
    dz, dy = call.x.view_as(centre.z), call.y.view_as(centre.duals)
    for target, cotangent in ((dz, grad_z), (dy, grad_duals)):
        target.zero_() if cotangent is None else target.copy_(cotangent)
    kept, kernel = engine.realigned(centre.kept), _kernels(plan.lanes)[1]
    engine.run_groups(call, plan.analysis, plan.lanes, Task(), kept, kernel)
    return dz, dy


@cache
def _kernels(lanes: int) -> list[Kernel]:
    return load_kernels(ENTRIES, lanes)
