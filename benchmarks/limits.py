"""How near QPLayer is to the machine's limits: `python -m benchmarks.limits` prints Markdown.

`torch_engine` is for `lqpbench bench --layers benchmarks.limits:torch_engine,admm-fp`.
"""

import ctypes
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from ctypes import byref
from functools import partial
from statistics import median
from time import perf_counter

import numpy as np
import torch
from numba.extending import get_cython_function_address
from threadpoolctl import threadpool_limits

from lqpbench import QPLayer
from lqpbench.adapters.registry import get_adapter
from lqpbench.bench.measuring import measure  # asv takes an imported class for a benchmark.
from lqpbench.bench.sweeps.suites import generate

_ROUNDS = 5
_FIRST_CALL = """
import time, torch
start = time.perf_counter()
from lqpbench import QPLayer
QPLayer()(torch.eye(3), torch.ones(3, requires_grad=True), lb=0).sum().backward()
print(time.perf_counter() - start)
"""

torch_engine = QPLayer(engine="torch")


def _runner(n: int, batch: int) -> measure.Runner:
    runner = measure.Runner(get_adapter("lqp"), generate("paper", n, batch), None)
    runner.time_pass()
    return runner


def _floor_seconds(Q: np.ndarray, gradient: np.ndarray, threads: int) -> float:
    """LAPACK's float32 Cholesky, one read of Q and one write of a gradient, for each member."""
    size = byref(ctypes.c_int(Q.shape[-1]))
    # Through ctypes it runs without the GIL.
    address = get_cython_function_address("scipy.linalg.cython_lapack", "spotrf")
    spotrf = ctypes.CFUNCTYPE(None)(address)

    def share(first: int) -> float:
        single, seconds = Q[first].astype(np.float32), 0.0
        for member in range(first, len(Q), threads):
            factor, start = single.copy(), perf_counter()
            spotrf(b"L", size, factor.ctypes.data_as(ctypes.c_void_p), size, byref(ctypes.c_int()))
            Q[member].max()
            gradient[member].fill(1)
            seconds += perf_counter() - start
        return seconds

    with threadpool_limits(1), ThreadPoolExecutor(threads) as pool:
        return max(pool.map(share, range(threads)))


def _against_the_floor() -> None:
    runner, threads = _runner(1000, 128), torch.get_num_threads()
    Q = runner.workload.qp.Q.numpy()
    gradient = np.ones_like(Q)  # Its pages are in place, as the layer's are after one pass.
    floor_seconds = partial(_floor_seconds, Q, gradient, threads)
    pairs = [(sum(runner.time_pass()), floor_seconds()) for _ in range(_ROUNDS)]
    ours, floor = map(median, zip(*pairs, strict=True))
    print(f"| n = 1000, over the floor | {ours / floor:.2f}x ({ours:.2f} s, {floor:.2f} s) |")


def _two_threads(n: int, batch: int) -> None:
    runner, threads, ratios = _runner(n, batch), torch.get_num_threads(), []
    for _ in range(_ROUNDS * max(2, 1000 // n)):
        seconds = []
        for count in (1, 2):
            torch.set_num_threads(count)
            seconds.append(sum(runner.time_pass()))
        ratios.append(seconds[0] / seconds[1])
    torch.set_num_threads(threads)
    print(f"| two threads over one, n = {n}, batch {batch} | {median(ratios):.2f}x |")


def _growth(n: int, batches: tuple[int, int]) -> None:
    small, large = runners = [_runner(n, batch) for batch in batches]
    times = [sum(large.time_pass()) / sum(small.time_pass()) for _ in range(_ROUNDS)]
    peaks = [runner.inspect().forward_peak_bytes or 0 for runner in runners]
    print(
        f"| batch {batches[1]} over {batches[0]}, n = {n} "
        f"| time {median(times):.1f}x, forward memory {peaks[1] / peaks[0]:.1f}x |"
    )


def _memory(n: int, batch: int) -> None:
    runner = _runner(n, batch)
    seen, qp = runner.inspect(), runner.workload.qp
    gradients = sum(tensor.nbytes for tensor in qp.present().values())
    backward = seen.saved_bytes + (seen.backward_peak_bytes or 0) - gradients
    share = max(seen.forward_peak_bytes or 0, backward) / qp.Q.nbytes
    print(f"| peak memory beyond inputs and gradients, n = {n}, batch {batch} | {share:.2f} of Q |")


def _first_calls() -> None:
    with tempfile.TemporaryDirectory() as cache:
        for label in ("first call ever", "first call in a later process"):
            environment = os.environ | {"NUMBA_CACHE_DIR": cache}
            seconds = subprocess.check_output([sys.executable, "-c", _FIRST_CALL], env=environment)
            print(f"| {label}, from importing lqpbench | {float(seconds):.2f} s |")


def _main() -> None:
    print("| figure | measured |\n| --- | --- |")
    _first_calls()
    _against_the_floor()
    for n, batch in ((100, 128), (250, 128), (500, 32), (1000, 16)):
        _two_threads(n, batch)
    _growth(250, (128, 1280))
    for n in (100, 500):
        _memory(n, 128)


if __name__ == "__main__":
    _main()
