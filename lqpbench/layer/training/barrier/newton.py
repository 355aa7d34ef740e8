"""Newton's method from the exact solution to the barrier problem's minimiser."""

from math import prod, sqrt
from typing import NamedTuple

import torch
from torch import Tensor

from lqpbench.layer.batched.algebra import largest
from lqpbench.layer.results.answer import roles_and_scales
from lqpbench.layer.results.record import DEGENERATE, PINNED
from lqpbench.layer.training.barrier import equations
from lqpbench.layer.training.barrier.equations import Point
from lqpbench.layer.training.barrier.system import Form, System
from lqpbench.layer.training.members import Some, map_blocks, places_of
from lqpbench.layer.training.tight import magnitudes
from lqpbench.qp.matrices import multiply
from lqpbench.qp.problem import QP

# The columns of a member's outcome.
FOUND, STEPS, IS_DEGENERATE, PRIMAL, DUAL = range(5)

_QUICK_STEPS = 16
_CAREFUL_STEPS = 100
# A quick step is whole, but no slack or multiplier falls below this share of itself.
_QUICK_FLOOR = 0.1
# A careful step is cut short so that none falls by more than this share.
_CAREFUL_FALL = 0.99
# Finished members are taken out once they would waste this many multiplications in a step.
_WORTH_SHRINKING = 300_000
# An equation whose own terms all vanish is measured by this share of the largest terms.
_FLOOR = 1e-6


class _State(NamedTuple):
    """Each is (members, size).

    Attributes:
        product: slack * multiplier / kappa, which ends at 1.
        kappa: for each inequality; 0 for one that is absent.
        limits: d, with 0 for its infinities.
        anchor: Ez at the start. Rows that depend on one another agree on it, unlike on b.
        pins: how many directions may be taken as flat.
    """

    z: Tensor
    y: Tensor
    slack: Tensor
    product: Tensor
    kappa: Tensor
    limits: Tensor
    anchor: Tensor
    pins: Tensor


