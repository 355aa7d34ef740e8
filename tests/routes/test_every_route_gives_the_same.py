"""Presolve and the routes, against known solutions and the torch engine, which uses neither."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from lqpbench import Status, solve_qp
from lqpbench.layer import routes
from lqpbench.layer.structure.choice import Choice
from lqpbench.layer.structure.inspection import inspect, merged_rows
from lqpbench.problems.planted import Recipe, plant
from lqpbench.problems.workloads import WORKLOADS
from lqpbench.problems.workloads.parts import Random
from lqpbench.qp.problem import QP

DUALS = ("eq_dual", "ineq_dual", "box_dual")
CHOICES = {
    "presolved": lambda qp: Choice(inspect(qp).bounds_only, 0),
    "one lane": lambda qp: Choice(merged_rows(qp, inspect(qp)), 1),
    "eight lanes": lambda qp: Choice(merged_rows(qp, inspect(qp)), 8),
}


@pytest.fixture(params=CHOICES, scope="module")
def solve(request):
    """`solve_qp` on one route, whatever the cost model says."""

    def choose(qp, count, settings):
        return None if settings.route == "dense" else CHOICES[request.param](qp)

    def forced(*inputs, **settings):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(routes, "choose", choose)
            return solve_qp(*inputs, **settings)

    return forced


def disguised(qp, seed):
    """Bounds as scaled rows, zero rows, and looser multiples and opposites of G's, all shuffled."""
    rng, n, batch = Random(seed), qp.n, qp.batch_shape
    G, h = qp.G.expand(*batch, -1, -1), qp.h.expand(*batch, -1)
    sizes = rng.uniform(n, low=0.1, high=9)
    parts = [
        (G, h),
        (sizes.diag().expand(*batch, n, n), sizes * qp.ub.expand(*batch, n)),
        (0 * G, h.abs() + 1),
        (2 * G, 2 * h + 1),
        (-G, torch.full_like(h, 1e3)),
    ]
    order = rng.order(4 * qp.k + n)
    G, h = torch.cat([G for G, _ in parts], -2), torch.cat([h for _, h in parts], -1)
    return qp._replace(G=G[..., order, :], h=h[..., order], ub=qp.ub + 1)


def answer_and_gradients(solve, qp, parts=("z", *DUALS), **settings):
    leaves = QP(*(t if t is None else t.detach().requires_grad_() for t in qp))
    solution = solve(*leaves, **settings)
    outputs = [getattr(solution, name) for name in parts]
    loss = sum((part * Random(1).normal(*part.shape)).sum() for part in outputs)
    return solution, outputs, torch.autograd.grad(loss, list(leaves.present().values()))


def small_problem(batch=3):
    return disguised(plant(Recipe(n=4, batch=batch, inequalities=2, equalities=1)).qp, 0)


@given(
    st.builds(
        Recipe,
        n=st.integers(2, 9),
        batch=st.none() | st.integers(1, 11),
        inequalities=st.integers(1, 4),
        equalities=st.integers(0, 2),
        shared=st.sampled_from([(), ("Q",), ("Q", "G", "A")]),
        infinite_share=st.sampled_from([0.0, 0.5]),
        seed=st.integers(0, 10**6),
    )
)
def test_answers_duals_and_all_gradients_are_on_the_caller_s_rows(solve, recipe):
    planted = plant(recipe)
    qp = disguised(planted.qp, recipe.seed)
    found, expected = (
        answer_and_gradients(solve, qp),
        answer_and_gradients(solve_qp, qp, engine="torch"),
    )
    torch.testing.assert_close(found[0].z, planted.z, rtol=0, atol=1e-10)
    torch.testing.assert_close(found[1:], expected[1:], rtol=1e-8, atol=1e-8)


def test_first_and_second_derivatives_match_finite_differences(solve):
    def layer(*inputs):
        solution = solve(*inputs)
        return torch.cat([solution.z, solution.ineq_dual, solution.eq_dual], -1)

    leaves = [t.clone().requires_grad_() for t in small_problem(batch=2)]
    assert torch.autograd.gradcheck(layer, leaves, fast_mode=True)
    assert torch.autograd.gradgradcheck(layer, leaves, fast_mode=True)


