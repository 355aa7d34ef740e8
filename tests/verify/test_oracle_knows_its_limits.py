"""The oracle says what it cannot certify, and its measures do not depend on units."""

import math

import pytest
import torch

from lqpbench.verify import QP
from lqpbench.verify.oracles.exact import relative_error, solve_exact
from lqpbench.verify.oracles.residuals import infeasibility, kkt_residual, objective
from lqpbench.verify.strategies import Recipe, plant

EYE = [[1, 0], [0, 1]]


def tensors(**data):
    return QP(**{name: torch.tensor(x, dtype=torch.float64) for name, x in data.items()})


@pytest.mark.parametrize(
    "data",
    [
        {"Q": EYE, "p": [0, 0], "G": [[1, 1], [-1, -1]], "h": [0, -1]},
        {"Q": EYE, "p": [0, 0], "A": [[1, 1], [1, 1]], "b": [0, 1]},
        {"Q": EYE, "p": [0, 0], "lb": [1, 0], "ub": [0, 1]},
        {"Q": [[1, 0], [0, 0]], "p": [0, 1]},
        {"Q": [[1, 0], [0, -1]], "p": [0, 0], "lb": [-1, -1], "ub": [1, 1]},
        {"Q": EYE, "p": [math.nan, 0]},
    ],
    ids=["rows", "equalities", "bounds", "unbounded", "saddle", "nan"],
)
def test_a_problem_with_no_solution_is_not_certified(data):
    exact = solve_exact(tensors(**data))
    assert not exact.certified
    assert exact.degenerate


@pytest.mark.parametrize(
    ("data", "least"),
    [
        ({"Q": EYE, "p": [-1, 0], "ub": [1, 1]}, -0.5),
        ({"Q": EYE, "p": [0, 0], "A": [[1, 1], [2, 2]], "b": [2, 4]}, 1),
        ({"Q": [[1, 1], [1, 1]], "p": [-1, -1]}, -0.5),
        ({"Q": [[0, 0], [0, 0]], "p": [-1, -1], "G": [[1, 1]], "h": [1], "lb": [0, 0]}, -1),
    ],
    ids=["weakly active", "dependent rows", "singular", "an LP's face"],
)
def test_a_degenerate_problem_is_solved_and_flagged(data, least):
    exact = solve_exact(tensors(**data))
    assert exact.certified
    assert exact.degenerate
    assert objective(exact.qp, exact.z).item() == pytest.approx(least, abs=1e-12)
    assert all(g.isfinite().all() for g in exact.gradients(torch.ones(2)).values())


@pytest.mark.parametrize("scale", [1e-10, 1, 1e10])
@pytest.mark.parametrize("length", [1e-6, 1e6])
def test_units_change_neither_the_answer_nor_its_judgement(scale, length):
    planted = plant(Recipe(n=8, inequalities=4, equalities=2, scale=scale))
    stretched = {name: getattr(planted.qp, name) * length for name in ("p", "h", "b", "lb", "ub")}
    exact = solve_exact(qp := planted.qp._replace(**stretched))
    assert exact.solution_error(planted.z * length) < 1e-13
    z, duals = exact.z, (exact.eq_dual, exact.ineq_dual, exact.box_dual)
    assert kkt_residual(qp, z, *duals) < 1e-14
    assert 1e-8 < kkt_residual(qp, z * (1 + 1e-6), *duals) < 1e-5
    assert 1e-8 < infeasibility(qp, z * (1 + 1e-6)) < 1e-5


@pytest.mark.parametrize(
    ("z", "ineq_dual"),
    [(0.0, 0.0), (2.0, -1.0), (0.5, 0.5), (math.nan, 0.0)],
    ids=["not stationary", "wrong sign", "not complementary", "nan"],
)
def test_each_kkt_condition_counts(z, ineq_dual):
    qp, none = tensors(Q=[[1]], p=[-1], G=[[1]], h=[2]), torch.zeros(0)
    assert kkt_residual(qp, torch.ones(1), none, torch.zeros(1), torch.zeros(1)) == 0
    assert (
        kkt_residual(qp, torch.tensor([z]), none, torch.tensor([ineq_dual]), torch.zeros(1)) > 0.1
    )


def test_a_large_problem_is_solved_to_rounding():
    planted = plant(Recipe(n=300, inequalities=20, equalities=5, scale=1e-4, condition=1e3))
    assert solve_exact(planted.qp).solution_error(planted.z) < 1e-12


def test_gradients_are_summed_over_broadcast_dimensions_and_scalar_bounds():
    qp = tensors(Q=[[[[2]]], [[[4]]]], p=[[-2], [-4], [-16]], ub=3)
    gradients = solve_exact(qp).gradients(torch.ones(2, 3, 1))
    assert gradients["Q"].tolist() == [[[[-1.5]]], [[[-0.375]]]]
    assert gradients["p"].tolist() == [[-0.75], [-0.75], [0]]
    assert gradients["ub"].tolist() == 2


def test_a_zero_gradient_forgives_rounding_but_not_a_fault():
    exact, cotangent = solve_exact(tensors(Q=EYE, p=[1, 1], ub=[5, 5])), torch.ones(2)
    assert exact.gradient_errors(cotangent, {"ub": None}) == {"ub": 0}
    assert exact.gradient_errors(cotangent, {"ub": torch.full((2,), 1e-16)})["ub"] < 1e-14
    assert exact.gradient_errors(cotangent, {"ub": torch.full((2,), 1e-3)})["ub"] > 1e-3


def test_a_small_member_is_not_hidden_by_a_large_one_and_nan_is_never_close():
    expected = torch.tensor([[1e9], [1.0]])
    assert relative_error(torch.tensor([[1e9], [2.0]]), expected, torch.zeros(2)) == 1
    assert relative_error(expected * math.nan, expected) == math.inf
