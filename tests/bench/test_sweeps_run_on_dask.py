import itertools
import json
import os
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from lqpbench import InputError
from lqpbench.bench.stored.environment import describe_environment
from lqpbench.bench.stored.results import load_results
from lqpbench.cli.main import main
from tests.bench.plain_work import ENVIRONMENT, all_ended, published_pids, sweep, wait_for

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def scheduler(tmp_path_factory):
    """A scheduler and two workers with four threads each, all on loopback."""
    folder = tmp_path_factory.mktemp("dask")
    contact = folder / "scheduler.json"
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    with ExitStack() as stack:

        def launch(*words, machine=""):
            process = subprocess.Popen(
                [sys.executable, "-m", "dask", *words, *local, "--scheduler-file", contact],
                env=ENVIRONMENT | {"LQPBENCH_MACHINE": machine, "TMPDIR": str(folder)},
                stderr=subprocess.DEVNULL,
                start_new_session=True,
            )
            stack.enter_context(process)
            stack.callback(os.killpg, process.pid, signal.SIGKILL)

        launch("scheduler", "--port", "0")
        wait_for(lambda: contact.exists() and contact.read_text().strip().endswith("}"))
        for machine in ("left", "right"):
            launch("worker", "--nthreads", "4", machine=machine)
        address = json.loads(contact.read_text())["address"]
        with distributed.Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
        yield address


def test_a_sweep_survives_a_killed_worker(scheduler, tmp_path):
    def kill_the_worker_that_hangs():
        children = published_pids(tmp_path / "hanging")
        os.kill(published_pids(tmp_path / "runner")[0], signal.SIGKILL)
        return children

    with ThreadPoolExecutor() as pool:
        killing = pool.submit(kill_the_worker_that_hangs)
        results = sweep(tmp_path, units=6, scheduler=scheduler)
    wait_for(lambda: all_ended(killing.result()))
    assert sorted(row["value"] for row in results.rows) == list(range(100, 106))
    assert (tmp_path / "attempts").read_text().split().count("2") == 2
    assert results.extra["machines"].keys() == {"left", "right"}
    for machine in ("left", "right"):
        spans = sorted((r["start"], r["end"]) for r in results.rows if r["machine"] == machine)
        assert spans
        assert all(first[1] <= second[0] for first, second in itertools.pairwise(spans))


@pytest.mark.usefixtures("no_pictures")
def test_the_layers_of_a_case_run_on_one_worker(scheduler, tmp_path):
    words = ["bench", "--layers", "admm-fp,admm-kkt", "--sizes", "4", "--batch", "2", "--trials=1"]
    assert main([*words, "--threads=1", "--scheduler", scheduler, "--out", str(tmp_path)]) == 0
    rows = load_results(tmp_path).rows
    assert [row["status"] for row in rows] == ["ok", "ok"]
    assert rows[0]["machine"] == rows[1]["machine"] in ("left", "right")


@pytest.mark.parametrize(
    ("part", "name", "message"),
    [
        ("versions", "torch", r"runs other software: versions.torch is .* '1.0' here"),
        ("layers", "only_here:layer", r"worker on \w+ cannot load a layer.*only_here"),
    ],
)
def test_a_worker_with_other_software_is_refused(scheduler, tmp_path, part, name, message):
    environment = describe_environment()
    environment[part][name] = "1.0"
    with pytest.raises(InputError, match=message):
        sweep(tmp_path, units=1, scheduler=scheduler, environment=environment)
    assert load_results(tmp_path / "out").rows == []


def test_a_sweep_says_what_it_waits_for_and_goes_on_without_a_paused_worker(scheduler, tmp_path):
    def limit_memory(limit, dask_worker):
        dask_worker.memory_manager.memory_limit = limit

    def resume_one_when_told(message):
        said.append(message)
        if message.startswith("Every Dask worker has paused"):
            client.run(limit_memory, 2**40, workers=[first])

    def statuses():
        return {worker["status"] for worker in client.scheduler_info()["workers"].values()}

    said = []
    with distributed.Client(scheduler, set_as_default=False) as client:
        client.wait_for_workers(2)
        first, second = client.nthreads()
        try:
            client.run(limit_memory, 1)
            wait_for(lambda: statuses() == {"paused"})
            results = sweep(tmp_path, units=2, scheduler=scheduler, say=resume_one_when_told)
        finally:
            client.run(limit_memory, 2**40)
    assert "--memory-limit" in said[0]
    assert [row["value"] for row in results.rows] == [100, 101]
    assert not any(f"on {second}" in message for message in said)


def test_an_absent_scheduler_is_a_clear_error(tmp_path, monkeypatch):
    monkeypatch.setattr("lqpbench.bench.sweeps.cluster._CONNECT_SECONDS", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match="cannot reach a Dask scheduler"):
            sweep(tmp_path, scheduler=f"tcp://127.0.0.1:{deaf.getsockname()[1]}")