def minimise(
    form: Form,
    careful: bool,
    qp: QP,
    batch: tuple[int, ...],
    z: Tensor,
    duals: Tensor,
    wanted: Tensor,
) -> tuple[Tensor, ...]:
    """The `Point`, which is zero if it was not found, and the outcome, for the `wanted` members."""
    count, results = prod(batch), []
    some = Some(batch, places_of(wanted))
    rows = equations.limits(qp).shape[-1]
    for size in (qp.n, qp.n + qp.m, rows, DUAL + 1):
        results.append(z.new_zeros(count, size, dtype=torch.float64))
    places, steps, state = some.places, 0, None
    qp, tol = some.problems(qp), form.settings.tolerance(z.dtype)
    while len(places):
        system = System(qp, form)
        if state is None:
            state = _first_state(system.qp, form.settings.kappa, some.of(z), some.of(duals))
        work = qp.n * (qp.n + qp.m + qp.k) * (1 if form.sparse else 1 + qp.n // 20)
        while True:
            state, change, degenerate = _step(system, form, state, careful, steps)
            steps += 1
            # What a step leaves of the error is the square of its relative size.
            is_open = change > 0.1 * sqrt(tol)
            left = 0 if steps == (_CAREFUL_STEPS if careful else _QUICK_STEPS) else is_open.sum()
            left = int(left)
            if not left or (2 * left <= len(places) and work * len(places) > 2 * _WORTH_SHRINKING):
                break
        point = Point(state.z, state.y, state.kappa * state.product / state.slack)
        residuals = _residuals(system.qp, form.settings.ridge, state, point)
        found = (change <= 0.1 * sqrt(tol)) & (largest(residuals) <= tol)
        outcome = torch.cat([found, torch.full_like(change, steps), degenerate, residuals], dim=-1)
        for result, part in zip(results, point, strict=False):
            result[places] = torch.where(found, part, 0)
        results[-1][places] = outcome
        if not left:
            break
        rest = Some((len(places),), places_of(is_open))
        qp, places, state = rest.problems(qp), places[rest.places], _State(*map(rest.of, state))
    return tuple(result.view(*batch, result.shape[-1]) for result in results)


def _first_state(qp: QP, kappa: float, z: Tensor, duals: Tensor) -> _State:
    """Each slack and multiplier keep their difference, and get the product kappa."""
    z, (box, _, of_rows) = z.double(), duals.double().split([qp.n, qp.m, qp.k], dim=-1)
    limits = equations.limits(qp).expand(len(z), -1)
    is_present = limits.isfinite()
    limits = torch.where(is_present, limits, 0)
    multiplier = equations.stack(qp, of_rows, box, -box).clamp(min=0)
    half = (limits - equations.inequalities_at(qp, z) - multiplier) / 2
    larger = half.abs() + torch.hypot(half, half.new_full((), sqrt(kappa)))
    slack = torch.where(half > 0, larger, kappa / larger)
    anchor, kappas = equations.equalities_at(qp, z), is_present.double() * kappa
    y, pins = torch.zeros_like(anchor), torch.zeros_like(z[:, :1])
    return _State(z, y, slack, torch.ones_like(slack), kappas, limits, anchor, pins)


def _step(
    system: System, form: Form, state: _State, careful: bool, steps: int
) -> tuple[_State, Tensor, Tensor]:
    """Also returns the step's relative size, NaN if it failed, and whether it was degenerate."""
    qp, (z, y, slack, product, kappa, limits, anchor, pins) = system.qp, state
    central = kappa / slack
    weights = central * product / slack
    excess = equations.inequalities_at(qp, z) + slack - limits
    duals = equations.as_duals(qp, y, central.addcmul(weights, excess))
    slope = qp.p + equations.stationarity(qp, form.settings.ridge, z, duals)
    factored = system.factor(weights)
    dz, dy = factored.solve(slope, anchor - equations.equalities_at(qp, z))

    slack_falls = (excess + equations.inequalities_at(qp, dz)).div_(slack).mul_(kappa.sign())
    multiplier_falls = 1 - product.reciprocal() - slack_falls
    falls = torch.stack([slack_falls, multiplier_falls])
    change = falls.abs().amax(dim=(0, 2)).unsqueeze(-1)
    if careful and steps >= _QUICK_STEPS:
        length = _CAREFUL_FALL / falls.amax(dim=(0, 2)).clamp(min=_CAREFUL_FALL).unsqueeze(-1)
        dz, dy, kept = length * dz, length * dy, 1 - length * falls
    else:
        kept = (1 - falls).clamp_(min=_QUICK_FLOOR)

    # Along a direction that the layer takes as flat, z stands still as if it had arrived. If that
    # happens only on the way, z is running off, and the barrier's curvature is lost in rounding.
    record = factored.answer.record
    flat = (roles_and_scales(record)[0] == PINNED)[:, : factored.answer.z.shape[-1]]
    flat = flat.sum(dim=-1, keepdim=True)
    if careful and not steps:
        pins = flat
    change.masked_fill_(flat > pins, torch.nan)
    slack, product = slack * kept[0], product * kept.prod(dim=0)
    state = _State(z + dz, y + dy, slack, product, kappa, limits, anchor, pins)
    return state, change, record[:, DEGENERATE, None]


def _residuals(qp: QP, ridge: float, state: _State, point: Point) -> Tensor:
    """(members, 2) the worst primal and dual residuals, each divided by its own terms."""

    def worst(residual: Tensor, terms: Tensor, floor: Tensor | float) -> Tensor:
        return largest(residual / (terms + _FLOOR * floor + torch.finfo(terms.dtype).tiny))

    z, sizes, size = point.z, map_blocks(qp, magnitudes), point.z.abs()
    duals = equations.as_duals(qp, point.y, point.w)
    _, upper, lower = equations.unstack(qp, point.w)
    dual_sizes = (point.y[:, : qp.n].abs() + upper + lower, duals[1].abs(), duals[2])
    terms = sizes.p + multiply(sizes.Q, size) + equations.forces(sizes, dual_sizes)
    dual = worst(qp.p + equations.stationarity(qp, ridge, z, duals), terms, largest(terms))

    excess = (equations.inequalities_at(qp, z) + state.slack - state.limits) * state.kappa.sign()
    terms = equations.inequalities_at(sizes, size).abs() + state.slack + state.limits.abs()
    primal = torch.maximum(worst(excess, terms, 0), largest(state.product - 1))
    if qp.A is not None and sizes.A is not None:
        drift = multiply(qp.A, z) - state.anchor[:, qp.n :]
        reach = multiply(sizes.A, largest(z).expand_as(z))
        primal = torch.maximum(primal, worst(drift, multiply(sizes.A, size), reach))
    return torch.cat([primal, dual], dim=-1)
