"""A child process that serves calls, under time and memory limits enforced from outside.

Only the standard library and psutil load here. Children are plain subprocesses, so a daemonic
process, such as a Dask worker, may start them.
"""

import contextlib
import os
import selectors
import signal
import tempfile
import time
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import psutil

from lqpbench.native.memory import total_memory
from lqpbench.processes import launching
from lqpbench.processes.serving import Channel

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "MKL_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
    "RAYON_NUM_THREADS",
)
_POLL_SECONDS = 0.02
_POLLS_PER_CENSUS = 25
_OUTPUT_TAIL_BYTES = 2000
_SIGKILL = 9
# Windows ends a process that faults with a code above this.
_WINDOWS_FAULT = 0xC0000000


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
        fork: copy this process, if `launching.can_fork()`. The factory and its arguments then need
            not pickle, and `threads` has no effect.
    """

    def __init__(
        self,
        factory: Callable[..., Any],
        *arguments: Any,
        threads: int | None = None,
        memory_limit: int | None = None,
        fork: bool = False,
    ) -> None:
        self.forks = fork
        self._build = partial(factory, *arguments)
        self._threads = threads
        self._memory_limit = memory_limit or total_memory() // 2
        self._process: psutil.Process | None = None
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
        cleanup = self._cleanup
        self._output = cleanup.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        if self.forks:
            self._process, connection = launching.fork(self._build, self._output, cleanup)
        else:
            threads = dict.fromkeys(_THREAD_VARIABLES, str(self._threads)) if self._threads else {}
            self._process, connection = launching.spawn(threads, self._output, cleanup)
        # A copy shares this process's pages, which are not its own use.
        self._inherited_bytes = _resident_bytes(self._process) if self.forks else 0
        self._channel = Channel(connection)
        self._reply = cleanup.enter_context(selectors.DefaultSelector())
        self._reply.register(connection, selectors.EVENT_READ)
        if not self.forks:
            with contextlib.suppress(ConnectionError):  # Waiting for the reply reports an end.
                self._channel.send(self._build)

    def wait_until_ready(self) -> None:
        """Start the process if need be, and wait for the factory. Raises `ChildFailure`."""
        self.start()
        if not self._ready:
            try:
                self._exchange(None, launching.START_SECONDS)
            except ChildFailure:
                self.close()
                raise
            self._ready = True

    def call(self, method: str, *arguments: Any, timeout: float) -> Any:
        """Return `object.method(*arguments)`, or raise `ChildFailure`.

        The time that the process takes to start does not count towards `timeout`.
        """
        self._each_paused(psutil.Process.resume)
        self._paused = []
        self.wait_until_ready()
        return self._exchange((method, arguments), timeout)

    def pause(self) -> None:
        """Stop the child until the next call, so that its idle threads cannot spin."""
        self._paused = self._family()
        self._each_paused(psutil.Process.suspend)

    def close(self) -> None:
        """End the child and all that it has started."""
        self._process, self._ready, self._paused = None, False, []
        self._cleanup.close()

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
        while not self._reply.select(_POLL_SECONDS):
            if self._exit_code(0) is not None:
                raise EOFError
            if time.monotonic() > deadline:
                raise ChildFailure("timeout", f"no answer within {timeout:g} s")
            if (polls := polls + 1) % _POLLS_PER_CENSUS == 0:
                family = self._family()
            if sum(map(_resident_bytes, family)) > self._memory_limit + self._inherited_bytes:
                limit = f"{self._memory_limit / 2**30:.3g} GiB"
                raise ChildFailure("memory", f"used more than the memory limit of {limit}")

    def _family(self) -> list[psutil.Process]:
        return [] if self._process is None else launching.family_of(self._process)

    def _each_paused(self, act: Callable[[psutil.Process], None]) -> None:
        for process in self._paused:
            with contextlib.suppress(psutil.NoSuchProcess):
                act(process)

    def _exit_code(self, patience: float) -> int | None:
        """None if the process is still running after that many seconds."""
        assert self._process is not None
        try:
            return int(self._process.wait(timeout=patience) or 0)
        except psutil.TimeoutExpired:
            return None

    def _describe_end(self) -> ChildFailure:
        if (code := self._exit_code(5)) is None:
            return ChildFailure("crash", "the process stopped answering")
        self._output.seek(max(0, self._output.seek(0, os.SEEK_END) - _OUTPUT_TAIL_BYTES))
        output = self._output.read().decode(errors="replace").strip()
        return ChildFailure("crash", describe_exit(code), output)


def describe_exit(code: int) -> str:
    """How a process ended, from its exit code, which is negative for a signal."""
    if code == -_SIGKILL:
        return "the process was killed (SIGKILL), as the system does when memory runs out"
    if code < 0:
        return f"the process died of signal {-code} ({signal.strsignal(-code)})"
    if code > _WINDOWS_FAULT:
        return f"the process died of fault {code:#x}"
    return f"the process exited with status {code}"


def _resident_bytes(process: psutil.Process) -> int:
    try:
        return process.memory_info().rss
    except psutil.NoSuchProcess:
        return 0
