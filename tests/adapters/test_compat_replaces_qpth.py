import inspect

import pytest
import torch

from lqpbench import InfeasibleError, NonConvexError
from lqpbench.compat import QPFunction, QPSolvers
from lqpbench.problems.planted import Recipe, plant

qpth = pytest.importorskip("qpth.qp")
EMPTY = torch.Tensor()
Q, p, G, h, A, b, _, _ = plant(Recipe(n=5, batch=3, inequalities=4, equalities=1, bounds=())).qp


def run(function, inputs):
    inputs = [value.clone().requires_grad_(value.numel() > 0) for value in inputs]
    z = function()(*inputs)
    z.backward(torch.arange(z.numel(), dtype=z.dtype).cos().reshape(z.shape))
    return [z.detach(), *(value.grad for value in inputs)]


@pytest.mark.parametrize(
    "inputs",
    [(Q, p, G, h, A, b), (Q, p, G, h, EMPTY, EMPTY), (Q[0], p[0], G[0], h[0], A[0], b[0])],
    ids=["batched", "no equalities", "no batch"],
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
