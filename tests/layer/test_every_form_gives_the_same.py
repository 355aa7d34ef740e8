"""Sparse tensors, `Diagonal` and `LowRank` against the same problem in dense tensors."""

import pytest
import torch

from lqpbench import (
    Diagonal,
    InfeasibleError,
    InputError,
    LowRank,
    QPLayer,
    Solution,
    SolveError,
    solve_qp,
)

pytestmark = pytest.mark.filterwarnings("ignore:Sparse CS. tensor support is in beta")


def normal(seed, *shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def loss(solution):
    parts = (solution.z, solution.eq_dual, solution.ineq_dual, solution.box_dual)
    return sum((part * normal(9, *part.shape)).sum() for part in parts)


def banded_problem(batch, shift):
    """Each member's matrices have the same count of entries, at places that `shift` moves."""
    n = 12
    band = torch.stack([torch.eye(n).roll(1 + shift * i, 1) for i in range(3)]).double()
    band = band if batch else band[0]
    off = 0.3 * band * normal(0, *batch, n, n).tanh()
    rows = (band + torch.eye(n)) * normal(1, *batch, n, n)
    matrices = {"Q": torch.eye(n) + off + off.mT, "G": rows[..., :5, :], "A": rows[..., 7:9, :]}
    vectors = {"p": normal(2, 3, n), "h": normal(3, 5).abs(), "b": 0.01 * normal(4, 3, 2)}
    return matrices, vectors | {"lb": -0.7}


@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr])
@pytest.mark.parametrize(("batch", "shift"), [((), 0), ((3,), 0), ((3,), 1)])
def test_a_sparse_gradient_has_its_input_s_layout_and_pattern(way, layout, batch, shift):
    matrices, vectors = banded_problem(batch, shift)
    dense = {name: t.clone().requires_grad_() for name, t in matrices.items()}
    sparse = {name: t.to_sparse(layout=layout).requires_grad_() for name, t in matrices.items()}
    expected, found = solve_qp(**dense, **vectors), solve_qp(**sparse, **vectors, **way)
    torch.testing.assert_close(found.z, expected.z, rtol=0, atol=1e-12)
    (loss(expected) + loss(found)).backward()
    for name, matrix in matrices.items():
        assert sparse[name].grad.layout == layout
        torch.testing.assert_close(
            sparse[name].grad.to_dense(), dense[name].grad * (matrix != 0), rtol=1e-9, atol=1e-9
        )


@pytest.mark.parametrize("batch", [(), (3,)])
@pytest.mark.parametrize("rank", [0, 3])
def test_low_rank_and_diagonal(way, batch, rank):
    matrices, vectors = banded_problem((), 0)
    F, d = normal(5, *batch, 12, rank).requires_grad_(), normal(6, 12).exp().requires_grad_()
    rest = {"G": matrices["G"], "A": matrices["A"].to_sparse(), **vectors, "ridge": 0.1}
    expected = solve_qp(F @ F.mT + d.diag(), **rest)
    found = solve_qp(LowRank(F, d) if rank else Diagonal(d), **rest, **way)
    for name in ("z", "eq_dual", "ineq_dual", "box_dual"):
        torch.testing.assert_close(
            getattr(found, name), getattr(expected, name), rtol=0, atol=1e-10
        )
    leaves = (F, d) if rank else (d,)
    gradients = [torch.autograd.grad(loss(each), leaves) for each in (found, expected)]
    torch.testing.assert_close(*gradients, rtol=1e-9, atol=1e-9)
    again = solve_qp(LowRank(F, d), **rest, **way, warm_start=found)
    assert (again.iterations <= 2).all()


def test_an_error_holds_the_solution_of_the_caller_s_problem():
    Q, budget = LowRank(torch.ones(4, 2), torch.ones(4)), torch.tensor([[1.0], [9.0]])
    with pytest.raises(InfeasibleError) as caught:
        QPLayer()(Q, torch.zeros(4), A=torch.ones(1, 4), b=budget, ub=1)
    assert caught.value.solution.z.tolist() == [[0.25] * 4, [0] * 4]
    assert caught.value.solution.eq_dual.shape == (2, 1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"Q": Diagonal(1.0)}, "d of Diagonal is not a dense tensor"),
        ({"Q": LowRank(torch.ones(3, 1), torch.ones(2))}, r"F of LowRank has shape \(3, 1\)"),
        ({"Q": LowRank(torch.ones(2, 1).double(), torch.ones(2))}, "F.to"),
        ({"Q": LowRank(torch.ones(3, 2, 1), torch.ones(4, 2))}, "does not broadcast"),
        ({"G": Diagonal(torch.ones(2)), "h": torch.ones(2)}, "only Q may be"),
        ({"Q": torch.eye(2).to_sparse(1)}, "1 dense dimension"),
    ],
)
def test_a_wrong_form_is_named(change, message):
    with pytest.raises(InputError, match=message):
        solve_qp(**{"Q": torch.eye(2), "p": torch.ones(2)} | change)


@pytest.mark.parametrize(
    ("F", "d", "message"), [(torch.nan, 1.0, "F of LowRank holds"), (1.0, -0.1, "d of LowRank has")]
)
def test_a_failure_names_the_factor_at_fault(F, d, message):
    with pytest.raises(SolveError, match=message):
        solve_qp(LowRank(torch.full((2, 2), F), torch.full((2,), d)), torch.ones(2))


def test_every_field_of_a_solution_is_a_tensor_with_the_batch_s_shape():
    solution = solve_qp(torch.eye(2), torch.tensor([[1.0, 2], [3, 4]]))
    second = Solution(*(field[1] for field in vars(solution).values()))
    assert (second.z.tolist(), second.route, second.h_shift.shape) == ([-3, -4], "dense", (0,))