def test_failed_members_leave_their_neighbours_alone(solve):
    qp = small_problem(batch=11)
    Q, p, b, lb = (t.clone() for t in (qp.Q, qp.p, qp.b, qp.lb))
    Q[1], p[4, 0], b[6], lb[9] = -Q[1], torch.nan, 1e6, 1e3
    failures = {1: Status.NONCONVEX, 4: Status.INVALID, 6: Status.INFEASIBLE, 9: Status.INFEASIBLE}
    broken = qp._replace(Q=Q, p=p, b=b, lb=lb)
    solution, outputs, gradients = answer_and_gradients(solve, broken, on_failure="mask")
    assert solution.status.tolist() == [failures.get(i, Status.SOLVED) for i in range(11)]
    _, *whole = answer_and_gradients(solve_qp, qp, engine="torch")
    solved = solution.status == Status.SOLVED
    for found, expected in zip([*outputs, *gradients], [*whole[0], *whole[1]], strict=True):
        torch.testing.assert_close(found[solved], expected[solved], rtol=1e-8, atol=1e-8)
        assert not found[~solved].any()


def test_a_warm_start_from_another_route_ends_at_once(solve):
    qp = small_problem(batch=9)
    cold = solve_qp(*qp, engine="torch")
    warm = solve(*qp._replace(p=qp.p + 1e-4), warm_start=cold)
    assert (warm.iterations <= 2).all()
    torch.testing.assert_close(warm.z, solve(*qp._replace(p=qp.p + 1e-4)).z, rtol=0, atol=1e-12)


def test_a_pattern_that_changes_behind_torch_s_back_is_seen(solve):
    Q, p = torch.eye(3).double(), -torch.ones(3).double()
    G, h = torch.tensor([[1.0, 0, 0], [0, 1, 1], [0, 2, 2]]).double(), 0.5 * torch.ones(3).double()
    assert solve(Q, p, G, h).z.tolist() == pytest.approx([0.5, 0.125, 0.125])
    G.numpy()[2] = [0, 2, 0]
    assert solve(Q, p, G, h).z.tolist() == pytest.approx([0.5, 0.25, 0.25])
    Q.data[0, 1] = Q.data[1, 0] = 0.9
    assert solve(Q, p, G, h).z.tolist() == pytest.approx([0.5, 0.025, 0.475])


def test_a_bound_written_as_a_float32_row_is_not_rounded(solve):
    """Dividing h by the row's entry in float32 would move the second variable by a percent."""
    G, h = torch.tensor([[-3.0, 0]]), torch.tensor([-1.0])
    A, b = torch.tensor([[3.0, 2.0**-20]]), torch.tensor([1 + 2.0**-20])
    Q, p = torch.tensor([[1.0, 0], [0, 1e-9]]), torch.tensor([1.0, -1])
    assert solve(Q, p, G, h, A, b).z.tolist() == pytest.approx([1 / 3, 1], rel=1e-6)


def test_rows_merge_only_if_they_match_in_every_pair_of_broadcast_members(solve):
    rows = torch.tensor([[[1.0, 1]], [[1, 2]]]).double()
    inputs = (torch.eye(2), -torch.ones(2), rows[None], torch.ones(1), rows[:, None], torch.ones(1))
    inputs = [tensor.double() for tensor in inputs]
    torch.testing.assert_close(solve(*inputs).z, solve_qp(*inputs, engine="torch").z)


def test_an_equality_that_pins_a_variable_at_its_bound_keeps_its_gradient(solve):
    b = torch.zeros(1, requires_grad=True)
    solve(torch.eye(2), torch.ones(2), None, None, 2 * torch.eye(2)[:1], b, 0).z[0].backward()
    assert b.grad == 0.5


def test_float32_rows_that_conflict_are_proved_to(solve):
    G, h = torch.tensor([[-3.0, 0], [0, -7], [1, 1]]), torch.tensor([-1, -1, 0.4])
    found = solve(torch.zeros(2, 2), torch.ones(2), G, h, on_failure="mask", max_iter=1)
    assert found.status == Status.INFEASIBLE


@pytest.mark.parametrize(
    "name", ["sudoku4_init", "svm_cs_5shot", "newsvendor", "power_schedule", "battery", "mpc_10"]
)
def test_workloads(solve, name):
    qp = QP(*(t if t is None else t.double() for t in WORKLOADS[name].problem(batch=3)))
    found, expected = (
        answer_and_gradients(solve, qp, ["z"]),
        answer_and_gradients(solve_qp, qp, ["z"], engine="torch"),
    )
    torch.testing.assert_close(found[1], expected[1], rtol=0, atol=1e-9)
    if not expected[0].degenerate.any():
        torch.testing.assert_close(found[2], expected[2], rtol=1e-7, atol=1e-7)
