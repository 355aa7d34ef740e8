"""What child processes and Dask workers run in these tests. It imports no torch."""

import ctypes
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil

from lqpbench.bench.stored.environment import describe_environment
from lqpbench.bench.stored.store import open_store
from lqpbench.bench.sweeps.sweep import run_sweep, show_progress
from lqpbench.processes.child import Child

ROOT = Path(__file__).parents[2]
ENVIRONMENT = {**os.environ, "PYTHONPATH": str(ROOT)}


class Servant:
    def __init__(self, start=0):
        self.count = int(start)

    def add(self, amount):
        self.count += amount
        return self.count

    def pid(self):
        return os.getpid()

    def echo(self, value):
        print("noise")
        return value

    def variable(self, name):
        return os.environ.get(name)

    def throw(self, error):
        raise error

    def unpicklable(self):
        return lambda: None

    def crash(self):
        signal.raise_signal(signal.SIGSEGV)

    def leave(self):
        os._exit(7)

    def hog(self, megabytes):
        self.hoard = b"x" * (megabytes << 20)
        time.sleep(60)

    def delegate(self, code):
        subprocess.run([sys.executable, "-c", code], check=False)

    def hang(self, marker=None):
        """Hang with the interpreter lock held, as compiled code can, beside a grandchild."""
        grandchild = subprocess.Popen(["sleep", "600"])
        if marker:
            publish(marker, f"{os.getpid()} {grandchild.pid}")
        ctypes.PyDLL(None).sleep(600)


def publish(path, text):
    Path(f"{path}.new").write_text(text)
    Path(f"{path}.new").replace(path)


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)
    return value


def published_pids(path):
    wait_for(path.exists)
    return [int(word) for word in path.read_text().split()]


def all_ended(pids):
    def ended(pid):
        try:
            return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    return all(map(ended, pids))


def count_in_a_child(unit):
    """Logs each attempt. The first attempt at unit 2 hangs, for the test to end it."""
    number, folder = unit
    with (folder / "attempts").open("a") as log:
        log.write(f"{number} ")
    with Child(Servant, number) as child:
        if number == 2 and not (folder / "hanging").exists():
            publish(folder / "runner", str(os.getpid()))
            child.call("hang", folder / "hanging", timeout=600)
        start = time.time()
        value = child.call("add", 100, timeout=60)
        time.sleep(0.1)
    return [{"value": value, "start": start, "end": time.time()}]


def sweep(
    folder, units=4, work=count_in_a_child, scheduler=None, environment=None, say=show_progress
):
    folder = Path(folder)
    with open_store(
        folder / "out",
        kind="experiment",
        label="count",
        settings={},
        environment=environment or describe_environment(),
        seeds=[0],
    ) as store:
        named = {f"unit {number}": (number, folder) for number in range(units)}
        run_sweep(store, named, work, scheduler, say)
        store.finish()
    return store.results
