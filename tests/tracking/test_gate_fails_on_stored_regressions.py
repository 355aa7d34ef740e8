from pathlib import Path

import pytest

from lqpbench.cli.main import main

BASELINE = str(Path(__file__).parents[2] / "benchmarks" / "baseline")


@pytest.fixture
def gate(store, capsys):
    def run(base, head, *flags, **changes):
        status = main(["gate", store("base", base), store("head", head, **changes), *flags])
        captured = capsys.readouterr()
        return status, captured.out + captured.err

    return run


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"gradient_error": 1e-8}, "gradient error | 1.0e-13 | 1.0e-08"),
        ({"solution_error": 1e-8}, "solution error"),
        ({"saved_bytes": 20_000}, "bytes kept for backward | 9.77 KiB | 19.5 KiB | 2.0x"),
        ({"forward_peak_bytes": 80 << 20}, "forward peak memory"),
        ({"iterations": 26.0}, "iterations"),
        ({"solved_share": 0.875}, "solved share"),
        ({"fallback_share": 0.125}, "fallback share"),
        ({"gradient_errors": {"Q": None, "p": 0.0}, "gradient_error": None}, "NaN"),
        ({"reason": "NaN or infinity in z"}, "NaN"),
        ({"solution_error": None}, "solution error vanished"),
        ({"gradient_errors": {"p": 1e-14}}, "gradients checked"),
        ({"status": "crash", "reason": "signal 11"}, "fails: crash: signal 11"),
        ({"status": "skipped", "reason": "not installed"}, "newly skipped: not installed"),
        ({"status": "unsupported", "reason": "no G"}, "newly skipped: no G"),
        ({"n": 11}, "vanished"),
        ({"batch_used": 2, "gradient_error": 1e-3}, "gradient error"),
    ],
)
def test_each_kind_of_regression_fails_and_is_named(gate, row, change, words):
    status, summary = gate([row(), row("qpth")], [row(**change), row("qpth")])
    assert status == 1
    assert "Failed: 1 regression." in summary
    assert words in summary.partition("Regressions")[2].partition("###")[0]


@pytest.mark.parametrize(
    "change",
    [
        {},
        {"gradient_error": 9e-11, "solution_error": 2e-12, "iterations": 21.0},
        {"saved_bytes": 100, "iterations": 3.0},
        {"forward_peak_bytes": 400 << 20, "machine": "elsewhere"},
        {"forward_peak_bytes": None},
    ],
)
def test_rounding_improvements_and_other_machines_pass(gate, row, change):
    assert gate([row()], [row(**change)])[0] == 0


def test_an_old_skip_and_a_new_benchmark_pass(gate, row):
    absent = row("qpth", status="skipped")
    assert gate([row(), absent], [row(), absent, row("moreau")])[0] == 0


@pytest.mark.parametrize(("flags", "expected"), [([], 1), (["--allow-known-failures"], 0)])
def test_a_failure_on_both_sides_passes_only_on_request(gate, row, flags, expected):
    rows = [row(), row("qpth", status="timeout")]
    assert gate(rows, rows, *flags)[0] == expected


def test_a_larger_batch_is_not_blamed_for_its_bytes(gate, row):
    status, summary = gate([row(batch_used=4)], [row(saved_bytes=20_000)])
    assert status == 0
    assert "at batch 4 against 8" in summary.partition("Not judged")[2]


def test_a_smaller_batch_does_not_pass_off_twice_the_bytes_a_member_as_a_gain(gate, row):
    summary = gate([row()], [row(batch_used=2, saved_bytes=5_000)])[1]
    assert "Improvements" not in summary
    assert "bytes kept for backward at batch 8 against 2" in summary.partition("Not judged")[2]


def test_an_unfinished_base_is_refused(store, row, capsys):
    base, head = store("base", [row()], complete=False), store("head", [row(), row(n=50)])
    assert main(["gate", base, head]) == 2
    assert "did not reach its end" in capsys.readouterr().err


def test_a_price_file_that_was_read_in_another_way_is_not_compared(store, row, capsys):
    def side(column):
        settings = {"files": {"a.csv": "12ab"}, "read_options": {"price_column": column}}
        return store(column, [row()], settings=settings)

    assert main(["gate", side("open"), side("close")]) == 1
    assert "nothing to compare" in capsys.readouterr().out


@pytest.mark.parametrize("changes", [{"seeds": [1]}, {"settings": {"files": {"a.csv": "12ab"}}}])
def test_other_problems_are_not_compared_and_do_not_pass(gate, row, changes):
    status, summary = gate([row()], [row()], **changes)
    assert status == 1
    assert "nothing to compare" in summary


def test_times_of_separate_runs_are_not_judged(gate, row):
    status, summary = gate([row()], [row(seconds=1)])
    assert status == 0
    assert "3 times were not judged" in summary


@pytest.mark.parametrize(
    ("changes", "expected", "words"),
    [
        ({"seconds": 0.013}, 1, "total time | 10.0 ms | 13.0 ms | 1.30x"),
        ({"seconds": 0.0105}, 0, "Passed"),
        ({"trials": 6}, 2, "6 timing samples"),
        ({"machine": "elsewhere"}, 2, "do not compare"),
    ],
)
def test_interleaved_times_need_samples_and_one_machine(gate, row, changes, expected, words):
    status, summary = gate([row(trials=10)], [row(**{"trials": 10, **changes})], "--interleaved")
    assert status == expected
    assert words in summary


def test_the_summary_of_a_disaster_fits_a_pull_request(gate, row):
    base = [row(n=n) for n in range(1, 501)]
    head = [each | {"status": "error", "reason": "<b>|word " * 500} for each in base]
    status, summary = gate(base, head)
    assert status == 1
    assert "And 475 more." in summary
    assert "<b>" not in summary
    assert len(summary) < 65_536 / 4


def test_the_committed_baseline_has_all_eight_layers_and_no_failure(capsys):
    from lqpbench.adapters.builtin import STANDARD_NAMES
    from lqpbench.bench.stored.results import load_results

    assert main(["gate", BASELINE, BASELINE]) == 0
    ran = {each["layer"] for each in load_results(BASELINE).rows if each["status"] == "ok"}
    assert ran == set(STANDARD_NAMES)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["{ok}"], "HEAD is missing"),
        (["{ok}", "nowhere"], "no file or folder nowhere"),
        (["{ok}", "{ok}", "--sizes", "5"], "add --git"),
        (["{ok}", "{ok}", "--out", "{ok}"], "already holds results"),
        (["{ok}", "{twice}"], "measured twice"),
        (["--git", "HEAD"], "not in a git repository"),
    ],
)
def test_misuse_is_a_usage_error(store, row, tmp_path, monkeypatch, capsys, words, cause):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("GIT_CEILING_DIRECTORIES", str(tmp_path.parent))
    paths = {"ok": store("twice/a", [row()]), "twice": Path(store("twice/b", [row()])).parent}
    assert main(["gate", *(word.format(**paths) for word in words)]) == 2
    assert cause in capsys.readouterr().err
