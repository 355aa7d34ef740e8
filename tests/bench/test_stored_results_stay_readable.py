import json
import math
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest

from lqpbench import InputError
from lqpbench.bench.stored.intervals import estimate
from lqpbench.bench.stored.results import Results, load_results, save_results
from lqpbench.bench.stored.rows import BenchRow, bench_rows, disturbance, speedup

SAMPLE = Path(__file__).parent / "samples" / "format-1.json"


def test_a_file_of_version_1_keeps_its_meaning():
    results = load_results(SAMPLE)
    lqp, admm, qpth = bench_rows(results)
    assert (results.kind, results.complete, results.seeds) == ("bench", True, [0])
    assert lqp.case == qpth.case == ("inequality", "", 10, 8, "float64", 1e-5)
    assert (admm.status, admm.reason) == ("unsupported", "does not take G, h")
    assert (qpth.batch_used, qpth.solved_share, qpth.layer_tol) == (2, 1, 1e-5)
    assert qpth.time().median == pytest.approx(0.4415, rel=1e-3)
    assert speedup(lqp, qpth) == (pytest.approx(18.78, rel=1e-3), 2)


def test_every_key_is_documented():
    manual = (Path(__file__).parents[2] / "docs" / "results-format.md").read_text()
    sample = json.loads(SAMPLE.read_text())
    keys = [*sample, *sample["environment"], *sample["settings"]]
    keys += [field.name for field in fields(BenchRow)]
    assert [key for key in keys if f"`{key}`" not in manual] == []


def test_what_is_saved_is_strict_json_and_keeps_extra_keys(tmp_path):
    row = {"a": math.nan, "b": (np.float32(0.5), -math.inf), "c": np.array([1, 2]), "d": "\udcff"}
    run = {"kind": "experiment", "environment": {}, "settings": {}, "seeds": [0]}
    save_results(Results(**run, rows=[row], extra={"out_of_sample": {"ols": 1}}), tmp_path)
    assert json.loads((tmp_path / "results.json").read_text())["out_of_sample"] == {"ols": 1}
    results = load_results(tmp_path)
    assert results.rows == [{"a": None, "b": [0.5, None], "c": [1, 2], "d": "\udcff"}]
    assert results.extra == {"out_of_sample": {"ols": 1}}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_by_a_windows_editor_reads_the_same(tmp_path, encoding):
    (tmp_path / "results.json").write_text(SAMPLE.read_text(), encoding, newline="\r\n")
    assert load_results(tmp_path) == load_results(SAMPLE)


def changed(**keys):
    return json.dumps(json.loads(SAMPLE.read_text()) | keys)


def with_row(**keys):
    return changed(rows=[json.loads(SAMPLE.read_text())["rows"][0] | keys])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: changed(format_version=3), "version 3.*upgrade"),
        (lambda: changed(format_version="1"), "format_version"),
        (lambda: SAMPLE.read_text()[:500], "not valid JSON"),
        (lambda: "", "not valid JSON"),
        (lambda: "[" * 100_000, "not valid JSON"),
        (lambda: "[]", "JSON object"),
        (lambda: changed(kind="other"), "its kind"),
        (lambda: changed(kind="verify"), "not from `bench`"),
        (lambda: changed(rows=None), "'rows'"),
        (lambda: changed(rows=[1]), "not an object"),
        (lambda: changed(rows=[{}]), "row 1.*'suite' is missing"),
        (lambda: with_row(solution_error=math.nan), "NaN"),
        (lambda: with_row(forward_seconds=["fast"]), "'forward_seconds' has the wrong type"),
        (lambda: with_row(backward_seconds=[]), "unequal"),
        (lambda: with_row(forward_seconds=[0], backward_seconds=[1]), "not positive"),
        (lambda: with_row(batch_used=-2), "size"),
        (lambda: with_row(status="fine"), "status"),
    ],
)
def test_a_newer_or_damaged_file_gets_a_clear_error(tmp_path, make, message):
    (tmp_path / "results.json").write_text(make())
    with pytest.raises(InputError, match=message):
        bench_rows(load_results(tmp_path))


@pytest.mark.parametrize(("idle_cores", "warned"), [(1.9, False), (1.0, True), (None, False)])
def test_a_busy_machine_is_pointed_out(idle_cores, warned):
    results = load_results(SAMPLE)
    results.environment["threads"] = 2
    results.rows = [row | {"idle_cores": idle_cores} for row in results.rows]
    assert ("did not have 2 idle" in (disturbance(results) or "")) == warned


def test_a_ratio_prefers_times_at_the_same_batch():
    def row(batch_used, seconds, **smaller):
        case = {"suite": "paper", "problem": "", "n": 5, "batch": 8, "dtype": "float64", "tol": 0.1}
        times = {"forward_seconds": [seconds / 2], "backward_seconds": [seconds / 2]}
        return BenchRow(**case, **times, **smaller, layer="x", batch_used=batch_used)

    slow, matched = row(2, 10), row(8, 1, smaller_batch_seconds={"2": [0.5]})
    assert speedup(row(8, 1), slow) == (40, None)
    assert speedup(matched, slow) == (20, 2)
    assert speedup(slow, matched) == (1 / 20, 2)


@pytest.mark.parametrize("count", [2, 3, 5, 6, 7, 20])
def test_the_interval_covers_the_true_median_95_times_in_100(count):
    draws = np.random.default_rng(count).lognormal(0, 0.3, (1000, count))
    estimates = [estimate(samples) for samples in draws.tolist()]
    assert 0.93 <= np.mean([low <= 1 <= high for _, low, high in estimates]) < 0.995
