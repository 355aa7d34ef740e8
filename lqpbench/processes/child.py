"""A child process that serves calls, under time and memory limits enforced from outside.

Only the standard library and psutil load here. Children are plain subprocesses, so a daemonic
process, such as a Dask worker, may start them.
"""

import contextlib
import os
import select
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

import psutil

from lqpbench.processes.serving import Channel

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "MKL_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
    "RAYON_NUM_THREADS",
)
_START_SECONDS = 180.0
_POLL_SECONDS = 0.02
_POLLS_PER_CENSUS = 25
_OUTPUT_TAIL_BYTES = 2000
# Reads a pipe that only the parent holds, so it wakes however the parent ends, and then kills
# its process group: the child, and whatever that has started.
_GUARD = ("/bin/sh", "-c", "trap '' HUP; read line; kill -s KILL 0")
_BOOTSTRAP = (
    "import sys; sys.path[:] = sys.argv[2:]; "
    "from lqpbench.processes.serving import serve; serve(int(sys.argv[1]))"
)


class ChildFailure(Exception):
    """A call did not return.

    Attributes:
        status: "error" (it raised), "crash", "timeout" or "memory".
        reason: one line for the user.
        details: the traceback, or the end of the child's output.
    """

    def __init__(self, status: str, reason: str, details: str = "") -> None:
        super().__init__(status, reason, details)
        self.status, self.reason, self.details = status, reason, details

    def __str__(self) -> str:
        return self.reason


class Child:
    """Holds `factory(*arguments)` in another process, and calls its methods.

    The factory, arguments and results must pickle. After a crash, a timeout or the memory limit,
    the next call starts a new process and a new object.

    Args:
        threads: set through the environment, before any library loads; None inherits it.
        memory_limit: resident bytes of the child and its descendants; None is half the machine's.
    """

    def __init__(
        self,
        factory: Callable[..., Any],
        *arguments: Any,
        threads: int | None = None,
        memory_limit: int | None = None,
    ) -> None:
        self._recipe = (factory, arguments)
        self._threads = threads
        self._memory_limit = memory_limit or total_memory() // 2
        self._process: psutil.Popen | None = None
        self._cleanup = contextlib.ExitStack()
        self._paused: list[psutil.Process] = []
        self._ready = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def running(self) -> bool:
        return self._process is not None

    def start(self) -> None:
        """Launch the process without waiting for it, so that several can load at once."""
        if self._process is not None:
            return
        guard = self._launch(_GUARD, stdin=subprocess.PIPE, process_group=0)
        self._output = self._cleanup.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        ours, theirs = socket.socketpair()
        self._channel = Channel(self._cleanup.enter_context(ours))
        threads = dict.fromkeys(_THREAD_VARIABLES, str(self._threads)) if self._threads else {}
        with theirs:
            self._process = self._launch(
                (sys.executable, "-c", _BOOTSTRAP, str(theirs.fileno()), *map(str, sys.path)),
                stdin=subprocess.DEVNULL,
                stdout=self._output,
                stderr=self._output,
                pass_fds=[theirs.fileno()],
                env={**os.environ, **threads},
                process_group=guard.pid,
            )
        self._cleanup.callback(_kill_group, guard.pid)
        with contextlib.suppress(ConnectionError):  # Waiting for the reply reports an early end.
            self._channel.send(self._recipe)

    def wait_until_ready(self) -> None:
        """Start the process if need be, and wait for the factory. Raises `ChildFailure`."""
        self.start()
        if not self._ready:
            try:
                self._exchange(None, _START_SECONDS)
            except ChildFailure:
                self.close()
                raise
            self._ready = True

    def call(self, method: str, *arguments: Any, timeout: float) -> Any:
        """Return `object.method(*arguments)`, or raise `ChildFailure`.

        The time that the process takes to start does not count towards `timeout`.
        """
        self._signal_paused(signal.SIGCONT)
        self._paused = []
        self.wait_until_ready()
        return self._exchange((method, arguments), timeout)

    def pause(self) -> None:
        """Stop the child until the next call, so that its idle threads cannot spin."""
        self._paused = self._family()
        self._signal_paused(signal.SIGSTOP)

    def close(self) -> None:
        """End the child and all that it has started."""
        self._process, self._ready, self._paused = None, False, []
        self._cleanup.close()

    def _launch(self, command: tuple[str, ...], **options: Any) -> psutil.Popen:
        process = psutil.Popen(command, **options)
        self._cleanup.callback(_reap, process)
        return process

    def _exchange(self, request: Any, timeout: float) -> Any:
        try:
            if request is not None:
                self._channel.send(request)
            self._watch(timeout)
            failure, value = self._channel.receive()
        except (EOFError, ConnectionError, TimeoutError, psutil.NoSuchProcess):
            crash = self._describe_end()
            self.close()
            raise crash from None
        except BaseException:
            self.close()
            raise
        if failure:
            raise ChildFailure(*failure)
        return value

    def _watch(self, timeout: float) -> None:
        """Return once a reply waits, unless a limit is passed first."""
        assert self._process is not None
        deadline, polls, family = time.monotonic() + timeout, 0, [self._process]
        reply = select.poll()
        reply.register(self._channel.socket, select.POLLIN)
        while not reply.poll(1000 * _POLL_SECONDS):
            if self._process.poll() is not None:
                raise EOFError
            if time.monotonic() > deadline:
                raise ChildFailure("timeout", f"no answer within {timeout:g} s")
            if (polls := polls + 1) % _POLLS_PER_CENSUS == 0:
                family = self._family()
            if sum(map(_resident_bytes, family)) > self._memory_limit:
                limit = f"{self._memory_limit / 2**30:.3g} GiB"
                raise ChildFailure("memory", f"used more than the memory limit of {limit}")

    def _family(self) -> list[psutil.Process]:
        with contextlib.suppress(psutil.NoSuchProcess):
            if self._process is not None:
                return [self._process, *self._process.children(recursive=True)]
        return []

    def _signal_paused(self, number: int) -> None:
        for process in self._paused:
            with contextlib.suppress(psutil.NoSuchProcess):
                process.send_signal(number)

    def _describe_end(self) -> ChildFailure:
        assert self._process is not None
        try:
            code = int(self._process.wait(timeout=5))
        except psutil.TimeoutExpired:
            return ChildFailure("crash", "the process stopped answering")
        self._output.seek(max(0, self._output.seek(0, os.SEEK_END) - _OUTPUT_TAIL_BYTES))
        output = self._output.read().decode(errors="replace").strip()
        return ChildFailure("crash", describe_exit(code), output)


def describe_exit(code: int) -> str:
    """How a process ended, from its exit code, which is negative for a signal."""
    if code == -signal.SIGKILL:
        return "the process was killed (SIGKILL), as the system does when memory runs out"
    if code < 0:
        return f"the process died of signal {-code} ({signal.strsignal(-code)})"
    return f"the process exited with status {code}"


def total_memory() -> int:
    """The machine's bytes of memory, or its container's limit if that is lower."""
    limits = [psutil.virtual_memory().total]
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limits)


def _resident_bytes(process: psutil.Process) -> int:
    try:
        return process.memory_info().rss
    except psutil.NoSuchProcess:
        return 0


def _kill_group(group: int) -> None:
    with contextlib.suppress(ProcessLookupError, PermissionError):
        os.killpg(group, signal.SIGKILL)


def _reap(process: psutil.Popen) -> None:
    with process, contextlib.suppress(psutil.NoSuchProcess):
        process.kill()
