import errno
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from lqpbench import InputError
from lqpbench.bench.stored.results import load_results
from lqpbench.bench.stored.store import open_store
from tests.bench.plain_work import ENVIRONMENT, all_ended, published_pids, sweep, wait_for

RUN = {
    "kind": "bench",
    "label": "paper",
    "settings": {"sizes": (10, 50)},
    "environment": {"machine": "one", "versions": {"torch": "2.13"}},
    "seeds": [0],
}


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_stopped_sweep_leaves_no_child_and_resumes(tmp_path, stop):
    code = """
import signal
from tests.bench.plain_work import sweep
signal.signal(signal.SIGINT, signal.default_int_handler)
sweep(".")
"""
    command = [sys.executable, "-c", code]
    with subprocess.Popen(command, cwd=tmp_path, env=ENVIRONMENT, stderr=subprocess.PIPE) as first:
        try:
            pids = published_pids(tmp_path / "hanging")
        finally:
            first.send_signal(stop)
        assert (b"the same command resumes" in first.communicate()[1]) == (stop == signal.SIGINT)
    wait_for(lambda: all_ended(pids))
    stopped = load_results(tmp_path / "out")
    assert (stopped.units, stopped.complete) == (["unit 0", "unit 1"], False)

    subprocess.run(command, cwd=tmp_path, env=ENVIRONMENT, check=True, capture_output=True)
    resumed = load_results(tmp_path / "out")
    assert resumed.complete
    assert resumed.rows[:2] == stopped.rows
    assert [row["value"] for row in resumed.rows] == [100, 101, 102, 103]
    assert (tmp_path / "attempts").read_text() == "0 1 2 2 3 "


def test_a_full_disk_keeps_what_was_stored(tmp_path, monkeypatch):
    def full(descriptor):
        os.ftruncate(descriptor, 10)
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def fill_the_disk_at_unit_1(unit):
        if unit[0] == 1:
            monkeypatch.setattr(os, "fsync", full)
        return [{"value": unit[0]}]

    with pytest.raises(InputError, match=r"No space left.*same command"):
        sweep(tmp_path, work=fill_the_disk_at_unit_1)
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["results.json"]
    assert load_results(tmp_path / "out").units == ["unit 0"]
    monkeypatch.undo()
    results = sweep(tmp_path, work=lambda unit: [{"value": -unit[0] - 1}])
    assert [row["value"] for row in results.rows] == [0, -2, -3, -4]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"settings": {"sizes": [10]}}, r"settings.sizes is \[10, 50\] there and \[10\] here"),
        ({"environment": RUN["environment"] | {"machine": "two"}}, "machine is 'one' there"),
        ({"environment": RUN["environment"] | {"versions": {"torch": "3"}}}, "versions.torch"),
        ({"seeds": [1]}, "seeds"),
        ({"kind": "verify"}, "from `lqpbench bench`"),
    ],
)
def test_another_run_is_neither_mixed_in_nor_overwritten(tmp_path, change, words):
    with open_store(tmp_path, **RUN) as store:
        store.add("first", [{"value": 1}])
    before = (tmp_path / "results.json").read_bytes()
    with pytest.raises(InputError, match=f"{words}.*--out"), open_store(tmp_path, **RUN | change):
        pass
    assert (tmp_path / "results.json").read_bytes() == before


@pytest.mark.parametrize("name", ["results.json", "index.html", "report.md"])
def test_a_stranger_s_file_is_not_overwritten(tmp_path, name):
    (tmp_path / name).write_text("mine")
    for out in (tmp_path, tmp_path / name):
        with pytest.raises(InputError, match="another --out"), open_store(out, **RUN):
            pass
    assert (tmp_path / name).read_text() == "mine"


def test_two_runs_cannot_share_a_folder(tmp_path):
    refusal = pytest.raises(InputError, match="another run is writing")
    with open_store(tmp_path, **RUN), refusal, open_store(tmp_path, **RUN):
        pass
    with open_store(tmp_path, **RUN) as store:
        assert store.results.rows == []


def test_the_default_folder_resumes_its_own_unfinished_run_and_else_is_new(tmp_path, monkeypatch):
    def folder(finish=False, **change):
        with open_store(None, **RUN | change) as store:
            if finish:
                store.finish()
            return store.folder

    monkeypatch.chdir(tmp_path)
    assert folder() == Path("results/paper-1")
    assert folder(seeds=[1]).name == "paper-2"
    assert folder(finish=True).name == "paper-1"
    with open_store(None, **RUN) as running:
        assert running.folder.name == "paper-3"
        assert folder().name == "paper-4"
    assert folder(seeds=[1]).name == "paper-2"


def test_the_stored_command_names_no_absolute_path(tmp_path, monkeypatch):
    words = ["bench", "--prices", "/home/me/a b.csv", "--out=/home/me/out", "--sizes", "10"]
    monkeypatch.setattr(sys, "argv", ["/usr/bin/lqpbench", *words])
    with open_store(tmp_path, **RUN) as store:
        assert store.results.command == "lqpbench bench --prices 'a b.csv' --out=out --sizes 10"
