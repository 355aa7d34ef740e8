import itertools

import pytest
import torch

from lqpbench import InputError, QPLayer, Status, solve_qp
from lqpbench.problems.generators import GENERATORS
from lqpbench.problems.planted import Recipe, plant
from lqpbench.qp.problem import QP, RANKS
from lqpbench.verify.oracles.exact import solve_exact


def assert_exact(qp, engine):
    leaves = {name: t.detach().requires_grad_() for name, t in qp.present().items()}
    z, exact = QPLayer(engine=engine)(**leaves), solve_exact(qp)
    cotangent = torch.randn(z.shape, generator=torch.Generator().manual_seed(0)).double()
    z.backward(cotangent)
    assert exact.solution_error(z.detach()).max() < 1e-9
    errors = exact.gradient_errors(cotangent, {name: leaf.grad for name, leaf in leaves.items()})
    assert max(errors.values()) < 1e-8, errors


@pytest.mark.parametrize("suite", GENERATORS)
@pytest.mark.parametrize("n", [7, 33, 70])
def test_every_suite_is_exact(suite, n, engine):
    assert_exact(GENERATORS[suite](n, 3, 0), engine)


def test_every_size_is_factored_rightly():
    """The compiled Cholesky pads to strips of 8 and 16 columns, so each remainder is a case."""
    for n in range(1, 51):
        qp = GENERATORS["paper"](n, 1, n)
        solution = solve_qp(qp.Q, qp.p)
        torch.testing.assert_close(solution.z, -torch.linalg.solve(qp.Q, qp.p), rtol=0, atol=1e-9)
        assert solution.iterations == 1
        lowest = torch.linalg.eigvalsh(qp.Q)[0, 0]
        shifts = torch.tensor([-1e-3, 1e-3]).double()[:, None, None] - lowest
        shifted = solve_qp(qp.Q + shifts * torch.eye(n), qp.p, on_failure="mask")
        assert shifted.status.tolist() == [Status.NONCONVEX, Status.SOLVED], n


@pytest.mark.parametrize("blocks", list(itertools.product([0, 1], repeat=4)), ids=str)
def test_any_block_may_be_absent(planted, engine, blocks):
    names = [
        pair
        for pair, gone in zip((("G", "h"), ("A", "b"), ("lb",), ("ub",)), blocks, strict=True)
        if gone
    ]
    assert_exact(planted.qp._replace(**dict.fromkeys(itertools.chain(*names))), engine)


def test_batch_dimensions_broadcast(engine):
    qp = GENERATORS["paper"](4, 6, 0)
    mixed = QP(
        qp.Q[:2, None],
        qp.p[:3],
        G=qp.Q[:1, :2],
        h=qp.ub[:, :2].reshape(2, 3, 2),
        A=qp.A[0],
        b=qp.b[:1, None],
        lb=qp.lb[:3, :1],
        ub=qp.ub[0, 0],
    )
    assert solve_qp(*mixed, engine=engine).status.shape == (2, 3)
    assert_exact(mixed, engine)


def test_large_shared_matrices_get_the_sum_of_their_gradients(engine):
    qp = GENERATORS["shared-q"](40, 40, 0)
    rows = torch.randn(2, 21, 40, generator=torch.Generator().manual_seed(0)).double()
    shared = qp._replace(A=rows[0], b=torch.zeros(21).double(), G=rows[1], h=qp.ub[0, :21])
    assert_exact(shared, engine)


def test_strides_and_asymmetry_do_not_matter(planted, engine):
    strided = {
        name: t.repeat_interleave(2, -1)[..., ::2] for name, t in planted.qp.present().items()
    }
    skew = planted.qp.Q.triu(1) * 7
    assert_exact(QP(**strided)._replace(Q=(planted.qp.Q + skew - skew.mT).mT), engine)
    assert_exact(planted.qp._replace(Q=planted.qp.Q[0].expand(3, 5, 5)), engine)


def test_an_empty_batch(planted, engine):
    empty = {name: t[:0].requires_grad_() for name, t in planted.qp.present().items()}
    empty["Q"] = planted.qp.Q[0].requires_grad_()
    solution = solve_qp(**empty, engine=engine)
    assert solution.z.shape == (0, 5)
    assert solution.status.shape == (0,)
    solution.z.sum().backward()
    assert empty["Q"].grad.eq(0).all()


def test_blocks_without_rows(planted, engine):
    Q, p, G, h, A, b, _, _ = planted.qp
    rowless = [t.clone().requires_grad_() for t in (G[:, :0], h[:, :0], A[0, :0], b[0, :0])]
    z = QPLayer(engine=engine)(Q, p, *rowless)
    torch.testing.assert_close(z, -torch.linalg.solve(Q, p))
    z.sum().backward()
    assert all(t.grad.shape == t.shape for t in rowless)


@pytest.mark.parametrize("suite", GENERATORS)
def test_a_member_ignores_its_batch_and_the_thread_count(suite, engine):
    qp, threads = GENERATORS[suite](40, 6, 0), torch.get_num_threads()
    try:
        torch.set_num_threads(2)
        together = solve_qp(*qp, engine=engine)
        torch.set_num_threads(1)
        last = {name: t[-1] if t.ndim > RANKS[name] else t for name, t in qp.present().items()}
        alone = solve_qp(**last, engine=engine)
    finally:
        torch.set_num_threads(threads)
    # Torch's own kernels round by batch size; ours do not.
    tolerance = 0 if engine == "compiled" else 1e-9
    torch.testing.assert_close(together.z[-1], alone.z, rtol=0, atol=tolerance)


@pytest.mark.parametrize("inequalities", [0, 20])
def test_a_warm_start_saves_iterations(engine, inequalities):
    qp = plant(Recipe(n=20, batch=3, inequalities=inequalities, equalities=1, condition=1e3)).qp
    cold = solve_qp(*qp, engine=engine)
    moved = qp._replace(p=qp.p * 1.001)
    warm = solve_qp(*moved, engine=engine, warm_start=cold)
    assert (warm.iterations < cold.iterations).all()
    torch.testing.assert_close(warm.z, solve_qp(*moved, engine=engine).z)
    misled = solve_qp(*qp._replace(p=-qp.p), engine=engine, warm_start=cold)
    torch.testing.assert_close(misled.z, solve_qp(*qp._replace(p=-qp.p), engine=engine).z)
    with pytest.raises(InputError, match="warm_start has batch shape"):
        solve_qp(*(t if t is None else t[:2] for t in qp), warm_start=cold)
