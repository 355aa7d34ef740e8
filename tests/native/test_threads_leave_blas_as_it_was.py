import ctypes
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
import scipy.linalg  # noqa: F401
import threadpoolctl
import torch

from lqpbench import QPLayer
from lqpbench.native import blas, threads
from lqpbench.problems.generators import paper

as_kernel = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


def blas_threads():
    return {library.get_num_threads() for library in blas._libraries()}


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    with threadpoolctl.threadpool_limits(2, "blas"):
        if blas_threads() != {2}:
            pytest.skip("this BLAS has no number of threads to set")
        yield
    torch.set_num_threads(before)


@pytest.mark.parametrize("count", [1, 2])
def test_kernels_see_one_blas_thread_whoever_calls_them(two_threads, count):
    seen = set()
    kernel = as_kernel(lambda _: seen.update(blas_threads()))
    with ThreadPoolExecutor(1) as other:
        other.submit(threads.run_together, kernel, 0, count).result()
    assert (seen, blas_threads()) == ({1}, {2})


def test_the_last_to_leave_need_not_be_the_first_that_came(two_threads):
    first, second = blas.SerialBlas(), blas.SerialBlas()
    with ThreadPoolExecutor(1) as other:
        first.__enter__()
        other.submit(second.__enter__).result()
        first.__exit__()
        assert other.submit(blas_threads).result() == {1}
        other.submit(second.__exit__).result()
    assert blas_threads() == {2}


def test_a_blas_that_shares_torch_s_openmp_costs_no_threads(two_threads, monkeypatch):
    """As in conda, where holding BLAS to one thread also lowers `torch.get_num_threads()`."""
    shared = SimpleNamespace(
        internal_api="openblas",
        threading_layer="openmp",
        get_num_threads=torch.get_num_threads,
        set_num_threads=torch.set_num_threads,
    )
    monkeypatch.setattr(blas, "_libraries", lambda: [shared])
    monkeypatch.setattr(blas, "_settings", blas._settings.__wrapped__)
    teams = []

    def team(kernel, job, count, _):
        teams.append((count, torch.get_num_threads()))
        kernel(job)

    monkeypatch.setattr(threads, "_torch_team", lambda: team)
    QPLayer()(*paper(40, 8, 0))
    assert set(teams) == {(2, 1)}
    assert torch.get_num_threads() == 2


def test_threads_run_side_by_side_without_torch_s_team(monkeypatch):
    monkeypatch.setattr(threads, "_torch_team", lambda: None)
    meeting, places = threading.Barrier(2, timeout=60), []
    threads.run_together(as_kernel(lambda _: places.append(meeting.wait())), 0, 2)
    assert sorted(places) == [0, 1]
