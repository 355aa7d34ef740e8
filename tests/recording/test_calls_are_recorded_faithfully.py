import signal
import subprocess
import sys

import pytest
import torch
from torch.testing import assert_close

from lqpbench import Diagonal, InfeasibleError, InputError, LowRank, QPLayer, record, solve_qp
from lqpbench.compat import CvxpyLayer, QPFunction
from lqpbench.problems.planted import Recipe, plant
from lqpbench.problems.qp_files import dense_problem, find_problems, load_problem

EMPTY = torch.Tensor()
Q, p, G, h, A, b, _, _ = plant(Recipe(n=5, batch=3, inequalities=4, equalities=1, bounds=())).qp


def recorded(folder):
    files = find_problems([folder]).items()
    return {int(name.removeprefix("call-")): load_problem(path) for name, path in files}


def solution_of(problem):
    return solve_qp(*dense_problem(problem.qp)).z


@pytest.mark.parametrize("library", ["qpth.qp", "lqpbench.compat"])
def test_dtype_sharing_and_gradients_are_kept_of_layers_old_and_new(tmp_path, library):
    function = pytest.importorskip(library).QPFunction
    early, cost = function(), p.float().requires_grad_()
    inputs = (Q[0].float().expand(3, 5, 5), cost, G.float(), h.float(), EMPTY, EMPTY)
    for folder in (tmp_path / "first", tmp_path / "again"):
        with record(folder):
            z = early(*inputs)
            z.sum().backward()
            early = function()
            with torch.no_grad():
                early(*inputs)
        early(*inputs)
        training, testing = recorded(folder).values()
        assert (training.dtype, training.gradients, testing.gradients) == ("float32", ("p",), ())
        assert_close(training.qp[:5], (Q[0].float(), *inputs[1:4], None), rtol=0, atol=1e-6)
        assert_close(solution_of(training), z, rtol=0, atol=1e-3)


@pytest.mark.parametrize(
    "given",
    [
        {"Q": Diagonal(p.abs()), "lb": 0, "ub": torch.ones(3, 1).double()},
        {"Q": LowRank(G.mT, p[0].abs()), "A": A, "b": b},
        {"Q": Q.to_sparse(), "G": G[0].to_sparse(), "h": h.abs()},
        {"Q": Q, "p": torch.stack([p, -p]), "lb": -p[0].abs()},
    ],
    ids=["diagonal", "low rank", "sparse", "two batch dimensions"],
)
def test_every_form_of_input_comes_back_as_the_same_problem(tmp_path, given):
    with record(tmp_path):
        z = QPLayer(ridge=0.5)(**{"p": p} | given)
    (problem,) = recorded(tmp_path).values()
    assert_close(solution_of(problem), z.reshape(-1, 5))
    assert isinstance(given["Q"], torch.Tensor) or type(problem.structured_Q) is type(given["Q"])


@pytest.mark.parametrize("library", ["cvxpylayers.torch", "lqpbench.compat"])
def test_a_cvxpy_model_is_kept_as_its_qp(tmp_path, library):
    cp = pytest.importorskip("cvxpy")
    x, y = cp.Variable(5), cp.Parameter(5)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - y)), [x >= 0])
    layer = pytest.importorskip(library).CvxpyLayer(problem, [y], [x])
    with record(tmp_path):
        layer(p.clone().requires_grad_())
    (call,) = recorded(tmp_path).values()
    assert call.gradients == ("p",)
    assert_close(solution_of(call), p.relu())


def test_a_model_that_is_no_qp_runs_with_one_note(tmp_path, capsys):
    cp, _ = pytest.importorskip("cvxpy"), pytest.importorskip("cvxpylayers")
    x, y = cp.Variable(5), cp.Parameter(5)
    with pytest.warns(UserWarning, match="second-order"):
        layer = CvxpyLayer(cp.Problem(cp.Minimize(y @ x), [cp.norm(x) <= 1]), [y], [x])
    with record(tmp_path):
        for _ in range(2):
            assert_close(layer(p[0])[0], -p[0] / p[0].norm(), rtol=0, atol=1e-3)
    assert capsys.readouterr().err.count("second-order cone") == 1


