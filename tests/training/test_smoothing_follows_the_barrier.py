"""Smoothed solutions are judged by closed forms, the barrier's own gradient, and qpax."""

import importlib.util
import json
import os
import subprocess
import sys
from functools import partial

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

from lqpbench import (
    Diagonal,
    InputError,
    LowRank,
    NotConvergedError,
    QPLayer,
    Status,
    solve_qp,
)

KAPPA = 0.01
WAYS = [{}, {"route": "dense"}, {"engine": "torch"}]
each_way = pytest.mark.parametrize("way", WAYS, ids=["kernels", "dense", "torch"])
tensor = partial(torch.tensor, dtype=torch.float64)
close = partial(torch.testing.assert_close, rtol=1e-8, atol=1e-10)


def problem(batch=3, n=4, k=3, m=1, seed=0):
    draw = partial(torch.rand, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
    L, G, A, inside = (draw(batch, rows, n) - 0.5 for rows in (n, k, m, 1))
    h, b = (G * inside).sum(-1) + 0.3 * draw(batch, k), (A * inside).sum(-1)
    ub = 0.6 + draw(batch, n)
    return [L @ L.mT, 4 * draw(batch, n) - 2, G, h, A, b, -ub.flip(-1), ub]


def outputs(solution):
    return solution.z, solution.eq_dual, solution.ineq_dual, solution.box_dual


def gradients(function, inputs):
    inputs = [value.detach().requires_grad_() for value in inputs]
    z = function(*inputs)
    weights = torch.arange(z.shape[-1], dtype=z.dtype).cos()
    return torch.autograd.grad((z * weights).sum(), inputs)


@each_way
@pytest.mark.parametrize("kappa", [1e-7, 1e-2, 100.0])
def test_a_bound_and_a_cost_give_the_closed_form(way, kappa):
    p = tensor([0.5, 2.0, 30.0], requires_grad=True)
    z = QPLayer(smoothing=kappa, **way)(torch.zeros(3, 3).double(), p, lb=0)
    close(z, kappa / p, atol=0)
    close(torch.autograd.grad(z.sum(), p)[0], -kappa / p**2, atol=0)


@each_way
def test_the_barrier_objective_is_stationary(way):
    Q, p, G, h, A, b, lb, ub = inputs = problem(batch=9, n=7, k=9, m=2)
    solution = solve_qp(*inputs, smoothing=KAPPA, **way)
    z = solution.z.clone().requires_grad_()
    slacks = torch.cat([h - (G @ z[..., None])[..., 0], ub - z, z - lb], -1)
    objective = 0.5 * (z[:, None] @ Q @ z[..., None]).sum() + (p * z).sum()
    (slope,) = torch.autograd.grad(objective - KAPPA * slacks.log().sum(), z)
    close(slope, -(solution.eq_dual[..., None] * A).sum(-2))
    close((A @ z[..., None])[..., 0], b)
    close(solution.ineq_dual, KAPPA / slacks[:, :9])


@each_way
def test_every_row_has_its_barrier_even_a_redundant_one(way):
    # Twice z >= 0, a zero row and an absent one: minimise z - 2 kappa log z.
    G, h = tensor([[-1.0], [-3], [0], [1]]), tensor([0, 0, 1, torch.inf])
    close(QPLayer(smoothing=KAPPA, **way)(tensor([[0]]), tensor([1]), G, h), tensor([2 * KAPPA]))


@each_way
def test_derivatives_match_finite_differences(way):
    inputs = [value.requires_grad_() for value in problem(batch=2)]

    def solve(*inputs):
        return outputs(solve_qp(*inputs, smoothing=KAPPA, **way))

    # All ways share the code of forward mode and of higher derivatives.
    assert gradcheck(solve, inputs, fast_mode=True, check_forward_ad=not way)
    assert way or gradgradcheck(solve, inputs, fast_mode=True)


@each_way
def test_gradient_smoothing_keeps_the_exact_solution(way):
    inputs, layer = problem(), QPLayer(gradient_smoothing=KAPPA, **way)
    inputs[1].requires_grad_()
    close(outputs(layer.solve(*inputs)), outputs(solve_qp(*inputs)))
    close(gradients(layer, inputs), gradients(QPLayer(smoothing=KAPPA), inputs))


@each_way
@pytest.mark.parametrize("batch", [(), (0,), (2, 1, 2)])
def test_shared_float32_inputs_get_the_sum_over_any_batch(way, batch):
    inputs = [*(value[0] for value in problem()[:6]), tensor(-1), tensor([1, 2, torch.inf, 1])]
    expected = gradients(QPLayer(smoothing=KAPPA), inputs)
    layer = QPLayer(gradient_smoothing=KAPPA, on_failure="relax", **way)

    def solve(Q, p, *rest):
        start = layer.solve(Q, p, *rest)
        return layer(Q, p.expand(*batch, -1), *rest, warm_start=start)

    found = gradients(solve, [value.float() for value in inputs])
    count = torch.Size(batch).numel()
    close(found, tuple(count * each.float() for each in expected), rtol=1e-3, atol=1e-4)


_QPAX = """
import json, sys, jax, qpax
data = [jax.numpy.array(value) for value in json.load(sys.stdin)]
def loss(Q, p, G, h, A, b):
    z = qpax.solve_qp_primal(Q, p, A, b, G, h, solver_tol=1e-11, target_kappa=0.01)
    return z @ jax.numpy.cos(jax.numpy.arange(len(z)) * 1.0)
print(json.dumps([g.tolist() for g in jax.jit(jax.grad(loss, range(6)))(*data)]))
"""


@pytest.mark.skipif(not importlib.util.find_spec("qpax"), reason="qpax is not installed")
def test_gradients_match_qpax():
    inputs = [value[0] for value in problem(n=5, k=12, m=2)[:6]]
    done = subprocess.run(
        [sys.executable, "-c", _QPAX],
        input=json.dumps([value.tolist() for value in inputs]),
        env=os.environ | {"JAX_ENABLE_X64": "1", "NPROC": "1"},
        capture_output=True,
        text=True,
        check=True,
    )
    theirs = tuple(map(tensor, json.loads(done.stdout)))
    for way in WAYS:
        ours = gradients(QPLayer(gradient_smoothing=KAPPA, **way), inputs)
        # qpax 0.1.4's gradient of G has a multiplier too many, so finite differences judge ours.
        close(ours[:2] + ours[3:], theirs[:2] + theirs[3:], rtol=1e-6)


@each_way
@pytest.mark.parametrize("form", ["diagonal", "low_rank", "coo"])
def test_every_form_gives_the_dense_answer(way, form):
    Q, *rest = problem()
    layer = QPLayer(smoothing=KAPPA, ridge=0.1, **way)

    def as_given(F, d, p, G, h, A, *others):
        if form == "coo":
            return layer(d.diag_embed().to_sparse(), p, G.to_sparse(), h, A.to_sparse(), *others)
        return layer(Diagonal(d) if form == "diagonal" else LowRank(F, d), p, G, h, A, *others)

    def as_dense(F, d, *others):
        return layer(d.diag_embed() + (form == "low_rank") * F @ F.mT, *others)

    inputs = [Q[..., :2], Q[:, 0].abs(), *rest]
    close(as_given(*inputs), as_dense(*inputs))
    first = form != "low_rank"
    if first:
        as_given, as_dense = partial(as_given, inputs[0]), partial(as_dense, inputs[0])
    close(gradients(as_given, inputs[first:]), gradients(as_dense, inputs[first:]))


@pytest.mark.parametrize("has_interior", [True, False])
def test_a_problem_too_large_to_be_dense_is_solved(has_interior):
    n = 5000
    p = torch.linspace(1, 2, n, dtype=torch.float64, requires_grad=True)
    G = torch.zeros(1, n).double().index_fill(1, torch.arange(2), 1)
    Q = LowRank(torch.zeros(n, 2).double(), torch.zeros(n).double())
    z = QPLayer(smoothing=KAPPA)(Q, p, G, tensor([float(has_interior)]), lb=0)
    close(z[2:], KAPPA / p[2:])
    close(torch.autograd.grad(z.sum(), p)[0][2:], -KAPPA / p[2:] ** 2)


@each_way
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_inequalities_without_room_act_as_equalities(way, dtype):
    Q, p, G, h, A, b, lb, ub = (value.to(dtype) for value in problem())
    layer = QPLayer(smoothing=KAPPA, **way)
    rows, limits = torch.cat([G, A, -A, 0 * A], -2), torch.cat([h, b, -b, 0 * b], -1)

    def as_rows(p):
        return layer(Q, p, rows, limits, lb=lb, ub=ub)

    def as_equality(p):
        return layer(Q, p, G, h, A, b, lb, ub)

    error = {"rtol": 1e-4, "atol": 1e-5} if dtype is torch.float32 else {}
    close(as_rows(p), as_equality(p), **error)
    close(gradients(as_rows, [p]), gradients(as_equality, [p]), **error)


@each_way
def test_equalities_that_disagree_by_their_rounding_are_met(way):
    # Transport between two places and two, with totals that differ in the eighth digit.
    A = tensor([[1, 1, 0, 0], [0, 0, 1, 1], [1, 0, 1, 0], [0, 1, 0, 1]])
    b, zeros = tensor([0.5, 0.5, 0.5, 0.5 + 1e-8]), torch.zeros(4).double()
    z = QPLayer(smoothing=KAPPA, **way)(Diagonal(zeros), zeros, A=A, b=b, lb=0)
    close(z, zeros + 0.25, atol=1e-7)


@pytest.mark.parametrize("room", [0, 1e-12, 1e-9, 1e-6])
def test_a_sliver_of_room_acts_like_none(room):
    Q, p, _, _, A, b, lb, ub = problem()
    layer, limits = QPLayer(smoothing=KAPPA), torch.cat([b + room, -b], -1)
    z = layer(Q, p, torch.cat([A, -A], -2), limits, lb=lb, ub=ub)
    close(z, layer(Q, p, A=A, b=b, lb=lb, ub=ub), atol=1e-4)


@each_way
def test_a_fixed_variable_follows_its_bounds(way):
    Q, p, *_, lb, ub = problem()

    def solve(p, value):
        lower, upper = (torch.cat([value, bound[:, 1:]], -1) for bound in (lb, ub))
        return outputs(solve_qp(Q, p, lb=lower, ub=upper, smoothing=KAPPA, **way))[::3]

    assert gradcheck(solve, [p.requires_grad_(), (lb[:, :1] / 2).requires_grad_()], fast_mode=True)


@each_way
@pytest.mark.parametrize("setting", ["smoothing", "gradient_smoothing"])
def test_failed_members_keep_their_status_and_spare_the_rest(way, setting):
    inputs = problem(batch=4)
    alone = QPLayer(**{setting: KAPPA})
    expected = gradients(alone, [value[:1] for value in inputs])
    inputs[3][1], inputs[1][2, 0], inputs[0][3] = -50, torch.nan, -torch.eye(4)
    layer = QPLayer(on_failure="mask", **{setting: KAPPA}, **way)
    solution = layer.solve(inputs[0], inputs[1].requires_grad_(), *inputs[2:])
    statuses = [Status.SOLVED, Status.INFEASIBLE, Status.INVALID, Status.NONCONVEX]
    assert solution.status.tolist() == statuses
    assert not solution.z[1:].any()
    for found, first in zip(gradients(layer, inputs), expected, strict=True):
        close(found[:1], first)
        assert not found[1:].any()


@each_way
def test_a_barrier_without_a_minimiser_is_explained(way):
    with pytest.raises(NotConvergedError, match="some slack can grow without limit"):
        QPLayer(smoothing=KAPPA, **way)(torch.zeros(2, 2), torch.tensor([1.0, 0]), lb=0)


# Raised inside torch at a graph break, where it hides the warning unless that is an error.
@pytest.mark.filterwarnings("ignore:The .grad attribute:UserWarning")
def test_torch_func_and_compile_agree_with_autograd():
    Q, p, *rest = (value[0] for value in problem())
    layer = QPLayer(smoothing=KAPPA, on_failure="relax")

    def solve(p):
        return layer(Q, p, *rest)

    jacobian = torch.autograd.functional.jacobian(solve, p)
    close(torch.autograd.functional.jacobian(solve, p, vectorize=True), jacobian)
    close(torch.func.vmap(torch.func.jacrev(solve))(p.expand(2, -1))[1], jacobian)
    close(torch.func.jacfwd(solve)(p), jacobian)
    close(gradients(torch.compile(solve, backend="eager"), [p]), gradients(solve, [p]))
    with pytest.raises(NotImplementedError, match="one graph cannot hold"):
        torch.fx.experimental.proxy_tensor.make_fx(solve)(p)


@pytest.mark.parametrize(
    "settings",
    [{"smoothing": -1}, {"gradient_smoothing": "1"}, {"smoothing": 1, "gradient_smoothing": 1}],
)
def test_bad_settings_are_named(settings):
    with pytest.raises(InputError, match=next(iter(settings))):
        QPLayer(**settings)
