"""Awkward problems with known outcomes. `awkward/survey.py` runs many more."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from lqpbench import Status, solve_qp
from tests.layer.awkward import applied, mixed, whole_numbers
from tests.layer.awkward.case import in_powers_of_two, make_case
from tests.layer.awkward.judge import fault
from tests.layer.awkward.survey import draw, survey


def sample(way, count):
    """The torch engine takes about 30 times as long over one small problem."""
    return range(count // 15 if "engine" in way else count)


def test_every_status_is_true(any_way):
    counts, faults = survey(sample(any_way, 600), any_way)
    assert not faults
    assert sum(family["MAX_ITER"] for family in counts.values()) <= 1


def test_gradients_are_finite(way):
    for seed in sample(way, 200):
        leaves = {name: t.requires_grad_() for name, t in draw(seed)[1].tensors().items()}
        solve_qp(**leaves, on_failure="mask", **way).z.sum().backward()
        assert all(leaf.grad.isfinite().all() for leaf in leaves.values()), seed


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("status", whole_numbers.OUTCOMES, ids=lambda status: status.name)
def test_units_change_neither_status_nor_answer(any_way, status, dtype):
    for seed in sample(any_way, 45):
        rng = np.random.default_rng(seed)
        case = in_powers_of_two(whole_numbers.planted(rng, status, dtype), rng)
        if status != Status.NONCONVEX or not whole_numbers.hides_curvature(case):
            solution = solve_qp(**case.tensors(), on_failure="mask", **any_way)
            assert solution.status == status, seed
            assert fault(case, solution) is None, seed


def test_the_judge_sees_small_entries():
    """The second variable is 1e-20 of the first in every way."""
    case = make_case(0, Q=np.eye(2), p=[-1, -2e-20], G=[[0, 1]], h=[1e-20])
    right = solve_qp(**case.tensors())
    assert fault(case, right) is None
    assert "missed" in fault(case, replace(right, z=right.z * torch.tensor([1, 2])))
    assert "stationary" in fault(case, replace(right, ineq_dual=0 * right.ineq_dual))
    assert "instead" in fault(case._replace(status=Status.INFEASIBLE), right)


def test_float32_is_as_accurate_as_its_data(way):
    for seed in sample(way, 600):
        case = mixed.natural(np.random.default_rng(seed))
        Q, p = case.arrays["Q"], case.arrays["p"]
        if case.status == Status.SOLVED and np.linalg.cond(Q) < 1e3:
            solution = solve_qp(**{name: t.float() for name, t in case.tensors().items()}, **way)
            assert solution.z.dtype == solution.box_dual.dtype == torch.float32
            z = solution.z.double().numpy()
            assert z @ Q @ z / 2 + p @ z == pytest.approx(case.optimum, rel=1e-4, abs=1e-4), seed


@pytest.mark.parametrize("mask", [1e9, 1e12, 1e30])
@pytest.mark.parametrize("ridge", [0, 0.01])
def test_masked_costs_do_not_blind_the_rest(engine, mask, ridge):
    generator = torch.Generator().manual_seed(0)
    p = -torch.rand(20, 12, generator=generator, dtype=torch.float64)
    G = 0.5 + torch.rand(20, 1, 12, generator=generator, dtype=torch.float64)
    masked = torch.arange(12) % 3 == 0
    Q, h = ridge * torch.eye(12).double(), torch.tensor([2.5]).double()
    z = solve_qp(Q, p.masked_fill(masked, mask), G, h, lb=0, ub=1, engine=engine).z
    torch.testing.assert_close(z, solve_qp(Q, p, G, h, lb=0, ub=(~masked).double()).z)


def test_a_huge_cost_is_paid_when_it_must_be(engine, tensor):
    simplex = {"A": tensor([[1, 1, 1]]), "b": tensor([1.5]), "lb": 0, "ub": 1}
    z = solve_qp(torch.zeros(3, 3).double(), tensor([1, 2e8, 1e8]), **simplex, engine=engine).z
    assert z.tolist() == pytest.approx([1, 0, 0.5])


def test_large_unrelated_numbers_excuse_nothing(engine, tensor):
    settings, identity = {"engine": engine, "on_failure": "mask"}, torch.eye(2).double()
    empty_row = {"G": tensor([[0, 0]]), "h": tensor([-1]), "lb": -1e13, "ub": 1e13}
    assert solve_qp(identity, tensor([0, 0]), **empty_row, **settings).status == Status.INFEASIBLE
    assert not solve_qp(0 * identity, tensor([1e15, -1]), lb=0, **settings).solved
    saddle = solve_qp(tensor([1e8, -1]).diag(), tensor([0, 0]), lb=-1, ub=1, **settings)
    assert saddle.status == Status.NONCONVEX
    assert solve_qp(torch.eye(1), -torch.ones(1), ub=1e100, **settings).z == 1


@pytest.mark.parametrize("family", [applied.big_m, applied.saturated_softmax, applied.offset_svm])
def test_members_of_a_batch_take_their_own_paths(way, family):
    cases = [family(np.random.default_rng(seed)) for seed in range(150)]
    kinds = [[(array.shape, array.dtype) for array in case.arrays.values()] for case in cases]
    usual = max(kinds, key=kinds.count)
    alike = [case for case, kind in zip(cases, kinds, strict=True) if kind == usual]
    batch = {name: torch.stack([c.tensors()[name] for c in alike]) for name in alike[0].arrays}
    solution = solve_qp(**batch, on_failure="mask", **way)
    for i, case in enumerate(alike):
        own = {name: t[i] for name, t in vars(solution).items() if isinstance(t, torch.Tensor)}
        assert own["status"] == case.status
        assert fault(case, replace(solution, **own)) is None
