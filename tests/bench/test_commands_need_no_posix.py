"""What Windows lacks is taken away, here and in every child. This is no run on Windows."""

import os
import subprocess
import sys

import numpy as np

from lqpbench.bench.stored.results import load_results
from tests.bench.plain_work import ENVIRONMENT

WITHOUT_POSIX = """
import os, select, signal, subprocess, sys

sys.modules["fcntl"] = None
for module, names in {
    os: "fork killpg setpgid setsid pidfd_open sched_getaffinity",
    select: "poll epoll",
    signal: "setitimer alarm SIGALRM",
}.items():
    for name in names.split():
        vars(module).pop(name, None)
import selectors
selectors.DefaultSelector = selectors.SelectSelector
start = subprocess.Popen.__init__

def start_as_on_windows(self, command, *arguments, **options):
    assert not {"pass_fds", "process_group"} & options.keys() and command[0] != "/bin/sh"
    start(self, command, *arguments, **options)

subprocess.Popen.__init__ = start_as_on_windows
"""
COMMANDS = """
from lqpbench.cli.main import main
from lqpbench.report import write

write.render_png = lambda plot: b""
for line in (
    "bench --layers admm-fp --sizes 3 --batch 2 --trials 1 --out bench",
    "verify admm-fp --problems problem.npz --out verify",
    "report bench",
):
    assert main(line.split()) == 0, line
"""


def test_commands_store_results_without_posix_calls(tmp_path):
    np.savez(tmp_path / "problem.npz", Q=np.eye(2), p=np.ones(2))
    (tmp_path / "sitecustomize.py").write_text(WITHOUT_POSIX)
    path = os.pathsep.join([str(tmp_path), ENVIRONMENT["PYTHONPATH"]])
    environment = ENVIRONMENT | {"PYTHONPATH": path}
    subprocess.run([sys.executable, "-c", COMMANDS], cwd=tmp_path, env=environment, check=True)
    assert load_results(tmp_path / "bench").rows[0]["status"] == "ok"
    assert load_results(tmp_path / "verify").complete
    assert not list(tmp_path.glob("*/.lock"))
