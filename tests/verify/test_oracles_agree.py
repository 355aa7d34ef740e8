"""Planted answers, the KKT derivative, finite differences and rational arithmetic all agree."""

import itertools
from fractions import Fraction

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from lqpbench.verify import QP
from lqpbench.verify.cases import make_case
from lqpbench.verify.oracles.differences import choose_steps
from lqpbench.verify.oracles.exact import solve_exact
from lqpbench.verify.oracles.residuals import kkt_residual
from lqpbench.verify.strategies import Recipe, plant, planted_problems, qps
from tests.verify.sound import sound


def tensors(**data):
    return QP(**{name: torch.tensor(np.array(x, float)) for name, x in data.items()})


@given(planted_problems())
def test_the_solver_finds_what_was_planted(planted):
    answer = (planted.z, planted.eq_dual, planted.ineq_dual, planted.box_dual)
    assert kkt_residual(planted.qp, *answer).max() < 1e-12
    exact = solve_exact(planted.qp)
    assert not exact.degenerate.any()
    assert torch.equal(exact.active, planted.active)
    assert exact.solution_error(planted.z).max() < 1e-11
    for name in ("eq_dual", "ineq_dual", "box_dual"):
        found, known = getattr(exact, name), getattr(planted, name)
        torch.testing.assert_close(found, known, rtol=0, atol=1e-10 * planted.recipe.scale)


@given(qps())
def test_kkt_gradients_match_autograd_through_a_dense_solve(qp):
    case = make_case("", qp, 0, seed=0)
    inputs = {name: tensor.clone().requires_grad_() for name, tensor in qp.present().items()}
    sound(**inputs).backward(case.cotangent)
    gradients = {name: tensor.grad for name, tensor in inputs.items()}
    assert max(case.exact.gradient_errors(case.cotangent, gradients).values()) < 1e-9


@given(qps(batch=None, n=st.integers(1, 4), inequalities=st.integers(0, 2)), st.data())
def test_finite_differences_match_kkt_gradients_within_their_own_bound(qp, data):
    case = make_case("", qp, 0, seed=0)
    finite = {name: x.isfinite().nonzero().tolist() for name, x in qp.present().items()}
    name = data.draw(st.sampled_from([name for name in finite if finite[name]]))
    entry = tuple(data.draw(st.sampled_from(finite[name])))
    size = max(case.gradients[name].abs().max(), case.floors[name])
    stencil = choose_steps(case.exact, case.cotangent, name, [entry], 1e-8 * size)
    slope, uncertainty = stencil.differentiate()
    assert uncertainty < 1e-6 * size
    assert abs(slope - case.gradients[name][entry]) <= uncertainty + 1e-8 * size


@pytest.mark.parametrize(("p", "slope"), [(-1 + 1e-6, -1.0), (-1 - 1e-6, 0.0), (-1.0, np.nan)])
def test_steps_stay_on_one_side_of_a_kink_or_give_no_answer(p, slope):
    exact = solve_exact(tensors(Q=[[1]], p=[p], ub=[1]))
    stencil = choose_steps(exact, torch.ones(1).double(), "p", [(0,)], 1e-9)
    assert stencil.differentiate()[0].item() == pytest.approx(slope, abs=1e-6, nan_ok=True)
    assert not stencil.step > 1e-6


def eliminate(matrix, rhs):
    """Gauss-Jordan on fractions; None if the matrix is singular."""
    table = np.column_stack([matrix, rhs]) + Fraction(0)
    for column in range(len(table)):
        pivots = [row for row in range(column, len(table)) if table[row, column]]
        if not pivots:
            return None
        table[[column, pivots[0]]] = table[[pivots[0], column]]
        pivot_row = table[column] / table[column, column]
        table -= np.outer(table[:, column], pivot_row)
        table[column] = pivot_row
    return table[:, -1]


def rational_solution(data, first_try=()):
    """Try every active set until one meets the KKT conditions exactly."""
    Q, p, G, h, A, b, lb, ub = (data[name] for name in QP._fields)
    n, eye = len(p), np.eye(len(p), dtype=int).astype(object)
    rows, limits = np.vstack([G, -eye, eye]), np.concatenate([h, -lb, ub])
    subsets = (itertools.combinations(range(len(rows)), size) for size in range(n))
    for active in map(list, itertools.chain([first_try], *subsets)):
        C = np.vstack([A, rows[active]])
        matrix = np.block([[(Q + Q.T) / 2, C.T], [C, np.zeros((len(C), len(C)), object)]])
        x = eliminate(matrix, np.concatenate([-p, b, limits[active]]))
        if x is not None and all(x[n + len(b) :] >= 0) and all(rows @ x[:n] <= limits):
            return x[:n], active
    raise AssertionError("infeasible")


@pytest.mark.parametrize("seed", range(4))
def test_every_oracle_matches_exact_rational_arithmetic(seed):
    planted = plant(
        Recipe(n=4, batch=None, inequalities=2, equalities=1, active_share=0.7, seed=seed)
    )
    case = make_case("", planted.qp, 0, seed)
    as_fractions = np.vectorize(Fraction, otypes=[object])
    data = {name: as_fractions(tensor.numpy()) for name, tensor in planted.qp.present().items()}
    z, active = rational_solution(data)
    assert active == planted.active.nonzero()[:, 0].tolist()
    assert planted.z.numpy() == pytest.approx(z.astype(float), abs=1e-14)
    assert case.exact.z.numpy() == pytest.approx(z.astype(float), abs=1e-15, rel=1e-15)

    step = Fraction(1, 10**30)
    for name, values in data.items():
        slopes = np.zeros(values.shape)
        for entry in np.ndindex(values.shape):
            moved = values.copy()
            moved[entry] += step
            change = rational_solution(data | {name: moved}, active)[0] - z
            slopes[entry] = change @ as_fractions(case.cotangent.numpy()) / step
        assert case.gradients[name].numpy() == pytest.approx(slopes, abs=1e-13)
        steepest = np.unravel_index(abs(slopes).argmax(), slopes.shape)
        stencil = choose_steps(case.exact, case.cotangent, name, [steepest], 1e-9)
        assert stencil.differentiate()[0].item() == pytest.approx(slopes[steepest], abs=1e-8)
