"""Blocks are used again without changing an answer, and a shared Q is not multiplied."""

import mmap

import numpy as np
import pytest
import torch

from lqpbench import Method, QPLayer, solve_qp
from lqpbench.bench.measuring.saved import saved_bytes
from lqpbench.layer.dense import engine
from lqpbench.native import buffers
from lqpbench.problems.generators import paper, shared_q
from lqpbench.qp.problem import QP
from tests.layer.awkward.mixed import natural

recycles = pytest.mark.skipif(not hasattr(mmap, "MADV_HUGEPAGE"), reason="needs Linux")


def gradient_of_q(qp):
    Q = qp.Q.detach().requires_grad_()
    return torch.autograd.grad(QPLayer()(*qp._replace(Q=Q)).square().sum(), Q)[0]


@recycles
def test_a_block_is_used_again_only_when_no_view_of_it_lives():
    first, second = paper(100, 64, 0), paper(100, 64, 1)
    gradient = gradient_of_q(first)
    address, expected, view = gradient.data_ptr(), gradient.clone(), gradient[5].numpy()[1:]
    del gradient
    other = gradient_of_q(second)
    assert other.data_ptr() != address
    assert (view == expected[5, 1:].numpy()).all()
    del view
    again = gradient_of_q(first)
    assert again.data_ptr() == address
    assert torch.equal(again, expected)


@recycles
def test_blocks_do_not_pile_up_when_shapes_keep_changing():
    for rows in [*range(600, 640), *range(600, 640)]:
        buffers.empty_tensor((rows, 1000), torch.float64)
    assert sum(map(len, buffers._spare.values())) == 1


def test_a_middling_block_waits_for_its_last_view_and_few_are_kept():
    array = buffers.empty_array((300, 100), np.dtype(float))
    address, view = array.ctypes.data, array[1:][1:]
    del array
    other = buffers.empty_array((300, 100), np.dtype(float))
    assert other.ctypes.data != address
    del view
    assert buffers.empty_array((300, 100), np.dtype(float)).ctypes.data == address
    for rows in range(300, 340):
        buffers.empty_tensor((rows, 100), torch.float64)
    assert len(buffers._spare_middling) <= 12


def test_a_large_batch_keeps_no_factors_for_a_shared_q():
    qp = shared_q(200, 450, 0)
    z = QPLayer()(*qp._replace(p=qp.p.requires_grad_()))
    assert saved_bytes(z, qp.present().values()) < 10 * qp.p.nbytes


def test_factoring_again_gives_the_same_gradients(monkeypatch):
    def gradients(qp, **settings):
        leaves = {name: t.clone().requires_grad_() for name, t in qp.present().items()}
        solution = solve_qp(**leaves, on_failure="mask", route="dense", **settings)
        methods.update(solution.method.tolist())
        loss = solution.z.square().sum() + solution.box_dual.sum()
        return torch.autograd.grad(loss, list(leaves.values()))

    def with_three_costs(qp):
        return qp._replace(p=torch.stack([qp.p, -qp.p, qp.p / 3]))

    methods = set()
    drawn = (natural(np.random.default_rng(seed)) for seed in range(100))
    cases = [(with_three_costs(QP(**case.tensors())), {}) for case in drawn]
    cases += [(shared_q(70, 4, 0), {"ridge": 0.1}), (shared_q(9, 4, 0), {"max_iter": 1})]
    kept = [gradients(qp, **settings) for qp, settings in cases]
    monkeypatch.setattr(engine, "_MOST_BYTES_FOR_SHARED_Q", 0)
    for (qp, settings), expected in zip(cases, kept, strict=True):
        torch.testing.assert_close(gradients(qp, **settings), expected, rtol=1e-9, atol=1e-9)
    assert methods == set(Method) - {Method.INTERIOR_POINT}
