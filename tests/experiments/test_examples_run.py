import json
import runpy
import subprocess
import sys
from pathlib import Path

import pytest
import torch

EXAMPLES = Path(__file__).parents[2] / "examples"


def printed_numbers(script, capsys):
    with torch.random.fork_rng():
        runpy.run_path(str(EXAMPLES / script), run_name="__main__")
    return [float(line.split()[-1]) for line in capsys.readouterr().out.splitlines()]


def test_training_improves_the_portfolio(capsys):
    before, after = printed_numbers("train_portfolio.py", capsys)
    assert after > before + 1e-3


def test_smoothing_learns_decisions_that_exact_gradients_do_not(capsys):
    exact, smoothed = printed_numbers("train_decisions.py", capsys)
    assert exact < 0.8 < 0.95 < smoothed


def test_both_steps_from_qpth_agree(capsys):
    solutions, gradients = printed_numbers("move_from_qpth.py", capsys)
    assert max(solutions, gradients) < 1e-9


def test_a_cvxpy_model_learns(capsys):
    pytest.importorskip("cvxpy")
    before, after = printed_numbers("move_from_cvxpylayers.py", capsys)
    assert after < before / 2


def test_your_layer_is_verified_and_timed(tmp_path):
    script = [sys.executable, EXAMPLES / "check_your_layer.py"]
    done = subprocess.run(script, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    rows = json.loads((tmp_path / "results/paper-1/results.json").read_text())["rows"]
    assert [row["status"] for row in rows] == ["ok", "ok"]
    assert max(row["gradient_error"] for row in rows) < 1e-6
