"""The files are written by asv's own code, so a change of its format shows here."""

import math
from pathlib import Path

import pytest
from asv.results import Results
from asv.runner import BenchmarkResult

from lqpbench.cli.main import main

SOUND = {
    "passes.Forward.time_forward": [0.01, 0.02],
    "passes.Process.peakmem_both": [3e8, 4e8],
    "figures.Figures.track_saved_bytes": [1e4, 1e5],
    "figures.Figures.track_gradient_error": [1e-12, 1e-5],
    "figures.Figures.track_iterations": [10.0, math.nan],
}


@pytest.fixture
def asv_file(tmp_path):
    def write(commit, values, version="1", repeat=10):
        results = Results({"machine": "here"}, {}, commit * 40, 0, "3.11", "env", {})
        for name, pair in values.items():
            timed = ".time_" in name
            samples = [[x * (1 + i / 1000) for i in range(repeat)] if timed else None for x in pair]
            results.add_result(
                {"name": name, "version": version, "params": [["'lqp'", "'qpth'"], ["10"]]},
                BenchmarkResult(pair, samples, [1 if timed else None] * 2, 0, "", None),
            )
        results.save(str(tmp_path))
        return str(next(tmp_path.glob(f"here/{commit}*")))

    return write


@pytest.mark.parametrize(
    ("name", "pair", "words"),
    [
        ("figures.Figures.track_gradient_error", [1e-3, 1e-5], "('lqp', 10) | track_gradient"),
        ("figures.Figures.track_saved_bytes", [1e4, 2e5], "('qpth', 10) | track_saved_bytes"),
        ("passes.Process.peakmem_both", [6e8, 4e8], "peakmem_both | 286 MiB | 572 MiB"),
        ("figures.Figures.track_saved_bytes", [1e4, math.nan], "newly skipped"),
        ("figures.Figures.track_saved_bytes", [1e4, math.inf], "infinite"),
        ("figures.Figures.track_saved_bytes", [1e4, None], "fails"),
        ("figures.Figures.track_saved_bytes", [None, None], "2 regressions"),
        ("figures.Figures.track_saved_bytes", None, "vanished"),
    ],
)
def test_what_asv_compare_lets_through_fails(asv_file, capsys, name, pair, words):
    head = {key: value for key, value in (SOUND | {name: pair}).items() if value}
    assert main(["gate", asv_file("a", SOUND), asv_file("b", head)]) == 1
    assert words in capsys.readouterr().out


@pytest.mark.parametrize(
    ("seconds", "repeat", "flags", "expected"),
    [
        (0.01, 10, ["--interleaved"], 0),
        (0.013, 10, ["--interleaved"], 1),
        (1.0, 6, ["--interleaved"], 2),
        (1.0, 10, [], 0),
    ],
)
def test_times_count_if_interleaved_and_many(asv_file, seconds, repeat, flags, expected):
    head = asv_file("b", SOUND | {"passes.Forward.time_forward": [seconds, 0.02]}, repeat=repeat)
    assert main(["gate", asv_file("a", SOUND), head, *flags]) == expected


def test_redefined_benchmarks_are_not_compared(asv_file, capsys):
    assert main(["gate", asv_file("a", SOUND), asv_file("b", SOUND, version="2")]) == 1
    assert "nothing to compare" in capsys.readouterr().out


def test_a_folder_must_hold_one_commit(asv_file, capsys):
    base = asv_file("a", SOUND)
    assert main(["gate", base, str(Path(base).parent)]) == 0
    asv_file("b", SOUND)
    assert main(["gate", base, str(Path(base).parent)]) == 2
    assert "holds 2 result files" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"result_columns"', '"columns"', "damaged asv result file"),
        ('"version": 2', '"version": 3', "format version 3"),
        ("{", "", "not valid JSON"),
    ],
)
def test_damaged_and_newer_files_are_refused(asv_file, capsys, old, new, cause):
    file = Path(asv_file("a", SOUND))
    file.write_text(file.read_text().replace(old, new))
    assert main(["gate", str(file), str(file)]) == 2
    assert cause in capsys.readouterr().err


def test_asv_against_our_results_is_refused(asv_file, store, row, capsys):
    assert main(["gate", asv_file("a", SOUND), store("ours", [row()])]) == 2
    assert "same tool" in capsys.readouterr().err
