"""The barrier problem's minimiser as a differentiable function of the inputs.

`attach`'s rules are written in the inputs and the minimiser, by operations that torch can
differentiate, so derivatives of every order are exact. `attach_centre` is the short way for a plain
gradient of what the kernels found.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from lqpbench.layer.autograd import is_plain
from lqpbench.layer.gradients import Gradients, fit_to_inputs, matrix_gradient
from lqpbench.layer.results.answer import Answer
from lqpbench.layer.results.record import STATUS
from lqpbench.layer.training.barrier import compiled, equations
from lqpbench.layer.training.barrier.equations import Point
from lqpbench.layer.training.barrier.system import Form, System
from lqpbench.layer.training.members import map_blocks
from lqpbench.layer.training.tight import full_bounds
from lqpbench.layer.transforms import (
    INPUTS,
    Layout,
    is_transformed,
    layout_of,
    problem_of,
    without_autocast,
)
from lqpbench.qp.matrices import multiply, values_of
from lqpbench.qp.problem import QP
from lqpbench.qp.settings import Settings
from lqpbench.qp.status import Status


@dataclass(frozen=True)
class _Options:
    form: Form
    layout: Layout


def attach(qp: QP, form: Form, point: Point, found: Tensor) -> Point:
    """Make the point depend on `qp`. Members not `found` (...) have zero derivatives."""
    options = _Options(form, layout_of(qp))
    return Point(*_Minimiser.apply(*map(values_of, qp), *point, found, options))


def attach_centre(
    qp: QP, settings: Settings, plan: compiled.Plan, centre: compiled.Centre, shown: Answer
) -> Answer:
    """`shown`, whose z and duals get the derivatives of the centre's."""
    options = (settings, plan, layout_of(qp), centre, shown)
    z, duals = _Centred.apply(*map(values_of, qp), options)
    return shown._replace(z=z, duals=duals)


class _Centred(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *arguments: Any) -> tuple[Tensor, ...]:
        ctx.settings, ctx.plan, ctx.layout, centre, shown = arguments[-1]
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*arguments[:INPUTS], *centre)
        return shown.z, shown.duals

    @staticmethod
    def backward(ctx: Any, *cotangents: Any) -> tuple[Tensor | None, ...]:
        saved, needs = ctx.saved_tensors, ctx.needs_input_grad[:INPUTS]
        qp = problem_of(saved[:INPUTS], ctx.layout)
        centre = compiled.Centre(*saved[INPUTS:])
        with without_autocast(qp.p.device):
            if _is_traced(cotangents):
                gradients = _pull_back(qp, *_as_point(qp, ctx.settings, centre, *cotangents), needs)
            else:
                adjoint = compiled.adjoint(ctx.plan, qp, centre, *cotangents)
                gradients = _centre_gradients(qp, centre, *adjoint, needs)
        return (*fit_to_inputs(qp, gradients, needs), None)


