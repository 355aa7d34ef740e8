"""The kernels use raw pointers, so their buffers are fenced here, and filled with poison."""

import ctypes

import pytest
import torch

from lqpbench.layer.sparse import engine, route, symbolic, workspace
from lqpbench.layer.structure.inspection import inspect, merged_rows
from lqpbench.problems.workloads import WORKLOADS
from lqpbench.qp.problem import QP
from lqpbench.qp.settings import Settings
from tests.layer.awkward.survey import draw


def layout_with_fences(pattern):
    """A vector lies before each buffer but the first. Those in the kept block are copied too."""
    starts, kept, end = workspace.layout(pattern)
    inside = starts.index(kept)
    return [start + i for i, start in enumerate(starts)], kept + inside - 1, end + len(starts)


def solve(qp, lanes, poison, monkeypatch):
    made, make = [], engine._workspaces

    def poisoned(*arguments):
        made.append(make(*arguments))
        made[-1].memory.view(torch.uint8).fill_(poison)
        return made[-1]

    with monkeypatch.context() as patch:
        patch.setattr(engine, "_workspaces", poisoned)
        patch.setattr(engine, "_MOST_SPARE_BYTES", -1)
        patch.setattr(route, "analysis_of", symbolic.Analysis)
        patch.setattr(symbolic, "layout", layout_with_fences)
        batch, reduction = tuple(qp.batch_shape), merged_rows(qp, inspect(qp))
        solved = route.solve(qp, batch, reduction, lanes, Settings(), None, True, False)
        z, duals = solved.answer[:2]
        adjoint = solved.adjoint(qp, solved.kept, z, duals)
    for spaces in made:
        for name in workspace._BUFFERS[1:]:
            fence = ctypes.string_at(getattr(spaces[0], name) - 8 * lanes, 8 * lanes)
            assert set(fence) == {poison}, f"written just before {name}"
    return z, duals, adjoint


@pytest.mark.parametrize("lanes", [1, 8])
def test_nothing_is_overrun_or_read_before_it_is_written(lanes, monkeypatch):
    problems = [QP(**draw(seed)[1].tensors()) for seed in range(30)]
    problems += [WORKLOADS[name].problem(batch=3) for name in ("sudoku4_init", "mpc_10")]
    for qp in problems:
        answers = [solve(qp, lanes, poison, monkeypatch) for poison in (255, 0)]
        torch.testing.assert_close(*answers, rtol=0, atol=0)
