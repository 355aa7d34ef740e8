import json
from copy import deepcopy
from pathlib import Path

import pytest

from lqpbench.cli.main import main

FAILING = Path(__file__).with_name("layers_that_fail.py")
SMALL = ["--sizes", "6", "--trials", "2", "--epochs", "3", "--threads", "1"]


def run(folder, *words):
    status = main(["experiment", *map(str, words), "--out", str(folder)])
    return status, json.loads((folder / "results.json").read_text())


def outcomes(results):
    return sorted(
        (r["layer"], r.get("seed"), r.get("losses"), r["returns"]) for r in results["rows"]
    )


class InProcess:
    """Stands in for the child process, which takes seconds to start. The other tests have one."""

    def __init__(self, factory, *arguments, **limits):
        self._served = factory(*deepcopy(arguments))

    def call(self, method, *arguments, timeout):
        return getattr(self._served, method)(*arguments)

    def close(self):
        del self._served


def test_a_simulated_run_says_so_everywhere_and_resumes(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("lqpbench.experiments.runner.Child", InProcess)
    words = ["min-variance", *SMALL, "--layers", "lqp,admm-fp", "--limit", "admm-fp=1x2"]
    status, results = run(tmp_path, *words)
    assert status == 0
    assert list(results["out_of_sample"]) == ["equal_weight", "ols", "lqp", "admm-fp"]
    for measures in results["out_of_sample"].values():
        assert list(measures) == ["mean", "volatility", "sharpe"]
        assert measures["sharpe"] == pytest.approx(measures["mean"] / measures["volatility"], 0.01)
    pages = [(tmp_path / name).read_text() for name in ("index.html", "report.md")]
    for text in (capsys.readouterr().out, *pages):
        assert "The market is simulated" in text
        assert "ran 1 trial of 2 steps" in text
    assert "not tested: the market is simulated" in pages[0]
    assert "simulated" in results["settings"]["data"]
    assert all("simulated" in row for row in (tmp_path / "report.csv").read_text().splitlines()[1:])

    stopped = {**results, "rows": results["rows"][:-1], "units": results["units"][:-1]}
    (tmp_path / "results.json").write_text(json.dumps(stopped | {"complete": False}))
    resumed = run(tmp_path, *words)[1]
    assert "3 of 4 done" in capsys.readouterr().err
    assert resumed["rows"][:-1] == stopped["rows"]
    assert outcomes(resumed) == outcomes(results)


def test_prices_alone_train_on_dask(tmp_path, histories, capsys):
    distributed = pytest.importorskip("distributed")
    prices = (1 + histories[0].returns).cumprod().assign(**{"<b>GONE</b>": None})
    prices.to_csv(tmp_path / "mine.csv")
    words = ["max-sharpe", *SMALL, "--trials", "1", "--prices", tmp_path / "mine.csv"]
    loopback = dict.fromkeys(["dashboard_address", "worker_dashboard_address"], "127.0.0.1:0")
    local = {"host": "127.0.0.1", "protocol": "tcp://", "scheduler_port": 0, **loopback}
    with distributed.LocalCluster(n_workers=1, processes=False, **local) as cluster:
        status, results = run(tmp_path / "out", *words, "--scheduler", cluster.scheduler_address)
    assert status == 0
    expected = 52 * histories[0].returns["2015":].iloc[:, :6].mean(axis=None)
    assert results["out_of_sample"]["equal_weight"]["mean"] == pytest.approx(expected)
    page = (tmp_path / "out/index.html").read_text()
    assert "GONE" in capsys.readouterr().err
    assert "&lt;B&gt;GONE" in page
    assert "principal component" in page
    assert "is simulated" not in page
    assert str(tmp_path) not in json.dumps(results)


def test_a_failing_layer_costs_only_its_own_rows(tmp_path, capsys):
    layers = [f"{FAILING}:{name}" for name in ("not_a_number", "unconstrained", "crashing")]
    status, results = run(tmp_path, "learn-p", *SMALL, "--trials", "1", "--layers", "lqp", *layers)
    assert status == 0
    assert [row["status"] for row in results["rows"]] == ["ok", "error", "unsupported", "crash"]
    assert "solution is not finite" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--limit", "qpth=1x5"], "add it to --layers"),
        (["--layers", "qtph"], "did you mean 'qpth'"),
        (["--factors", "five.csv"], "add --prices"),
        (["--prices", "absent.csv"], "cannot read absent.csv"),
        (["--sizes", "4,5"], "one number"),
        (["--sizes", "4", "--split", "2030"], "pass --split 2014-"),
    ],
)
def test_bad_options_leave_nothing_behind(words, message, tmp_path, capsys):
    assert main(["experiment", "max-sharpe", *words, "--out", str(tmp_path / "out")]) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
