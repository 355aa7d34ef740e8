import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from lqpbench.bench.stored.results import load_results
from lqpbench.bench.stored.rows import bench_rows
from lqpbench.bench.sweeps.suites import SUITES, portfolio_suite
from lqpbench.cli.main import main
from lqpbench.market.options import ReadOptions
from lqpbench.problems.files.calls import Call, write_call


def status_of(words):
    try:
        return main(["bench", *words])
    except SystemExit as exit:
        return exit.code


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--layers lqp,qpht", "did you mean 'qpth'"),
        ("--layers ,", "at least one value"),
        ("--sizes 10,0", "at least 1, not '0'"),
        ("--sizes 1e3", "whole number"),
        ("--batch -1", "at least 1"),
        ("--tol nan", "between 0 and 1"),
        ("--tol default,1e-5", "keep one"),
        ("--budget inf", "finite"),
        (f"--seed {2**64}", "from 0 to"),
        ("--suite nope", "invalid choice"),
        ("--sizes 10,1000000", "smaller --sizes"),
        ("--suite portfolio --sizes 1000000", "smaller --sizes"),
        ("--sizes 100 --batch 1000000000", "or less"),
        ("--prices absent.csv", "absent.csv"),
        ("--problems absent.npz", "absent.npz"),
        ("--problems a.npz --sizes 3", "leave out --sizes"),
        ("--suite paper --prices a.csv", "--suite portfolio"),
        ("--only knapsack", "add --suite workloads"),
        ("--suite workloads --only knapsak", "did you mean 'knapsack'"),
        ("--suite workloads --sizes 3", "leave out --sizes"),
        ("--suite workloads --only battery --batch 1000000000", "or less"),
        ("--suite portfolio --returns", "add --prices"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(
    words, message, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    assert status_of(words.split()) == 2
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_help_names_every_suite_and_imports_no_torch():
    command = [sys.executable, "-X", "importtime", "-m", "lqpbench", "bench", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert all(suite in done.stdout for suite in SUITES)
    assert "torch" not in done.stderr


def test_problem_files_give_each_layer_s_solved_share(tmp_path, monkeypatch, capsys):
    P, box = np.eye(2), {"lb": np.zeros(2), "ub": np.ones(2)}
    np.savez(tmp_path / "batched.npz", P=P, q=[[-0.5, 1.0], [-2.0, -0.25], [1.0, -0.5]], **box)
    np.savez(tmp_path / "rows.npz", P=P, q=[-1.0, -1.0], G=[[1.0, 2.0]], h=[1.0])
    out = tmp_path / "out"
    monkeypatch.setenv("HOME", str(tmp_path))
    words = ["--problems", str(tmp_path / "batched.npz"), "--problems=~/rows.npz", "--out=~/out"]
    words += ["--layers=admm-fp", "--tol=1e-9,1e-1", "--trials=1", "--threads=1"]
    assert status_of(words) == 0
    results = load_results(out)
    assert [
        (row["problem"], row["batch"], row["layer_tol"], row["status"]) for row in results.rows
    ] == [
        ("batched", 3, 1e-9, "ok"),
        ("batched", 3, 1e-1, "ok"),
        ("rows", 1, 1e-9, "unsupported"),
        ("rows", 1, 1e-1, "unsupported"),
    ]
    assert results.rows[0]["solved_share"] == 1 > results.rows[1]["solved_share"]
    assert results.settings["files"].keys() == {"batched", "rows"}
    assert str(tmp_path) not in (out / "results.json").read_text()
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert "admm-fp 1 of 2 50% n/a 1 unsupported" in lines


@pytest.mark.usefixtures("no_pictures")
def test_a_recording_keeps_its_terms_and_a_damaged_file_is_a_row(tmp_path, capsys):
    arrays = {"P": np.eye(2), "q": np.arange(6.0).reshape(3, 2)}
    for name, gradients in (("learns", ("p",)), ("fixed", ())):
        with (tmp_path / f"{name}.npz").open("wb") as file:
            write_call(file, arrays, Call("QPLayer", 1, "float32", gradients))
    (tmp_path / "broken.npz").write_bytes(b"PK")
    words = ["--problems", str(tmp_path), "--layers=admm-fp", "--trials=1", "--threads=1"]
    assert status_of([*words, "--out", str(tmp_path / "out")]) == 0
    broken, fixed, learns = bench_rows(load_results(tmp_path / "out"))
    assert (broken.status, broken.reason[:25]) == ("unreadable", "broken.npz: it is damaged")
    assert broken.reason in capsys.readouterr().out
    assert "broken.npz: it is damaged" in (tmp_path / "out/index.html").read_text()
    assert (learns.dtype, list(learns.gradient_errors)) == ("float32", ["p"])
    assert (fixed.backward_seconds, fixed.not_differentiated, fixed.solved_share) == ([0], [], 1)
    assert len(fixed.cpu_seconds) == 1
    assert json.loads((tmp_path / "out/results.json").read_text())["format_version"] == 2
    assert status_of(["--problems", str(tmp_path / "broken.npz")]) == 2


def test_the_portfolio_suite_takes_all_assets_in_their_own_units(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    returns = 0.02 * np.random.default_rng(0).standard_normal((120, 3))
    weeks = pd.date_range("2020-01-03", periods=120, freq="W-FRI", name="date")
    pd.DataFrame((1 + returns).cumprod(0), weeks, list("abc")).to_csv(tmp_path / "mine.csv")
    suite = portfolio_suite(Path("~/mine.csv"), ReadOptions(), None, 4, "float64", 0)
    (job,) = suite.jobs([None]).values()
    np.testing.assert_allclose(job.load().qp.Q[0], np.cov(returns[-52:].T), rtol=1e-9)
    assert "mine.csv" in suite.data
    assert "simulated" not in suite.data
    assert "simulated" in portfolio_suite(None, ReadOptions(), [3], 4, "float64", 0).data
