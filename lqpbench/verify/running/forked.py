"""A forked twin of `child.Child`. No layer is pickled, so closures work as they are."""

import contextlib
import faulthandler
import os
import signal
import socket
import sys
import threading
import warnings
from typing import Any, NoReturn

import torch

from lqpbench.processes.child import ChildFailure, describe_exit
from lqpbench.processes.serving import Channel

_GRACE_SECONDS = 5.0


def can_fork() -> bool:
    """Accelerators, and the system libraries of macOS, do not work in a forked process."""
    return sys.platform == "linux" and not torch.accelerator.is_available()


class Forked:
    """Calls methods of a copy of `target` in another process, which restarts after a crash."""

    def __init__(self, target: Any) -> None:
        self._target = target
        self._pid = 0

    def call(self, method: str, *arguments: Any, timeout: float) -> Any:
        """Return `target.method(*arguments)`, or raise `ChildFailure`."""
        if not self._pid:
            self._start()
        try:
            self._channel.socket.settimeout(timeout)
            self._channel.send((method, arguments, timeout))
            return self._channel.receive()
        except TimeoutError:
            self.close()
            raise ChildFailure("timeout", f"no answer within {timeout:g} s") from None
        except (EOFError, ConnectionError):
            raise ChildFailure("crash", describe_exit(self.close())) from None

    def close(self) -> int:
        """End the process and all that it has started. Returns its exit code."""
        pid, self._pid = self._pid, 0
        if not pid:
            return 0
        with contextlib.suppress(ProcessLookupError):
            os.killpg(pid, signal.SIGKILL)
        self._channel.socket.close()
        return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])

    def _start(self) -> None:
        ours, theirs = socket.socketpair()
        # Python warns that a fork with threads may deadlock. `Subject` allows for that.
        with theirs, warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            if not (pid := os.fork()):
                ours.close()
                _live(self._target, theirs)
        self._pid, self._channel = pid, Channel(ours)
        with contextlib.suppress(OSError):
            os.setpgid(pid, pid)


def _live(target: Any, connection: socket.socket) -> NoReturn:
    try:
        os.setpgid(0, 0)
        faulthandler.disable()
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        nowhere = os.open(os.devnull, os.O_RDWR)
        for descriptor in (0, 1, 2):
            os.dup2(nowhere, descriptor)
        # OpenMP's workers do not survive a fork, but a new thread gets new ones.
        server = threading.Thread(target=_serve, args=(target, Channel(connection, stall=None)))
        server.start()
        server.join()
    finally:
        os._exit(1)


def _serve(target: Any, channel: Channel) -> None:
    with contextlib.suppress(BaseException):
        while True:
            method, arguments, timeout = channel.receive()
            # Should the parent be killed while a call hangs, the alarm ends this process.
            signal.setitimer(signal.ITIMER_REAL, timeout + _GRACE_SECONDS)
            result = getattr(target, method)(*arguments)
            signal.setitimer(signal.ITIMER_REAL, 0)
            channel.send(result)
