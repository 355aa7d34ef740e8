"""The child's side of `child.Child`, and the channel between the two."""

import contextlib
import faulthandler
import os
import pickle
import socket
import struct
import threading
import traceback
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO, Any

import psutil

LOOPBACK = "127.0.0.1"
TOKEN_VARIABLE = "LQPBENCH_CHILD_TOKEN"
PARENT_VARIABLE = "LQPBENCH_PARENT"
_LENGTH = struct.Struct("!Q")
_STALL_SECONDS = 120.0
_MAX_REASON_CHARACTERS = 400


class Channel:
    """Pickled messages over a socket. Large numpy arrays go as they lie, without a copy."""

    def __init__(self, connection: socket.socket, stall: float | None = _STALL_SECONDS) -> None:
        connection.settimeout(stall)
        self.socket = connection

    def send(self, message: Any) -> None:
        buffers: list[pickle.PickleBuffer] = []
        body = pickle.dumps(message, protocol=5, buffer_callback=buffers.append)
        parts = [memoryview(body), *(buffer.raw() for buffer in buffers)]
        self.socket.sendall(b"".join(map(_LENGTH.pack, [len(parts), *map(len, parts)])))
        for part in parts:
            self.socket.sendall(part)

    def receive(self) -> Any:
        (count,) = _LENGTH.unpack(self._read(_LENGTH.size))
        lengths = _LENGTH.iter_unpack(self._read(count * _LENGTH.size))
        body, *buffers = [self._read(length) for (length,) in lengths]
        return pickle.loads(body, buffers=buffers)

    def _read(self, size: int) -> bytearray:
        data = bytearray(size)
        rest = memoryview(data)
        while rest:
            if not (received := self.socket.recv_into(rest)):
                raise EOFError
            rest = rest[received:]
        return data


def serve_by_descriptor(descriptor: int) -> None:
    connection = socket.socket(fileno=descriptor)
    connection.set_inheritable(False)
    _serve(connection)


def serve_by_port(port: int) -> None:
    connection = socket.create_connection((LOOPBACK, port))
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
    connection.sendall(os.environ.pop(TOKEN_VARIABLE).encode())
    threading.Thread(target=_end_with_parent, daemon=True).start()
    _serve(connection)


def serve_after_fork(
    build: Callable[[], Any], connection: socket.socket, output: IO[bytes]
) -> None:
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    for descriptor in (1, 2):
        os.dup2(output.fileno(), descriptor)
    # OpenMP's workers do not survive a fork, but a new thread gets new ones.
    server = threading.Thread(target=_serve, args=(connection, build))
    server.start()
    server.join()


def _serve(connection: socket.socket, build: Callable[[], Any] | None = None) -> None:
    """Build the object, by default as the first message says, then answer calls until killed."""
    faulthandler.enable(2)
    with contextlib.suppress(OSError):  # If memory runs out, the kernel should pick this process.
        Path("/proc/self/oom_score_adj").write_text("1000")
    channel = Channel(connection, stall=None)
    served: list[Any] = []
    _answer(channel, lambda: served.append((build or channel.receive())()))
    while True:
        _answer(channel, partial(_dispatch, channel, served))


def _end_with_parent() -> None:
    """Without a process group. Compiled code that holds the interpreter's lock delays this."""
    me = psutil.Process()
    with contextlib.suppress(psutil.NoSuchProcess):
        psutil.Process(int(os.environ.pop(PARENT_VARIABLE))).wait()
    for process in (*me.children(recursive=True), me):
        with contextlib.suppress(psutil.NoSuchProcess):
            process.kill()


def _dispatch(channel: Channel, served: list[Any]) -> Any:
    method, arguments = channel.receive()
    return getattr(served[0], method)(*arguments)


def _answer(channel: Channel, compute: Callable[[], Any]) -> None:
    try:
        channel.send((None, compute()))
    except BaseException as error:  # Rust's panics and sys.exit() are not Exceptions.
        channel.send((_describe(error), None))


def _describe(error: BaseException) -> tuple[str, str, str]:
    message = " ".join(f"{type(error).__name__}: {error}".split()).removesuffix(":")
    exhausted = isinstance(error, MemoryError) or "can't allocate memory" in message
    status = "memory" if exhausted else "error"
    return status, message[:_MAX_REASON_CHARACTERS], "".join(traceback.format_exception(error))
