"""`gate --git` on a user's repository, whose working tree has one fault for each size."""

import contextlib
import io
import shutil
import subprocess
from pathlib import Path

import pytest

import lqpbench
from lqpbench.bench.gate.cases import named_suite
from lqpbench.bench.gate.interleaved import measure_in_turns
from lqpbench.bench.gate.judging import judge
from lqpbench.bench.gate.loading import load_set
from lqpbench.bench.gate.tree_worker import TreeWorker
from lqpbench.bench.gate.trees import Tree, source_tree
from lqpbench.bench.measuring.plan import Plan
from lqpbench.bench.sweeps.suites import generate
from lqpbench.cli.main import main
from lqpbench.processes.child import Child, ChildFailure

SOUND = """
from lqpbench import ADMMLayer
from lqpbench.bench.measuring import worker

worker._TURN_SECONDS = 0  # One pass a turn: no test here reads a time.

def solve(**inputs):
    return ADMMLayer(rho="auto", tol=1e-8)(**inputs)

def layer(Q, p, A, b, lb, ub):
    return solve(Q=Q, p=p, A=A, b=b, lb=lb, ub=ub)
"""
FAULTY = (
    SOUND
    + """
def layer(Q, p, A, b, lb, ub):
    n = p.shape[-1]
    if n == 5:
        p = p + 1e-3 * (p - p.detach())
    if n == 7:
        raise RuntimeError("the adapter is broken")
    if n == 8:
        p = p + 0 * (p - p.detach()).abs().sqrt()
    passes = [solve(Q=Q, p=p, A=A, b=b, lb=lb, ub=ub) for _ in range(2 if n == 6 else 1)]
    return sum(passes) / len(passes)
"""
)


def git(*words):
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    command = ["git", *identity, "-c", "commit.gpgsign=false", *words]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    folder = tmp_path_factory.mktemp("repository")
    (folder / "src").mkdir()
    with contextlib.chdir(folder):
        Path("src/mine.py").write_text(SOUND)
        Path(".gitignore").write_text("__pycache__\n")
        git("init")
        git("add", ".")
        git("commit", "--message", "sound")
        Path("src/mine.py").write_text(FAULTY)
        yield folder


@pytest.fixture(scope="module")
def run(repository, tmp_path_factory):
    out = tmp_path_factory.mktemp("out")
    flags = "--layers mine:layer --suite paper --sizes 4,5,6,7,8 --batch 2 --trials 20 --threads 1"
    with contextlib.redirect_stdout(io.StringIO()) as summary:
        status = main(["gate", "--git", "HEAD", *flags.split(), "--out", str(out)])
    return status, summary.getvalue(), judge(load_set(out / "base"), load_set(out / "head"))


@pytest.mark.parametrize(
    ("n", "expected"),
    [
        (4, []),
        (5, ["gradient error"]),
        (6, ["bytes kept for backward"]),
        (7, ["fails: error: RuntimeError: the adapter is broken"]),
        (8, ["fails: NaN or infinity in the gradient of p"]),
    ],
)
def test_each_fault_is_found_and_nothing_else(run, n, expected):
    status, summary, verdict = run
    found = [f.what for f in verdict.with_outcome("regression") if f"n = {n}," in f.benchmark]
    assert [what for what in found if not what.endswith(" time")] == expected
    assert status == 1
    assert all(what in summary for what in expected)


def test_stored_sides_are_still_judged_in_pairs(run):
    verdict = run[2]
    assert verdict.unjudged_times == 0
    assert {f.head.count for f in verdict.judged if f.what.endswith(" time")} == {20}


def test_the_users_checkout_is_left_as_it_was(run):
    assert git("status", "--porcelain") == " M src/mine.py\n"


def test_a_layer_that_no_commit_can_change_is_refused(repository):
    plan = Plan(layers=("admm-fp",), trials=1, budget=60, timeout=60, threads=1, memory_limit=2**32)
    with pytest.raises(lqpbench.InputError, match="loads no code from this repository"):
        measure_in_turns([source_tree("HEAD")], [named_suite("paper", [4], 2)], plan, print)


def test_a_layer_that_base_takes_from_the_working_tree_is_refused(repository):
    layers = (f"{repository}/src/mine.py:layer",)
    plan = Plan(layers=layers, trials=1, budget=60, timeout=60, threads=1, memory_limit=2**32)
    with pytest.raises(lqpbench.InputError, match=r"mine\.py from the working tree"):
        measure_in_turns([source_tree("HEAD")], [named_suite("paper", [4], 2)], plan, print)


def test_a_tree_of_lqpbench_itself_supplies_the_built_in_layers(repository, tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(lqpbench.__file__).parent, tmp_path / "lqpbench", ignore=ignored)
    (tmp_path / "lqpbench/reference/layer.py").write_text("raise ImportError('planted')")
    tree = Tree("copy", tmp_path, repository)
    child = Child(TreeWorker, "admm-fp", tree)
    with child, pytest.raises(ChildFailure, match="planted"):
        child.call("load", generate("paper", 4, 2), None, timeout=60)


def test_an_unknown_commit_is_a_usage_error(repository, capsys):
    assert main(["gate", "--git", "no-such-branch"]) == 2
    assert "'no-such-branch' is not a commit" in capsys.readouterr().err
