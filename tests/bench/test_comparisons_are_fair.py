import contextlib
import io
import itertools
from dataclasses import replace

import psutil
import pytest

from lqpbench.adapters.builtin import BUILTIN
from lqpbench.bench.measuring.plan import largest_batch, needs_trial
from lqpbench.bench.stored.results import load_results
from lqpbench.bench.stored.rows import bench_rows, speedup
from lqpbench.bench.stored.store import Store
from lqpbench.cli.main import main
from tests.bench import layers_with_faults as faults

QUICK, SLOW, UNRELIABLE = (f"{faults.__name__}:{name}" for name in ("quick", "slow", "unreliable"))


def bench(*words):
    with contextlib.redirect_stdout(io.StringIO()) as output:
        return main(["bench", "--threads=1", *map(str, words)]), output.getvalue()


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder, before = tmp_path_factory.mktemp("run"), set(psutil.Process().children())
    with contextlib.chdir(folder), pytest.MonkeyPatch.context() as patch:
        patch.setitem(BUILTIN, "qpth", replace(BUILTIN["qpth"], distributions=("absent",)))
        layers = f"lqp,{QUICK},{SLOW},qpth"
        status, output = bench("--layers", layers, "--sizes=6", "--batch=16", "--budget=0.1")
    assert status == 0
    assert set(psutil.Process().children()) <= before
    results = load_results(folder / "results/paper-1")
    calls = [line.split() for line in (folder / "calls").read_text().splitlines()]
    rows = {row.layer: row for row in bench_rows(results)}
    return rows, [call for call in calls if call[2] == "6"], output, folder / "results/paper-1"


def test_layers_take_turns_on_the_same_problems_and_threads(run):
    _, calls, _, _ = run
    assert len({(checksum, threads) for *_, checksum, threads in calls}) == 1
    assert calls[0][-1] == "1"
    turns = [name for name, _ in itertools.groupby(call[0] for call in calls)]
    assert turns.count("slow") >= 3


def test_a_slow_layer_runs_a_smaller_batch_and_is_compared_there(run):
    rows, calls, output, _ = run
    assert {batch for name, batch, *_ in calls if name == "slow"} == {"2"}
    assert (rows[SLOW].batch_used, rows[SLOW].scale) == (2, 8)
    assert min(rows[SLOW].forward_seconds) >= 0.12
    assert rows[SLOW].time("forward").median >= 8 * 0.12
    assert len(rows[SLOW].forward_seconds) < 7
    fastest = min((row for row in rows.values() if row.ok), key=lambda row: row.time().median)
    assert (fastest.batch_used, len(fastest.forward_seconds)) == (16, 7)
    assert any(speedup(rows[layer], rows[SLOW]).batch == 2 for layer in ("lqp", QUICK))
    assert " 2* " in output


def test_a_slow_first_call_is_kept_apart_and_costs_no_batch(run):
    row = run[0][QUICK]
    assert row.first_call_seconds >= 0.3
    assert row.batch_used > 2


def test_a_wrong_answer_wins_nothing(run):
    rows, _, output, _ = run
    assert (rows["lqp"].solved_share, rows["lqp"].fallback_share) == (1, 0)
    assert max(rows["lqp"].solution_error, *rows["lqp"].gradient_errors.values()) < 1e-8
    assert rows["lqp"].gradient_errors.keys() == {"Q", "p", "A", "b", "lb", "ub"}
    assert (rows["lqp"].layer_tol, rows[QUICK].layer_tol) == (None, 1e-5)
    assert rows[QUICK].solved_share == 0
    assert rows[QUICK].gradient_error > 0.1
    assert output.splitlines()[-1].startswith("lqp is the fastest layer that met the accuracy")


def test_an_absent_peer_is_a_row_with_its_install_command(run):
    rows, _, output, folder = run
    assert rows["qpth"].status == "skipped"
    assert "pip install --no-deps qpth" in output
    assert "pip install --no-deps qpth" in (folder / "index.html").read_text()


@pytest.mark.usefixtures("no_pictures")
def test_failures_are_rows_and_an_interrupted_run_resumes(tmp_path, monkeypatch):
    def add_then_interrupt(store, unit, rows):
        add(store, unit, rows)
        if rows[0]["n"] == faults.HANGS:
            raise KeyboardInterrupt

    add = Store.add
    monkeypatch.setattr(Store, "add", add_then_interrupt)
    words = ["--layers", UNRELIABLE, "--sizes", *range(faults.RAISES, faults.HOGS + 1)]
    words += ["--batch=2", "--trials=1", "--timeout=3", "--memory-limit=0.6", "--out", tmp_path]
    assert bench(*words)[0] == 130
    first = load_results(tmp_path).rows

    assert bench(*words)[0] == 0
    rows = load_results(tmp_path).rows
    assert rows[:4] == first
    assert [row["status"] for row in rows] == ["error", "crash", "error", "timeout", "ok", "memory"]
    causes = ["no luck", "signal 11", "shape (7,), not (2, 7)", "--timeout", "", "--memory-limit"]
    assert all(cause in row["reason"] for cause, row in zip(causes, rows, strict=True))


@pytest.mark.parametrize(
    ("current", "full", "growth", "batch"),
    [(2, 128, 0.1, 2), (2, 128, 1.9, 2), (2, 128, 11, 16), (2, 128, 64, 128), (2, 100, 49, 64)],
)
def test_the_batch_grows_as_far_as_the_budget_allows(current, full, growth, batch):
    assert largest_batch(current, full, growth) == batch


@pytest.mark.parametrize(("seconds", "trials"), [(0.9, 7), (2, 4), (6, 3), (15, 2), (21, 1)])
def test_slower_layers_run_fewer_trials(seconds, trials):
    samples = []
    while needs_trial(samples, trials=7, budget=1):
        samples.append(seconds)
    assert len(samples) == trials
