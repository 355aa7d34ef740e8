import os
import subprocess
import sys

import numpy as np
import psutil
import pytest

from lqpbench.processes.child import Child, ChildFailure
from lqpbench.processes.launching import can_fork
from tests.bench.plain_work import ENVIRONMENT, Servant, all_ended, published_pids, wait_for


@pytest.fixture(params=["spawned", "forked", "without process groups"])
def child(request, monkeypatch):
    if (fork := request.param == "forked") and not can_fork():
        pytest.skip("fork is not safe here")
    if request.param == "without process groups":
        monkeypatch.delattr(os, "killpg", raising=False)
    with Child(Servant, 10, threads=3, memory_limit=150 << 20, fork=fork) as child:
        yield child


def failure_of(child, method, *arguments, timeout=60):
    with pytest.raises(ChildFailure) as caught:
        child.call(method, *arguments, timeout=timeout)
    return caught.value


def test_a_child_keeps_its_state_and_gets_its_threads(child):
    assert [child.call("add", 1, timeout=60) for _ in range(2)] == [11, 12]
    for name in () if child.forks else ("OMP", "MKL", "OPENBLAS", "NUMBA", "RAYON"):
        assert child.call("variable", f"{name}_NUM_THREADS", timeout=60) == "3"


def test_arrays_of_any_layout_arrive_whole_and_writable(child):
    array = np.arange(600_000.0).reshape(600, 1000)
    sent = [array, array.T, array[::2, ::3], array[:0]]
    for before, after in zip(sent, child.call("echo", sent, timeout=60), strict=True):
        np.testing.assert_array_equal(before, after)
        assert after.flags.writeable


@pytest.mark.parametrize(
    ("error", "status", "reason"),
    [
        (ValueError("two\nlines"), "error", "ValueError: two lines"),
        (SystemExit(3), "error", "SystemExit: 3"),
        (MemoryError(), "memory", "MemoryError"),
    ],
)
def test_an_exception_is_a_reason_and_the_child_lives_on(child, error, status, reason):
    child.call("add", 1, timeout=60)
    failure = failure_of(child, "throw", error)
    assert (failure.status, failure.reason) == (status, reason)
    assert "Traceback" in failure.details
    assert child.call("add", 1, timeout=60) == 12


def test_a_result_that_cannot_travel_is_an_error(child):
    assert failure_of(child, "unpicklable").status == "error"
    assert child.call("add", 1, timeout=60) == 11


@pytest.mark.parametrize(
    ("call", "status", "words"),
    [
        (("crash",), "crash", "signal 11"),
        (("leave",), "crash", "status 7"),
        (("hog", 200), "memory", "memory limit"),
        (("delegate", "import time; x = b'x' * (200 << 20); time.sleep(60)"), "memory", "limit"),
    ],
)
def test_a_lost_child_is_a_reason_and_the_next_call_starts_afresh(child, call, status, words):
    child.call("add", 5, timeout=60)
    failure = failure_of(child, *call)
    assert failure.status == status
    assert words in failure.reason
    assert child.call("add", 1, timeout=60) == 11


def test_a_hang_is_ended_with_all_that_it_started(child, tmp_path):
    assert failure_of(child, "hang", tmp_path / "pids", timeout=1).status == "timeout"
    pids = published_pids(tmp_path / "pids")
    wait_for(lambda: all_ended(pids))


def test_a_failing_factory_is_a_reason():
    with Child(Servant, "ten") as child:
        assert "ValueError" in failure_of(child, "pid").reason
        assert not child.running


def test_a_paused_child_gets_no_cpu_until_the_next_call(child):
    process = psutil.Process(child.call("pid", timeout=60))
    child.pause()
    wait_for(lambda: process.status() == psutil.STATUS_STOPPED)
    assert child.call("add", 1, timeout=60) == 11


def test_closing_leaves_no_process_and_no_open_file():
    me = psutil.Process()
    before = set(me.children()), me.num_fds()
    with Child(Servant) as child:
        child.call("pid", timeout=60)
        child.pause()
    assert (set(me.children()), me.num_fds()) == before


@pytest.mark.parametrize("fork", {False, can_fork()})
def test_busy_and_paused_children_die_with_a_killed_parent(tmp_path, fork):
    code = f"""
from lqpbench.processes.child import Child
from lqpbench.processes.launching import can_fork
from tests.bench.plain_work import Servant, publish
idle, busy = Child(Servant, fork={fork}), Child(Servant, fork={fork})
publish("idle", str(idle.call("pid", timeout=60)))
idle.pause()
busy.call("hang", "busy", timeout=600)
"""
    with subprocess.Popen([sys.executable, "-c", code], cwd=tmp_path, env=ENVIRONMENT) as parent:
        try:
            pids = published_pids(tmp_path / "idle") + published_pids(tmp_path / "busy")
            assert not any(all_ended([pid]) for pid in pids)
        finally:
            parent.kill()
    wait_for(lambda: all_ended(pids))
