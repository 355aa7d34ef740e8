"""Kernels use raw pointers, so their buffers are fenced here, and filled with poison."""

import ctypes

import pytest
import torch

from lqpbench import solve_qp
from lqpbench.layer.dense import engine, workspace
from lqpbench.problems.generators import inequality, paper, shared_q
from lqpbench.qp.problem import QP
from tests.layer.awkward.survey import draw

FENCE = 256


@pytest.fixture
def fenced(monkeypatch):
    """Solves with every byte of the workspace set to `poison`, and checks the fences after."""
    layout = workspace._layout

    def spread(*shape):
        sizes, offsets, end = layout(*shape)
        return sizes, [at + FENCE * (i + 1) for i, at in enumerate(offsets)], end + FENCE * 99

    def poisoned(*shape):
        array = workspace.workspaces(*shape)
        array.memory[:] = solve.poison
        return array

    def check_fences(array):
        names = [
            name
            for name, kind in workspace.Work.__annotations__.items()
            if kind not in (int, float)
        ]
        for name in names:
            fence = ctypes.string_at(getattr(array[0], name) - FENCE, FENCE)
            assert set(fence) == {solve.poison}, f"written just before {name}"

    def solve(qp, poison):
        solve.poison = poison
        leaves = {name: t.clone().requires_grad_() for name, t in qp.present().items()}
        solution = solve_qp(**leaves, on_failure="mask", route="dense")
        loss = solution.z.square().sum() + solution.box_dual.sum()
        return solution.z, solution.iterations, torch.autograd.grad(loss, list(leaves.values()))

    monkeypatch.setattr(workspace, "_layout", spread)
    monkeypatch.setattr(workspace, "_kept", type("Nothing", (), {})())
    monkeypatch.setattr(engine, "workspaces", poisoned)
    monkeypatch.setattr(engine, "keep_if_small", check_fences)
    return solve


def test_nothing_is_overrun_or_read_before_it_is_written(fenced):
    for seed in range(150):
        qp = QP(**draw(seed)[1].tensors())
        torch.testing.assert_close(fenced(qp, 255), fenced(qp, 0), rtol=0, atol=0)


@pytest.mark.parametrize(
    ("generator", "n", "batch"),
    [(paper, 43, 2), (paper, 64, 2), (inequality, 21, 2), (shared_q, 301, 40)],
)
def test_nor_by_the_sweeps_the_dual_method_or_a_shared_inverse(fenced, generator, n, batch):
    qp = generator(n, batch, 0)
    torch.testing.assert_close(fenced(qp, 255), fenced(qp, 0), rtol=0, atol=0)
