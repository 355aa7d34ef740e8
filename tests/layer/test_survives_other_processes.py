"""Forks, distributed training, an unusable cache and Ctrl-C, each in a process of its own."""

import marshal
import os
import subprocess
import sys
import textwrap

import pytest

from lqpbench.layer.dense.engine import ENTRIES
from lqpbench.native import library

PRELUDE = """
import os, sys, torch
from lqpbench import QPLayer
from lqpbench.problems.generators import paper
torch.set_num_threads(2)
layer, qp = QPLayer(), paper(40, 8, 0)
"""


def run(script, *arguments):
    command = [sys.executable, "-c", PRELUDE + textwrap.dedent(script), *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=240)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork, and the loopback device's name")
def test_forked_workers_and_distributed_training(tmp_path):
    script = """
        import multiprocessing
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
    assert run(script, tmp_path / "rendezvous") == ["0", "0", "True", "True", "0", "0"]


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


@pytest.fixture
def builds(monkeypatch):
    """Stands in for the compiler, with the code that it made for this process."""
    from lqpbench.native import compiler

    stored = library._read_cache(library._file_name(library.host_machine()[1], ENTRIES, 1))
    code, calls = marshal.loads(stored), []
    monkeypatch.setattr(compiler, "compile_kernels", lambda *_: calls.append(1) or code)
    return calls


def test_an_unwritable_cache_only_costs_time(builds, monkeypatch, tmp_path, capsys):
    (tmp_path / "file").touch()
    monkeypatch.setenv("NUMBA_CACHE_DIR", os.fspath(tmp_path / "file" / "cache"))
    for _ in range(2):
        assert len(library.load_kernels(ENTRIES)) == 2
    assert len(builds) == 2
    assert "compiling the solver" in capsys.readouterr().err


def test_the_cache_is_used_unless_it_is_damaged(builds, monkeypatch, tmp_path):
    monkeypatch.setenv("NUMBA_CACHE_DIR", os.fspath(tmp_path))
    library.load_kernels(ENTRIES)
    library.load_kernels(ENTRIES)
    assert len(builds) == 1
    (stored,) = tmp_path.iterdir()
    stored.write_bytes(stored.read_bytes()[:-9])
    library.load_kernels(ENTRIES)
    assert len(builds) == 2
