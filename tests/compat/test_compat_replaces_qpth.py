import inspect

import pytest
import torch

from lqpbench import InfeasibleError, InputError, NonConvexError
from lqpbench.compat import QPFunction, QPSolvers, SpQPFunction
from lqpbench.problems.planted import Recipe, plant
from lqpbench.problems.workloads import WORKLOADS

qpth = pytest.importorskip("qpth.qp")
EMPTY = torch.Tensor()
Q, p, G, h, A, b, _, _ = plant(Recipe(n=5, batch=3, inequalities=4, equalities=1, bounds=())).qp
TOP = h.amax(1, keepdim=True).abs() / 4
CALLS = {
    "batched": (Q, p, G, h, A, b),
    "no equalities": (Q, p, G, h, EMPTY, EMPTY),
    "no batch": (Q[0], p[0], G[0], h[0], A[0], b[0]),
    "float32 h": (Q, p, G, h.float(), A, b),
    "one h for all rows": (Q, p, G, TOP, A, b),
    "one b for all rows": (Q, p, G[:, 2:], h[:, 2:], G[:, :2], TOP),
    "b without A": (Q, p, G, h, EMPTY, b),
}


def run(function, inputs):
    inputs = [value.clone().requires_grad_(value.numel() > 0) for value in inputs]
    z = function()(*inputs)
    z.backward(torch.arange(z.numel(), dtype=z.dtype).cos().reshape(z.shape))
    return [z.detach(), *(value.grad for value in inputs)]


@pytest.mark.parametrize(
    "inputs",
    CALLS.values(),
    ids=CALLS,
)
def test_shapes_solutions_and_gradients_are_those_of_qpth(inputs):
    ours, theirs = run(QPFunction, inputs), run(qpth.QPFunction, inputs)
    torch.testing.assert_close(ours, theirs, atol=1e-5, rtol=1e-5)


def test_a_shared_gradient_is_the_sum_where_qpth_gives_the_mean():
    inputs = (Q[0], p, G, h, A, b)
    ours, theirs = run(QPFunction, inputs), run(qpth.QPFunction, inputs)
    assert ours[1].abs().max() > 1e-2
    theirs[1] *= 3
    torch.testing.assert_close(ours, theirs, atol=1e-5, rtol=1e-5)


def test_every_argument_of_qpth_is_taken_in_its_order():
    names = inspect.signature(qpth.QPFunction).parameters
    assert list(inspect.signature(QPFunction).parameters)[: len(names)] == list(names)
    assert list(QPSolvers.__members__) == list(qpth.QPSolvers.__members__)
    solve = QPFunction(1e-3, -1, 5, 100, qpth.QPSolvers.CVXPY, False)
    z = solve(Q.float(), p.float(), EMPTY, EMPTY, EMPTY, EMPTY)
    torch.testing.assert_close(z, torch.linalg.solve(Q, -p).float())


def test_a_problem_without_a_solution_raises():
    with pytest.raises(NonConvexError):
        QPFunction()(-Q, p, G, h, A, b)
    with pytest.raises(InfeasibleError):
        QPFunction()(Q, p, torch.cat([G, -G], 1), torch.cat([h, -h - 1], 1), EMPTY, EMPTY)


def test_a_b_without_an_a_still_sets_the_batch():
    inputs = (Q[0], p[0], G[0], h[0], EMPTY, b)
    torch.testing.assert_close(QPFunction()(*inputs), qpth.QPFunction()(*inputs))


def test_a_failure_may_be_masked():
    z = QPFunction(on_failure="mask")(torch.stack([Q[0], -Q[1], Q[2]]), p, G, h, A, b)
    expected = qpth.QPFunction()(Q, p, G, h, A, b) * torch.tensor([[1], [0], [1]])
    torch.testing.assert_close(z, expected)


def test_an_asymmetric_q_counts_through_its_symmetric_part_where_qpth_takes_it_as_it_is():
    skewed, loose = Q + 0.1 * (Q.triu() - Q.tril()), (G, h + 1e3, EMPTY, EMPTY)
    ours, theirs = (function()(skewed, p, *loose) for function in (QPFunction, qpth.QPFunction))
    torch.testing.assert_close(ours, torch.linalg.solve(Q, -p))
    torch.testing.assert_close(theirs, torch.linalg.solve(skewed, -p))


def test_float64_data_may_conflict_by_the_rounding_of_float32():
    given = WORKLOADS["deepemd"](0, 8)
    supply = given["h"][:, -50:].view(8, 2, 25).sum(2).amin(1, keepdim=True)
    assert (given["b"] > supply + 1e-7).any()
    z = QPFunction()(**given)
    assert ((given["G"] @ z[..., None])[..., 0] - given["h"]).max() < 1e-5
    torch.testing.assert_close(z, QPFunction()(**given | {"b": supply}), rtol=0, atol=1e-5)
    with pytest.raises(InfeasibleError):
        QPFunction()(**given | {"b": 1.0001 * supply})


def test_sparse_matrices_give_what_qpth_gives_for_the_dense_ones():
    # Out of order, and with one place of each twice.
    places = [(M[0].abs() > 0.3).nonzero().flip(0).T for M in (Q + torch.eye(5), G, A)]
    places = [torch.cat([each, each[:, :1]], 1) for each in places]
    shapes = [M.shape[1:] for M in (Q, G, A)]
    values = [M[:, *each] for M, each in zip((Q + torch.eye(5), G, A), places, strict=True)]

    def densely(*inputs):
        dense = list(inputs)
        for at, (rows, columns), (m, n) in zip((0, 2, 4), places, shapes, strict=True):
            dense[at] = p.new_zeros(3, m * n).index_add(1, rows * n + columns, inputs[at])
            dense[at] = dense[at].view(3, m, n)
        return qpth.QPFunction()(*dense)

    inputs = (values[0], p, values[1], h, values[2], b)
    layout = [part for pair in zip(places, shapes, strict=True) for part in pair]
    ours, theirs = run(lambda: SpQPFunction(*layout), inputs), run(lambda: densely, inputs)
    torch.testing.assert_close(ours, theirs, atol=1e-5, rtol=1e-5)
    with pytest.raises(InputError, match="Gv does not match Gi"):
        SpQPFunction(*layout)(values[0], p, values[1][:, 1:], h, values[2], b)
    with pytest.raises(InputError, match="Qi does not hold places"):
        SpQPFunction(places[0] + 1, *layout[1:])
