import json

import numpy as np
import pytest
import torch
from scipy.optimize import linprog

from lqpbench.cli.main import main
from lqpbench.experiments.decisions import learning, plan
from lqpbench.experiments.decisions.tasks import TASKS


@pytest.fixture(autouse=True)
def small(monkeypatch):
    monkeypatch.setattr(plan, "SAMPLES", {"training": 200, "validation": 24, "test": 24})
    monkeypatch.setattr(plan, "DEGREES", (6,))
    monkeypatch.setattr(plan, "STRENGTHS", dict.fromkeys(plan.STRENGTHS, (0.3,)))
    threads = torch.get_num_threads()
    yield
    torch.set_num_threads(threads)


@pytest.mark.parametrize("name", TASKS)
def test_regret_agrees_with_another_solver(name):
    trial = plan.Trial(task=name, degree=6, seed=0, steps=1, batch=1, learning_rates=(), threads=1)
    task, (*_, test) = learning.draw(trial)
    weights = torch.tensor(task.sign * np.random.default_rng(0).random((6, task.n)))

    def costs(predicted):
        decisions = [linprog(p, *task.as_rows()).x for p in predicted.numpy()]
        return (test.p.numpy() * decisions).sum()

    expected = (costs(test.features @ weights) - costs(test.p)) / abs(costs(test.p))
    assert learning.regret(task, weights, test) == pytest.approx(expected)


def test_the_command_shows_that_only_exact_gradients_do_not_learn(tmp_path, capsys):
    options = ["--trials", "1", "--epochs", "30", "--learning-rate", "0.1", "--out", str(tmp_path)]
    assert main(["experiment", "decision-focused", *options]) == 0
    rows = json.loads((tmp_path / "results.json").read_text())["rows"]
    for task in TASKS:
        found = {row["method"]: row for row in rows if row["task"] == task}
        exact = found.pop("exact gradients")
        assert exact["zero_gradients"] > 0.9
        assert len(found) == 4
        for row in found.values():
            assert row["test_regret"] < exact["test_regret"] / 2
            assert f"{row['test_regret']:.2%}" in (tmp_path / "report.md").read_text()
    assert "gradient_smoothing" in capsys.readouterr().out


def test_an_option_that_would_be_ignored_is_refused(capsys):
    assert main(["experiment", "decision-focused", "--layers", "qpth"]) == 2
    assert "no use for --layers" in capsys.readouterr().err
