"""The equations that a degenerate active set leaves unmet.

A dependent row that misses its limit gives a mix of the active rows that cancels. A flat variable
with a slope gives a ray that keeps them. Either one shows rounding in the data, the next index to
move, rank that was overlooked, or that there is no solution.
"""

import torch
from torch import Tensor

from lqpbench.layer import certificate
from lqpbench.layer.batched import reduced
from lqpbench.layer.batched.active_set import basis_of, newton_step
from lqpbench.layer.batched.algebra import inner, largest, times
from lqpbench.layer.batched.certificates import (
    clean,
    complete_mix,
    complete_ray,
    proves_descent_ray,
    proves_infeasible,
    ray_curvature,
)
from lqpbench.layer.batched.certify import most_terms
from lqpbench.layer.batched.members import Members
from lqpbench.layer.batched.residuals import (
    equation_errors,
    gradient_terms,
    left_out,
    measure,
    row_excess,
)
from lqpbench.layer.batched.trial import (
    AGAIN,
    DESCENT_RAY,
    INFEASIBLE,
    MET,
    MOVED,
    STUCK,
    Trial,
    either,
    for_some,
)
from lqpbench.layer.engines import tuning
from lqpbench.layer.results.record import INACTIVE


def measure_unmet(members: Members, trial: Trial) -> Tensor:
    """The error of each equation that is left out and unmet, and 0 for all others."""
    counted = left_out(members, trial) & (trial.excused == 0)
    if not counted.any():
        return torch.zeros_like(trial.margin)
    weight = trial.dual_weight.maximum(1 / most_terms(members, trial))
    errors = equation_errors(members, trial._replace(dual_weight=weight))
    return torch.where(counted & (errors > tuning.SIGNIFICANT), errors, 0)


def examine_unmet(members: Members, trial: Trial) -> Trial:
    """The worst first, and rows before variables. The outcome is MET if rounding explains all."""
    while (unmet := (measure_unmet(members, trial) > 0) & (trial.outcome == MET)).any():
        has_row = unmet[:, members.n :].any(-1, keepdim=True)
        trial = for_some(has_row, _examine_row, members, trial)
        trial = for_some(unmet.any(-1, keepdim=True) & ~has_row, _examine_variable, members, trial)
    return trial


def _least(values: Tensor) -> tuple[Tensor, Tensor]:
    """The least value, and a mask of its place; an empty one if it is infinite."""
    value, place = values.min(dim=-1, keepdim=True)
    return value, torch.zeros_like(values, dtype=torch.bool).scatter(-1, place, value < torch.inf)


def _share(members: Members, trial: Trial, is_final: Tensor) -> Tensor:
    """The share of their size by which equations may be left unmet."""
    own = members.single.double() * tuning.SINGLE_ROUNDING
    return torch.where(is_final | trial.lenient, members.conflict_tol, own)


def _first_to_release(members: Members, trial: Trial, mix: Tensor, share: float) -> Tensor:
    """The index whose multiplier the mix takes to zero first, of those above `share`."""
    fall = -trial.side * clean(mix, 1 / members.scale, share)
    falls = (fall > 0) & (members.lower < members.upper)
    return _least(torch.where(falls, trial.side * trial.dual / fall, torch.inf))[1]


def _find_mix(members: Members, trial: Trial, y: Tensor) -> Tensor:
    basis, met = basis_of(members, trial), torch.zeros_like(y)
    for _ in range(tuning.PROJECTIONS):
        y = y + reduced.newton_step(basis, trial.H, trial.S, times(y, members.C), met)[1]
    return complete_mix(members, clean(y, 1 / members.scale[:, members.n :], tuning.STRAY))


def _excuse(
    members: Members, trial: Trial, chosen: Tensor, miss: Tensor, size: Tensor, along: Tensor
) -> Trial:
    """No index may borrow another's size, so what the chosen one cannot bear is moved to the others
    of its mix or ray. `along` is that, and zero on the other kind of index."""
    n = members.n
    own = trial.terms[:, n:] + members.upper[:, n:].abs().nan_to_num(posinf=0)
    own = inner(torch.cat([gradient_terms(members, trial), own], dim=-1), chosen)
    others = (along != 0) & ~chosen & (miss > members.conflict_tol * own)
    excused = torch.where(others, trial.terms, trial.excused)
    trial = trial._replace(excused=torch.where(chosen, size.minimum(own) + tuning.TINY, excused))
    if not others.any():
        return trial
    sizes = trial.terms * others
    moved = miss * along.sign() * sizes / (inner(along.abs(), sizes) + tuning.TINY)
    return measure(members, newton_step(members, trial, moved[:, :n], -moved[:, n:]))


