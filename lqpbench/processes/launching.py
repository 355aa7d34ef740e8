"""Starting a child so that it ends, with all that it has started, however its parent ends.

POSIX has process groups and inherited sockets for that. Elsewhere the child watches its parent,
and calls it back on the loopback address.
"""

import contextlib
import os
import secrets
import signal
import socket
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from typing import IO, Any

import psutil

from lqpbench.processes.serving import LOOPBACK, PARENT_VARIABLE, TOKEN_VARIABLE, serve_after_fork

START_SECONDS = 180.0
_ACCEPT_SECONDS = 0.2
# Reads a pipe that only the parent holds, so it wakes however the parent ends, and then kills
# its process group: the child, and whatever that has started.
_GUARD = ("/bin/sh", "-c", "trap '' HUP; read line; kill -s KILL 0")
_BOOTSTRAP = (
    "import sys; sys.path[:] = sys.argv[3:]; from lqpbench.processes import serving; "
    "getattr(serving, sys.argv[1])(int(sys.argv[2]))"
)

Launched = tuple[psutil.Process, socket.socket]


def can_fork() -> bool:
    """The system libraries of macOS do not work in a forked process."""
    return sys.platform == "linux" and hasattr(os, "fork")


def spawn(variables: Mapping[str, str], output: IO[bytes], cleanup: ExitStack) -> Launched:
    """Start a new interpreter. `cleanup` gets what ends it."""

    def start(entry: str, number: int, extra: Mapping[str, str], **options: Any) -> psutil.Popen:
        return _popen(
            (sys.executable, "-c", _BOOTSTRAP, entry, str(number), *map(str, sys.path)),
            cleanup,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            env={**os.environ, **variables, **extra},
            **options,
        )

    if not hasattr(os, "killpg"):
        token = secrets.token_hex()
        ties = {TOKEN_VARIABLE: token, PARENT_VARIABLE: str(os.getpid())}
        with socket.create_server((LOOPBACK, 0)) as server:
            process = start("serve_by_port", server.getsockname()[1], ties)
            cleanup.callback(_kill_family, process)
            return process, cleanup.enter_context(_accept(server, token.encode(), process))
    group = _start_guard(cleanup).pid
    ours, theirs = socket.socketpair()
    cleanup.enter_context(ours)
    with theirs:
        number = theirs.fileno()
        process = start("serve_by_descriptor", number, {}, pass_fds=[number], process_group=group)
    cleanup.callback(_kill_group, group)
    return process, ours


def fork(build: Callable[[], Any], output: IO[bytes], cleanup: ExitStack) -> Launched:
    """Start a copy of this process, which serves what `build` makes. Nothing is pickled."""
    guard = _start_guard(cleanup)
    ours, theirs = socket.socketpair()
    cleanup.enter_context(ours)
    # Python warns that a fork with threads may deadlock. That shows as a timeout.
    with theirs, warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        if not (pid := os.fork()):
            try:
                os.setpgid(0, guard.pid)
                guard.stdin.close()
                ours.close()
                serve_after_fork(build, theirs, output)
            finally:
                os._exit(1)
    process = psutil.Process(pid)
    cleanup.callback(process.wait)
    cleanup.callback(_kill_family, process)
    cleanup.callback(_kill_group, guard.pid)
    return process, ours


def family_of(process: psutil.Process) -> list[psutil.Process]:
    """The process and its descendants."""
    try:
        return [process, *process.children(recursive=True)]
    except psutil.NoSuchProcess:
        return []


def _accept(server: socket.socket, token: bytes, process: psutil.Popen) -> socket.socket:
    """The connection that knows the token, or one that is closed if the child never calls."""
    server.settimeout(_ACCEPT_SECONDS)
    deadline = time.monotonic() + START_SECONDS
    while process.poll() is None and time.monotonic() < deadline:
        with contextlib.suppress(OSError), ExitStack() as unless_ours:
            connection = unless_ours.enter_context(server.accept()[0])
            connection.settimeout(10 * _ACCEPT_SECONDS)
            if secrets.compare_digest(connection.recv(len(token)), token):
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
                unless_ours.pop_all()
                return connection
    ours, theirs = socket.socketpair()
    theirs.close()
    return ours


def _start_guard(cleanup: ExitStack) -> psutil.Popen:
    return _popen(_GUARD, cleanup, stdin=subprocess.PIPE, process_group=0)


def _popen(command: tuple[str, ...], cleanup: ExitStack, **options: Any) -> psutil.Popen:
    process = cleanup.enter_context(psutil.Popen(command, **options))
    cleanup.callback(_kill, process)
    return process


def _kill(process: psutil.Process) -> None:
    with contextlib.suppress(psutil.NoSuchProcess):
        process.kill()


def _kill_family(process: psutil.Process) -> None:
    for member in family_of(process):
        _kill(member)


def _kill_group(group: int) -> None:
    with contextlib.suppress(ProcessLookupError, PermissionError):
        os.killpg(group, signal.SIGKILL)
