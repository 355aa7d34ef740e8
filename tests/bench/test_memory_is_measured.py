import subprocess
import sys

import numpy as np
import pytest
import torch

from lqpbench.adapters.registry import get_adapter
from lqpbench.bench.measuring.measure import Runner
from lqpbench.bench.measuring.saved import saved_bytes
from lqpbench.bench.sweeps.suites import generate
from tests.bench.plain_work import ENVIRONMENT

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="the probe reads /proc")
MB = 10**6

# Each allocation runs before it is measured, which leaves the allocator holding its freed memory.
PROBE = """
import sys
from concurrent.futures import ThreadPoolExecutor
from lqpbench.bench.measuring.memory import PeakMemory

def allocate(pieces=int(sys.argv[2])):
    held = [b"x" * (40_000_000 // pieces) for _ in range(pieces)]

pool = ThreadPoolExecutor(1)
run = allocate if sys.argv[1] == "main" else lambda: pool.submit(allocate).result()
earlier_peak = len(b"x" * 100_000_000)
for _ in range(3):
    run()
    with PeakMemory() as peak:
        run()
    print(peak.bytes)
"""


@linux_only
@pytest.mark.parametrize("thread", ["main", "worker"])
@pytest.mark.parametrize("pieces", [1, 4, 4000])
def test_the_probe_reads_a_known_allocation_within_a_tenth(thread, pieces):
    command = [sys.executable, "-c", PROBE, thread, str(pieces)]
    readings = subprocess.check_output(command, env=ENVIRONMENT).split()
    assert [int(reading) for reading in readings] == pytest.approx([40 * MB] * 3, rel=0.1)


class Hungry(torch.autograd.Function):
    """Forward needs 40 MB and keeps 8 MB in three ways; backward needs 24 MB more."""

    @staticmethod
    def forward(ctx, p):
        kept = torch.ones(4 * MB, dtype=torch.uint8)
        ctx.save_for_backward(p, kept, kept[1:])
        ctx.parts = {"array": np.ones(3 * MB, dtype=np.uint8), "view": kept.numpy()[5:]}
        hidden = np.ones(MB, dtype=np.uint8)
        ctx.adjoint = lambda: hidden
        torch.ones(32 * MB, dtype=torch.uint8)
        return p.clone()

    @staticmethod
    def backward(ctx, cotangent):
        torch.ones(24 * MB, dtype=torch.uint8)
        return cotangent


@linux_only
def test_each_pass_has_its_own_peak():
    runner = Runner(get_adapter(lambda p, **_: Hungry.apply(p)), generate("paper", 3, 2), None)
    runner.time_pass()
    seen = runner.inspect()
    assert seen.forward_peak_bytes == pytest.approx(40 * MB, rel=0.1)
    assert seen.backward_peak_bytes == pytest.approx(24 * MB, rel=0.1)
    assert seen.saved_bytes == 8 * MB


def test_saved_bytes_counts_torch_s_own_operations_but_not_the_inputs():
    x = torch.ones(1000, dtype=torch.float64, requires_grad=True)
    assert saved_bytes(x.sin().sin().sin(), [x]) == 2 * 8000


def saved_and_iterations(layer, tol):
    seen = Runner(get_adapter(layer), generate("paper", 12, 4), tol).inspect()
    return seen.saved_bytes, seen.iterations


@pytest.mark.parametrize(("layer", "grows"), [("admm-fp", False), ("admm-unroll", True)])
def test_only_unrolling_keeps_more_after_more_iterations(layer, grows):
    (little, few), (much, many) = (saved_and_iterations(layer, tol) for tol in (1e-1, 1e-9))
    assert many > 3 * few
    assert little > 0
    assert much > 2 * little if grows else much == little


def test_lqp_keeps_no_more_after_more_iterations():
    easy, hard = (
        Runner(get_adapter("lqp"), generate(suite, 30, 4), None).inspect()
        for suite in ("paper", "ill-conditioned")
    )
    assert hard.iterations > 1.2 * easy.iterations
    assert hard.saved_bytes <= easy.saved_bytes


@linux_only
def test_the_blocks_that_our_layer_uses_again_are_counted():
    workload = generate("paper", 200, 64)
    runner = Runner(get_adapter("lqp"), workload, None)
    runner.time_pass()
    seen = runner.inspect()
    assert seen.forward_peak_bytes > 0.1 * seen.saved_bytes
    assert seen.backward_peak_bytes > 0.9 * workload.qp.Q.nbytes
