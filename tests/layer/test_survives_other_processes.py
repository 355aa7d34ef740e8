"""Forks, distributed training and Ctrl-C, each in a process with no thread variable set."""

import os
import subprocess
import sys
import textwrap

import pytest

PRELUDE = """
import os, sys, torch
from lqpbench import QPLayer
from lqpbench.problems.generators import paper
torch.set_num_threads(2)
layer, qp = QPLayer(), paper(40, 8, 0)
"""


def run(script, *arguments):
    command = [sys.executable, "-c", PRELUDE + textwrap.dedent(script), *map(str, arguments)]
    plain = {name: text for name, text in os.environ.items() if not name.endswith("_NUM_THREADS")}
    done = subprocess.run(command, env=plain, capture_output=True, text=True, timeout=240)
    assert done.returncode == 0, done.stderr
    assert "OpenBLAS" not in done.stderr
    return done.stdout.split()


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork, and the loopback device's name")
def test_forked_workers_and_distributed_training(tmp_path):
    script = """
        import multiprocessing, pathlib
        import torch.distributed as distributed

        def forked(target, *ranks):
            context = multiprocessing.get_context("fork")
            children = [context.Process(target=target, args=(r,), daemon=True) for r in ranks]
            for child in children:
                child.start()
            for child in children:
                child.join(100)
            return [child.exitcode for child in children]

        # Torch's threads have run, and the layer is first loaded after the fork.
        torch.ones(1 << 20).sum()
        print(*forked(lambda _: layer(*qp), 0))

        def under_gvisor(_):
            # It has never heard of forks, and nor has a module that is imported after one.
            from lqpbench.native import threads
            threads._IMPORTED_BY = os.getpid()
            threads._PROCESS_STATUS = pathlib.Path(sys.argv[2])
            threads._PROCESS_STATUS.write_text("7 (python) R 1 7 1 0 0 0 0 0 0 0")
            layer(*qp)

        print(*forked(under_gvisor, 0))
        z = layer(*qp)
        print(*forked(lambda _: sys.exit(not torch.equal(layer(*qp), z)), 0))

        loader = torch.utils.data.DataLoader(
            range(2), num_workers=2, multiprocessing_context="fork", collate_fn=lambda _: layer(*qp)
        )
        print(*(torch.equal(batch, z) for batch in loader))

        class Model(torch.nn.Module):
            def __init__(self):
                super().__init__()
                self.Q, self.layer = torch.nn.Parameter(qp.Q[0].clone()), QPLayer()

            def forward(self, p):
                return self.layer(self.Q, p, lb=-1, ub=1).square().sum()

        def train(rank):
            torch.set_num_threads(1)
            os.environ["GLOO_SOCKET_IFNAME"] = "lo"
            distributed.init_process_group("gloo", f"file://{sys.argv[1]}", rank=rank, world_size=2)
            model, whole = torch.nn.parallel.DistributedDataParallel(Model()), Model()
            model(qp.p[rank::2]).backward()
            whole(qp.p).backward()
            torch.testing.assert_close(2 * model.module.Q.grad, whole.Q.grad)
            distributed.destroy_process_group()

        print(*forked(train, 0, 1))
    """
    printed = run(script, tmp_path / "rendezvous", tmp_path / "stat")
    assert printed == ["0", "0", "0", "True", "True", "0", "0"]


def test_blas_starts_no_threads_in_either_pass():
    """OpenBLAS would warn that it may hang. So large a batch factors again in the backward pass."""
    script = """
        import threadpoolctl
        torch.manual_seed(0)
        root, G, p = (torch.randn(rows, 400, dtype=torch.float64) for rows in (400, 300, 96))
        Q, h = root @ root.T / 400 + torch.eye(400), torch.full_like(G[:, 0], 20)
        layer(*qp)
        before = threadpoolctl.threadpool_info()
        layer(Q, p.requires_grad_(), G, h).square().sum().backward()
        print(threadpoolctl.threadpool_info() == before)
    """
    assert run(script) == ["True"]


def test_ctrl_c_stops_a_long_batch_and_the_layer_still_works():
    script = """
        import signal, threading
        # A shell's background job starts with Ctrl-C ignored.
        signal.signal(signal.SIGINT, signal.default_int_handler)
        before = layer(*qp)
        large = paper(1000, 1, 0)
        # Far more work than the time limit allows.
        endless = large._replace(Q=large.Q[0], p=large.p.expand(40_000, -1))
        threading.Timer(1, signal.raise_signal, [signal.SIGINT]).start()
        try:
            layer(*endless)
        except KeyboardInterrupt:
            print("interrupted", torch.equal(layer(*qp), before))
    """
    assert run(script) == ["interrupted", "True"]


def test_importing_loads_nothing_heavy_and_changes_nothing():
    script = """
import sys, torch
state = lambda: (torch.get_num_threads(), torch.get_default_dtype(), torch.get_rng_state().tolist())
before = state()
from lqpbench import ADMMLayer, QPLayer
QPLayer()(torch.eye(2), torch.ones(2), lb=0)
heavy = {"pandas", "matplotlib", "hypothesis", "qpth", "cvxpy", "moreau", "proxsuite", "numba"}
assert not heavy & sys.modules.keys(), heavy & sys.modules.keys()
assert state() == before
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=240)
