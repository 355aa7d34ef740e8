"""How far a trial is from optimal, to steer the finish. `certify.py` has the last word.

Each error is relative to its entry's own terms. While `floor` is set the largest entries are added
to those, so that noise in a zero moves no index.
"""

import torch
from torch import Tensor

from lqpbench.layer.batched.algebra import inner, largest, times
from lqpbench.layer.batched.members import Members
from lqpbench.layer.batched.trial import Trial
from lqpbench.layer.engines import tuning
from lqpbench.layer.results.record import AT_LOWER, INACTIVE


def active_bounds(members: Members, side: Tensor) -> Tensor:
    return torch.where(side == AT_LOWER, members.lower, members.upper)


def unknowns(members: Members, side: Tensor) -> Tensor:
    """The inactive variables, then the active rows."""
    return torch.cat([side[:, : members.n] == INACTIVE, side[:, members.n :] != INACTIVE], dim=-1)


def left_out(members: Members, trial: Trial) -> Tensor:
    """The flat variables and the dependent rows, which the factored system lacks."""
    return unknowns(members, trial.side) & ~trial.unknown


def row_excess(members: Members, trial: Trial) -> Tensor:
    """Cz less the limit; 0 for an inactive row."""
    return torch.where(trial.side != INACTIVE, trial.value - members.upper, 0)[:, members.n :]


def equation_errors(members: Members, trial: Trial) -> Tensor:
    """For each variable its relative gradient, and for each row its relative excess."""
    excess = row_excess(members, trial) * trial.primal_weight[:, members.n :]
    return torch.cat([trial.gradient * trial.dual_weight, excess], dim=-1).abs()


def gradient_terms(members: Members, trial: Trial) -> Tensor:
    """|Q||z| + |p| + |C'||y|."""
    spread = trial.coarseness * times(trial.z.abs(), members.Q.abs())
    return trial.terms[:, : members.n] - trial.curvature.abs() + spread


def evaluate(members: Members, trial: Trial) -> Trial:
    """Set what a Newton step needs: the duals, the gradient and Kz."""
    n, scale, curvature = members.n, members.scale, times(trial.z, members.Q)
    slope = inner(curvature.abs() + members.p.abs(), scale[:, :n])
    y = trial.dual[:, n:]
    y = torch.where(slope <= tuning.CANCELLING * inner(y.abs(), scale[:, n:]), 0, y)
    gradient = curvature + members.p + times(y, members.C)
    dual = torch.cat([torch.where(trial.side[:, :n] != INACTIVE, -gradient, 0), y], dim=-1)
    value = members.extend(trial.z)
    return trial._replace(dual=dual, gradient=gradient, curvature=curvature, value=value)


def measure(members: Members, trial: Trial) -> Trial:
    trial, entries, roots = evaluate(members, trial), members.C.abs(), members.roots
    n, scale, active = members.n, members.scale, trial.side != INACTIVE
    z, dual, value = trial.z, trial.dual, trial.value
    own, pulls = trial.curvature.abs() + members.p.abs(), times(dual[:, n:].abs(), entries)
    terms = torch.cat([own + pulls, times(z.abs(), entries.mT)], dim=-1)
    # A cost that its own bound absorbs is no measure for the other variables.
    pull = largest(torch.where(active[:, :n], pulls, terms[:, :n]) * scale[:, :n])
    length, trial = largest(z / scale[:, :n]), trial._replace(terms=terms)
    # With Q semidefinite, this bounds |Q||z| without a pass over Q.
    spread = trial.coarseness * inner(roots, z.abs()) * roots
    sizes = terms[:, :n] + spread + pull / scale[:, :n]
    if not trial.floor.all():
        sizes = torch.where(trial.floor, sizes, gradient_terms(members, trial))
    dual_weight = 1 / (sizes + tuning.TINY)
    sizes = torch.cat([z.abs(), terms[:, n:]], dim=-1) + trial.floor * length * scale
    primal_weight = 1 / (sizes + tuning.TINY)

    slack = torch.minimum(value - members.lower, members.upper - value) * primal_weight
    reach = torch.cat([dual_weight, times(dual_weight, entries.mT)], dim=-1)
    pressure = torch.where(members.lower == members.upper, torch.inf, trial.side * dual * reach)
    trial = trial._replace(
        dual_weight=dual_weight,
        primal_weight=primal_weight,
        margin=torch.where(active, pressure, slack),
        length=length,
        pull=pull,
    )
    error = largest(equation_errors(members, trial) * trial.unknown)
    return trial._replace(error=error.nan_to_num(torch.inf, torch.inf))