def _examine_row(members: Members, trial: Trial) -> Trial:
    n, no_variable = members.n, torch.zeros_like(trial.z)
    row = _least(-measure_unmet(members, trial)[:, n:])[1]
    excess, chosen = inner(row_excess(members, trial), row), torch.cat([no_variable != 0, row], -1)
    miss, mix = excess.abs(), _find_mix(members, trial, row * excess.sign())
    has_slack = (excess < 0) & (chosen & (members.lower < members.upper)).any(-1, keepdim=True)
    held = trial.side != INACTIVE
    leaks = ((mix != 0) & ~held).any(-1, keepdim=True)
    at = torch.cat([trial.z, members.upper[:, n:]], dim=-1)
    limits = inner(mix.abs(), torch.where(held, at.abs(), 0))
    terms = inner(mix[:, n:].abs(), trial.terms[:, n:])
    first = _first_to_release(members, trial, mix, tuning.INVOLVED)
    is_final = ~first.any(-1, keepdim=True) & ~has_slack
    share = _share(members, trial, is_final)
    # Rows that are dependent but for their rounding miss by that share of their terms.
    doubted = miss <= (tuning.DOUBT_SINGLE if members.single else tuning.DOUBT) * limits
    strays = (clean(mix, 1 / members.scale, tuning.INVOLVED) != mix).any(-1, keepdim=True)
    blurred = (leaks | strays) & (doubted | (members.single & (limits == 0)))
    blurred &= miss <= share.clamp(max=tuning.SINGLE_ROUNDING) * terms
    met = blurred | (miss <= share * limits + certificate.ROUNDING * terms)
    size = limits + torch.where(blurred, terms, tuning.SINGLE_ROUNDING * terms)
    along = torch.cat([no_variable, mix[:, n:]], dim=-1)
    excused = _excuse(members, trial, chosen & met, miss * met, size, along)

    finer = is_final & leaks & (trial.dependent > tuning.SURELY_DEPENDENT)
    first = torch.where(is_final, _first_to_release(members, trial, mix, 0), first) & ~finer
    step = inner(torch.where(first & ~has_slack, -trial.dual / mix, 0), 1)
    first = torch.where(has_slack, chosen, first)
    outcome = torch.where(finer, AGAIN, torch.where(first.any(-1, keepdim=True), MOVED, STUCK))
    proved = is_final & proves_infeasible(members, mix[:, n:])
    moved = trial._replace(
        dual=trial.dual + step * mix,
        side=torch.where(first, INACTIVE, trial.side),
        dependent=torch.where(finer, tuning.SURELY_DEPENDENT, trial.dependent),
        outcome=torch.where(proved, INFEASIBLE, outcome).double(),
    )
    return either(met, excused, moved)


def _find_ray(members: Members, trial: Trial, ray: Tensor) -> Tensor:
    basis = basis_of(members, trial)
    for _ in range(tuning.PROJECTIONS):
        products = (times(ray, members.Q), times(ray, members.C.mT))
        ray = ray + reduced.newton_step(basis, trial.H, trial.S, *products)[0]
    return clean(ray, members.scale[:, : members.n], tuning.STRAY)


def _examine_variable(members: Members, trial: Trial) -> Trial:
    n, chosen = members.n, _least(-measure_unmet(members, trial))[1]
    slope = inner(trial.gradient.abs(), chosen[:, :n])
    ray = _find_ray(members, trial, -trial.gradient.sign() * chosen[:, :n])
    curvature, motion = ray_curvature(members, ray), complete_ray(members, ray)
    room = (torch.where(motion > 0, members.upper, members.lower) - trial.value) / motion
    blocks = (motion != 0) & (trial.side == INACTIVE)
    distance, first = _least(torch.where(blocks, room.clamp(min=0), torch.inf))
    is_final, costs = distance.isinf(), inner(ray.abs(), members.p.abs())
    terms = inner(ray.abs(), gradient_terms(members, trial).minimum(most_terms(members, trial)))
    noise = tuning.SINGLE_ROUNDING * inner(members.roots, ray.abs()) ** 2 * members.single
    blurred = (curvature != 0) & (curvature.abs() <= noise)
    # Without costs, such a Q's rounding is all that is left of the gradient.
    coarse = blurred & (trial.coarseness == 1) & (largest(members.p) == 0)
    share = _share(members, trial, is_final)
    doubted = blurred & (slope <= torch.where(is_final, tuning.DOUBT_SINGLE, tuning.DOUBT) * costs)
    doubted &= slope <= share.clamp(max=tuning.SINGLE_ROUNDING) * terms
    met = ~coarse & (doubted | (slope <= share * costs + certificate.ROUNDING * terms))
    size = torch.where(doubted, terms, costs + tuning.SINGLE_ROUNDING * terms)
    along = torch.cat([ray, torch.zeros_like(motion[:, n:])], dim=-1)
    excused = _excuse(members, trial, chosen & met, slope * met, size, along)

    curved = ~coarse & (curvature > 0) & (slope < curvature * distance)
    finer, straight = curved & (trial.flat > tuning.SURELY_FLAT), ~coarse & ~curved
    step = torch.where(straight & ~is_final, distance, 0)
    step = torch.where(curved & ~finer, slope / curvature, step)
    is_final &= straight
    outcome = torch.where(is_final | finer | coarse, AGAIN, MOVED)
    outcome = torch.where(is_final & (trial.dependent <= tuning.SURELY_DEPENDENT), STUCK, outcome)
    proved = is_final & proves_descent_ray(members, ray)
    coarseness = tuning.SINGLE_ROUNDING / certificate.ROUNDING
    moved = trial._replace(
        z=trial.z + step * ray,
        side=torch.where(first & straight, motion.sign(), trial.side),
        dependent=torch.where(is_final, tuning.SURELY_DEPENDENT, trial.dependent),
        flat=torch.where(finer, tuning.SURELY_FLAT, trial.flat),
        follows_noise=torch.where(finer, blurred, trial.follows_noise),
        coarseness=torch.where(coarse, coarseness, trial.coarseness),
        outcome=torch.where(proved, DESCENT_RAY, outcome).double(),
    )
    return either(met, excused, moved)