def test_the_sample_spans_the_run_and_every_layer(tmp_path):
    with record(tmp_path, max_calls=10):
        for step in range(200):
            solve_qp(Q, p + step)
            solve_qp(Q, p + step, lb=0)
    calls = recorded(tmp_path)
    assert len(calls) == 10
    for number, call in calls.items():
        assert_close(call.qp.p, p + (number - 1) // 2)
    for first in (1, 2):
        numbers = torch.tensor([*(number for number in calls if number % 2 == first % 2), 400])
        assert numbers[0] == first
        assert numbers.diff().max() <= 128


def test_the_folder_keeps_to_its_size(tmp_path, capsys):
    with record(tmp_path, max_megabytes=0.004):
        solve_qp(Q, p)
        solve_qp(Q[0], torch.linspace(0, 1, 5000).double().view(-1, 5), lb=0)
        for _ in range(50):
            solve_qp(Q, p)
    assert 2000 < sum(file.stat().st_size for file in tmp_path.iterdir()) <= 4000
    assert min(recorded(tmp_path)) == 1
    assert "raise the limit" in capsys.readouterr().err


def test_the_last_call_that_raised_is_kept(tmp_path):
    with record(tmp_path, max_calls=3):
        for number in range(1, 40):
            if number % 6:
                QPFunction()(Q, p, G, h, A, b)
                continue
            with pytest.raises(InfeasibleError):
                QPFunction()(Q, p, 0 * G, -h.abs(), A, b)
    calls = recorded(tmp_path)
    assert (len(calls), calls[1].raised) == (3, None)
    assert calls[36].raised.startswith("InfeasibleError")


def test_bad_arguments_get_the_layer_s_own_error_and_no_recording_is_overwritten(tmp_path):
    with record(tmp_path):
        with pytest.raises(InputError, match="not a tensor"):
            solve_qp(Q, [1.0])
        with pytest.raises(InputError, match="already running"), record(tmp_path):
            pass
        solve_qp(Q, p)
    with pytest.raises(InputError, match="already holds"), record(tmp_path):
        pass
    assert list(recorded(tmp_path)) == [2]


SCRIPT = """
import os, sys
assert "torch" not in sys.modules and __name__ == "__main__"
import beside, torch
from qpth.qp import QPFunction
print(sys.argv[1:], flush=True)
e = torch.Tensor()
for _ in range(3):
    QPFunction()(torch.eye(2), torch.ones(4, 2), -torch.eye(2), torch.zeros(2), e, e)
os.kill(os.getpid(), 9)
"""


def run_script(folder, text, *arguments):
    (folder / "train.py").write_text(text)
    command = [sys.executable, "-m", "lqpbench", "record", "--out", folder / "calls"]
    return subprocess.run(
        [*command, folder / "train.py", *arguments], capture_output=True, text=True
    )


def test_a_killed_script_loses_nothing(tmp_path):
    pytest.importorskip("qpth")
    (tmp_path / "beside.py").touch()
    done = run_script(tmp_path, SCRIPT, "--out", "x", "--", "-h")
    assert done.stdout == "['--out', 'x', '--', '-h']\n", done.stderr
    assert done.returncode == -signal.SIGKILL
    assert list(recorded(tmp_path / "calls")) == [1, 2, 3]


@pytest.mark.parametrize(
    ("text", "status", "said"),
    [
        ("", 0, "no call of a QP layer"),
        ("raise SystemExit(7)", 7, "no call"),
        ("import lqpbench; raise lqpbench.InputError('mine')", 1, "InputError: mine"),
        ("raise KeyboardInterrupt", 130, 'train.py", line 1'),
    ],
)
def test_the_script_s_end_passes_through(tmp_path, text, status, said):
    done = run_script(tmp_path, text)
    assert (done.returncode, done.stdout) == (status, "")
    assert said in done.stderr
    assert "record.py" not in done.stderr
