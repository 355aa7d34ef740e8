import math
import pickle

import numpy as np
import pytest
import torch

from lqpbench.adapters.registry import get_adapter
from lqpbench.bench.measuring.accuracy import Reference
from lqpbench.bench.measuring.measure import Answer, Runner
from lqpbench.bench.measuring.workload import Workload
from lqpbench.bench.sweeps.suites import SUITES, generate, tiny_like
from lqpbench.problems.qp_files import read_problem
from lqpbench.qp.problem import QP


def answer_of(workload, layer="admm-fp", tol=1e-11):
    return Runner(get_adapter(layer), workload, tol).inspect().answer


@pytest.fixture(scope="module")
def judged():
    workload = generate("paper", 8, 4)
    return Reference(workload), answer_of(workload)


def test_a_planted_error_is_read_back_in_its_own_input(judged):
    reference, answer = judged
    accuracy = reference.judge(
        Answer(answer.z, answer.gradients | {"p": answer.gradients["p"] * 1.01})
    )
    assert accuracy.gradient_error == accuracy.gradient_errors.pop("p") == pytest.approx(0.01, 1e-3)
    assert max(accuracy.solution_error, *accuracy.gradient_errors.values()) < 1e-8
    assert (accuracy.members_checked, accuracy.solved_share, accuracy.note) == (4, 1, "")


def test_infeasible_suboptimal_and_nan_members_are_not_solved(judged):
    reference, answer = judged
    z = answer.z.copy()
    z[0, 0] += 1e-4
    z[1] = 1 / 8
    z[2, 3] = np.nan
    accuracy = reference.judge(Answer(z, answer.gradients))
    assert (accuracy.solved_share, accuracy.solution_error) == (0.25, math.inf)
    assert accuracy.note == "NaN or infinity in z"


def test_a_nan_beyond_the_checked_members_is_seen(monkeypatch):
    def layer(p, **_):
        return p * torch.tensor([1, 1, math.nan])[:, None]

    monkeypatch.setattr("lqpbench.bench.measuring.workload._MOST_CHECKED", 2)
    workload = generate("paper", 4, 3)
    accuracy = Reference(workload).judge(answer_of(workload, layer, None))
    assert accuracy.solution_error == accuracy.gradient_errors["p"] == math.inf
    assert accuracy.note == "NaN or infinity in z, the gradient of p"


@pytest.mark.parametrize(("second", "unsolved"), [([0.3, 0.7], 0), ([0.3, 0.3], 1)])
def test_a_unique_member_does_not_cover_for_one_that_is_not(second, unsolved):
    ones = torch.ones(2, 2, dtype=torch.float64)
    Q = torch.stack([torch.eye(2), torch.zeros(2, 2)])
    qp = QP(Q, ones, A=ones[:, None], b=ones[:, :1], lb=0 * ones)
    reference = Reference(Workload.of(qp, "float64", seed=0))
    accuracy = reference.judge(Answer(np.array([[0.5, 0.5], second]), {}))
    assert accuracy.solution_error < 1e-12
    assert accuracy.nonunique_unsolved == unsolved


def test_the_solved_share_does_not_depend_on_the_units():
    workload = generate("portfolio", 6, 2)
    answer = answer_of(workload)
    for unit in (1e-8, 1, 1e8):
        reference = Reference(
            Workload(workload.qp._replace(Q=workload.qp.Q * unit), workload.cotangent)
        )
        assert reference.judge(answer).solved_share == 1
        assert reference.judge(Answer(0.9 * answer.z + 0.1 / 6, {})).solved_share == 0


@pytest.mark.parametrize("batch", [2, 4, 7])
def test_a_shared_gradient_is_judged_at_any_batch(batch, monkeypatch):
    monkeypatch.setattr("lqpbench.bench.measuring.workload._MOST_CHECKED", 4)
    workload = generate("shared-q", 8, 7)
    reference, answer = Reference(workload), answer_of(workload.first(batch))
    accuracy = reference.judge(answer)
    assert accuracy.members_checked == min(batch, 4)
    assert accuracy.gradient_errors["Q"] <= accuracy.gradient_error < 1e-8
    averaged = Answer(answer.z, {"Q": answer.gradients["Q"] / batch})
    assert reference.judge(averaged).gradient_error == pytest.approx(1 - 1 / batch)


def test_what_is_not_unique_or_has_no_solution_is_not_held_against_a_layer():
    """Any point of the segment solves member 0, and member 1 is infeasible."""
    ones = torch.ones(2, 2, dtype=torch.float64)
    b = torch.tensor([[1.0], [-1.0]], dtype=torch.float64)
    qp = QP(torch.zeros(2, 2, 2).double(), ones, A=ones[:, None], b=b, lb=0 * ones)
    reference = Reference(Workload.of(qp, "float64", seed=0))
    z, gradients = np.array([[0.3, 0.7], [0.0, 0.0]]), {"p": np.ones((2, 2))}
    accuracy = reference.judge(Answer(z, gradients))
    assert (accuracy.members_checked, accuracy.solved_share) == (1, 1)
    assert accuracy.solution_error is accuracy.gradient_error is None
    assert accuracy.not_differentiated == ["Q", "A", "b", "lb"]
    for words in ("no solution for 1 of 2", "no unique gradient", "does not differentiate Q, A"):
        assert words in accuracy.note
    assert reference.judge(Answer(z, {"p": np.full((2, 2), np.nan)})).gradient_error == math.inf


@pytest.mark.parametrize("suite", SUITES)
def test_lqp_is_exact_on_every_suite_and_on_its_warm_up_problem(suite):
    whole = generate(suite, 12, 3)
    for workload in (whole, tiny_like(whole)):
        assert workload.qp.present().keys() == whole.qp.present().keys()
        accuracy = Reference(workload).judge(answer_of(workload, "lqp", None))
        assert accuracy.solved_share == 1
        assert max(accuracy.solution_error, accuracy.gradient_error) < 1e-8


def test_a_smaller_batch_travels_without_the_rest():
    whole = generate("paper", 20, 50, "float32")
    sent = pickle.dumps(whole.first(2))
    assert len(sent) < len(pickle.dumps(whole)) / 10
    torch.testing.assert_close(pickle.loads(sent).qp.Q, whole.qp.Q[:2], rtol=0, atol=0)


@pytest.mark.parametrize("name", ["mpc/QUADCMPC4.npz", "maros_meszaros/QFORPLAN.mat"])
def test_a_problem_at_the_oracle_s_limit_is_still_judged(data_dir, name):
    workload = Workload.of(read_problem(data_dir / name), "float64", seed=0)
    accuracy = Reference(workload).judge(Answer(np.ones(workload.qp.p.shape), {}))
    assert (accuracy.members_checked, accuracy.solved_share) == (1, 0)