class _Minimiser(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(*arguments: Any) -> tuple[Tensor, ...]:
        return tuple(part.clone() for part in arguments[INPUTS : INPUTS + 3])

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        *_, found, ctx.options = inputs
        ctx.save_for_backward(*inputs[:INPUTS], *output, found)
        if is_transformed():
            ctx.save_for_forward(*inputs[:INPUTS], *output, found)

    @staticmethod
    def backward(ctx: Any, *cotangents: Any) -> tuple[Tensor | None, ...]:
        (qp, point, found), needs = _restore(ctx), ctx.needs_input_grad[:INPUTS]
        with without_autocast(found.device):
            gradients = _pull_back(qp, ctx.options.form, point, found, Point(*cotangents), needs)
        return (*fit_to_inputs(qp, gradients, needs), *[None] * 5)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> tuple[Tensor, ...]:
        qp, point, found = _restore(ctx)
        moved: Any = map_blocks(QP(*tangents[:INPUTS]), Tensor.double)
        z = point.z
        _, *duals = equations.as_duals(qp, point.y, point.w)
        slope = moved.p + equations.stationarity(moved, 0.0, z, (torch.zeros_like(z), *duals))
        lb, ub = (bound.nan_to_num(posinf=0, neginf=0) for bound in full_bounds(moved))
        excess = [-torch.where(point.y[..., : qp.n] > 0, ub, lb)]
        if moved.A is not None:
            excess.append(multiply(moved.A, z) - moved.b)
        of_rows = None if moved.G is None else multiply(moved.G, z) - moved.h
        residual = Point(slope, torch.cat(excess, dim=-1), equations.stack(qp, of_rows, -ub, lb))
        return tuple(_respond(qp, ctx.options.form, point, found, residual, traced=True))


def _is_traced(cotangents: tuple[Any, ...]) -> bool:
    return torch.is_grad_enabled() or is_transformed() or not all(map(is_plain, cotangents))


def _as_point(
    qp: QP, settings: Settings, centre: compiled.Centre, grad_z: Any, grad_duals: Any
) -> tuple[Form, Point, Tensor, Point]:
    """The arguments of `_pull_back`."""
    n, m, (lower, upper) = qp.n, qp.m, centre.multipliers.unbind(-2)
    y = torch.cat(
        [centre.duals[..., :n] - (upper - lower)[..., :n], centre.duals[..., n : n + m]], -1
    )
    w = equations.stack(qp, upper[..., n + m :], upper[..., :n], lower[..., :n])
    grad_z, grad_duals = (
        torch.zeros_like(value) if cotangent is None else cotangent.double()
        for value, cotangent in ((centre.z, grad_z), (centre.duals, grad_duals))
    )
    box, equalities, rows = grad_duals.split([n, m, qp.k], dim=-1)
    residual = Point(grad_z, torch.cat([box, equalities], -1), equations.stack(qp, rows, box, -box))
    form = Form(settings, sparse=False, lifted=True, bounds_as_rows=False, dtype=qp.p.dtype)
    found = centre.record[..., STATUS] == Status.SOLVED
    return form, attach(qp, form, Point(centre.z, y, w), found), found, residual


def _restore(ctx: Any) -> tuple[QP, Point, Tensor]:
    *inputs, z, y, w, found = ctx.saved_tensors
    return problem_of(inputs, ctx.options.layout), Point(z, y, w), found


def _respond(
    qp: QP, form: Form, point: Point, found: Tensor, residual: Point, traced: bool
) -> Point:
    """The change of the point that cancels a `residual` of the barrier problem's equations.

    With the slacks written as kappa / w they are symmetric, so this is also the adjoint.
    """
    system, settings = System(qp, form, traced), form.settings
    qp, weights = system.qp, point.w.square() / settings.kappa
    solve, keep = system.factor(weights, found).solve, found.unsqueeze(-1)
    residual = Point(*(torch.where(keep, part, 0) for part in residual))
    dz, dy, dw = torch.zeros_like(point.z), torch.zeros_like(point.y), weights * residual.w
    # The second round recovers what rounding took when the inequalities were eliminated.
    for _ in range(2):
        duals = equations.as_duals(qp, dy, dw)
        slope = residual.z + equations.stationarity(qp, settings.ridge, dz, duals)
        step, dual_step = solve(slope, -residual.y - equations.equalities_at(qp, dz))
        dz, dy, dw = dz + step, dy + dual_step, dw + weights * equations.inequalities_at(qp, step)
    return Point(*(torch.where(keep, part, 0) for part in (dz, dy, dw)))


def _pull_back(
    qp: QP, form: Form, point: Point, found: Tensor, residual: Point, needs: Any
) -> Gradients:
    dz, dy, dw = _respond(qp, form, point, found, residual, _is_traced(residual))
    of_fixed, of_equalities = dy.split([qp.n, qp.m], dim=-1)
    of_rows, of_upper, of_lower = equations.unstack(qp, dw)
    presses_up = point.y[..., : qp.n] > 0
    of_bounds = (
        of_lower - torch.where(presses_up, 0, of_fixed),
        -torch.where(presses_up, of_fixed, 0) - of_upper,
    )
    duals = torch.cat(equations.as_duals(qp, point.y, point.w), dim=-1)
    return _gradients(qp, point.z, duals, (dz, -of_rows, -of_equalities, *of_bounds), needs)


def _centre_gradients(
    qp: QP, centre: compiled.Centre, dz: Tensor, dy: Tensor, needs: Any
) -> Gradients:
    box, grad_b, grad_h = dy.neg_().split_with_sizes([qp.n, qp.m, qp.k], dim=-1)
    of_bounds: Any = (None, None)
    if needs[6] or needs[7]:
        # Two bounds share by their weights. A fixed variable has none, and presses on one.
        weights = centre.multipliers[..., : qp.n].square()
        total, presses_up = weights.sum(-2, keepdim=True), centre.duals[..., : qp.n] > 0
        shares = torch.where(total > 0, weights / total, torch.stack([~presses_up, presses_up], -2))
        of_bounds = (shares * box.unsqueeze(-2)).unbind(-2)
    return _gradients(qp, centre.z, centre.duals, (dz, grad_h, grad_b, *of_bounds), needs)


def _gradients(qp: QP, z: Tensor, duals: Tensor, vectors: tuple[Any, ...], needs: Any) -> Gradients:
    """All eight, from those of p, h, b, lb and ub. Autograd rounds them to the inputs' dtype."""
    (dz, grad_h, grad_b, grad_lb, grad_ub), answer = vectors, Answer(z, duals, z, z)
    of_Q, of_G, of_A = (
        matrix_gradient(name, qp, answer, dz, of_limits) if is_needed else None
        for name, of_limits, is_needed in zip("QGA", (dz, grad_h, grad_b), needs[:6:2], strict=True)
    )
    return [of_Q, dz, of_G, grad_h, of_A, grad_b, grad_lb, grad_ub]
