import os
import signal
import sys
import threading
import time
from ast import literal_eval
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest
import torch

from lqpbench.verify import check_layer
from lqpbench.verify.running import runner
from lqpbench.verify.running.runner import can_fork
from lqpbench.verify.strategies import Recipe, plant
from tests.verify.sound import in_backward, sound

SMALL = plant(Recipe(n=3, batch=2, bounds=("lb",))).qp
POOL = ThreadPoolExecutor(1)

needs_fork = pytest.mark.skipif(not can_fork(), reason="fork is not safe here")


def through_a_pool(**inputs):
    return POOL.submit(sound, **inputs).result()


@needs_fork
@pytest.mark.parametrize(
    ("end", "words"),
    [
        (lambda _: os.kill(os.getpid(), signal.SIGKILL), "was killed (SIGKILL)"),
        (lambda _: os.kill(os.getpid(), signal.SIGUSR1), "died of signal"),
        (lambda _: os._exit(3), "exited with status 3"),
        (lambda _: sys.exit(0), "the backward pass raised SystemExit"),
    ],
)
@pytest.mark.usefixtures("no_shrinking")
def test_a_crash_is_a_failure(end, words):
    before = psutil.Process().children()
    report = check_layer(lambda **inputs: in_backward(sound(**inputs), end), problems=SMALL)
    assert words in report.finding("runs").message
    assert not report.passed
    assert set(psutil.Process().children()) <= set(before)


@needs_fork
def test_a_crash_is_shrunk_too():
    report = check_layer(lambda **inputs: os._exit(1), problems=SMALL)
    assert (
        len(literal_eval(report.finding("runs").example.splitlines()[1].removeprefix("p = "))) == 1
    )


@needs_fork
def test_a_hang_is_a_failure_and_ends_the_run():
    unpicklable = threading.Lock()
    report = check_layer(lambda **inputs: unpicklable and time.sleep(600), timeout=0.1)
    assert "it hung: no answer within 0.1 s" in report.finding("runs").message
    assert report.finding("gradient", "p").verdict == "inconclusive"


@needs_fork
def test_a_slow_first_call_is_no_hang():
    unpicklable, compiled = threading.Lock(), []

    def layer(**inputs):
        if unpicklable and not compiled:
            compiled.append(time.sleep(1.5))
        return sound(**inputs)

    assert check_layer(layer, problems=SMALL, timeout=1)


@needs_fork
def test_a_pool_that_hangs_only_after_a_fork_is_not_blamed(monkeypatch):
    through_a_pool(**SMALL._asdict())
    patient = runner.Child.call

    def hurried(child, *arguments, timeout):
        return patient(child, *arguments, timeout=0.3 if child.forks else timeout)

    monkeypatch.setattr(runner.Child, "call", hurried)
    assert check_layer(through_a_pool, problems=SMALL)


@needs_fork
def test_openmp_still_works_in_the_forked_process():
    unpicklable, large = threading.Lock(), torch.ones(1_000_000)
    large.exp().sum()
    layer = lambda **inputs: unpicklable and large.exp().sum() and sound(**inputs)  # noqa: E731
    assert check_layer(layer, problems=SMALL._replace(lb=None))


def test_without_isolation_the_layer_runs_here_and_gets_none_for_absent_blocks():
    calls = []
    assert check_layer(lambda **x: calls.append(x) or sound(**x), problems=SMALL, isolate=False)
    assert [name for name, value in calls[0].items() if value is None] == ["G", "h", "A", "b", "ub"]
