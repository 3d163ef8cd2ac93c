"""Parsing and mapping in helper processes, since a local run has only one worker.

multiprocessing would import the user's main module again, and leave helpers behind after a
`kill -9`. These are plain child processes that end when their socket closes.
"""

import contextlib
import os
import pickle
import queue
import socket
import subprocess
import sys
from array import array
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, cast

from transforms.core.errors import RunStopped
from transforms.core.rows import RowSet, Unparsed
from transforms.events.encoder import Encoded, Encoder
from transforms.runtime.garbage import fewer_collections, reuse_buffers

_LENGTH_BYTES = 8
_LARGE_BYTES = 500_000
_SOCKET_BYTES = 4_000_000
_MOST_PROCESSES = 4
_LEAN = {"ARROW_DEFAULT_MEMORY_POOL": "system", "OPENBLAS_NUM_THREADS": "1"}


def useful_processes() -> int:
    if os.name != "posix":
        return 0
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    return min(cores, _MOST_PROCESSES) if cores > 1 else 0


class MappingProcesses:
    """Gives results in the order of their rows."""

    def __init__(self, new_encoder: Callable[[], Encoder], count: int) -> None:
        self._count = count
        self._threads = ThreadPoolExecutor(count, "ampfill-helper")
        self._pending: deque[Future[Encoded]] = deque()
        self._idle: queue.SimpleQueue[socket.socket] = queue.SimpleQueue()
        self._children: list[tuple[subprocess.Popen[bytes], socket.socket]] = []
        for _ in range(count):
            ours, theirs = socket.socketpair()
            for end in (ours, theirs):
                with contextlib.suppress(OSError):  # Fewer turns for each message, where allowed.
                    end.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SOCKET_BYTES)
            with theirs:
                child = subprocess.Popen(
                    [sys.executable, "-P", "-m", __name__, str(theirs.fileno())],
                    env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)} | _LEAN,
                    stdin=subprocess.DEVNULL,
                    pass_fds=[theirs.fileno()],
                    process_group=0,  # Ctrl-C is for the launcher to handle.
                )
            ours.settimeout(None)
            self._children.append((child, ours))
            self._idle.put(ours)
        self._greeting = {ours: new_encoder for _, ours in self._children}

    def submit(self, rows: RowSet | Unparsed) -> Iterator[Encoded]:
        self._pending.append(self._threads.submit(self._ask, rows))
        while self._pending and (self._pending[0].done() or len(self._pending) > 2 * self._count):
            yield self._next()

    def drain(self) -> Iterator[Encoded]:
        while self._pending:
            yield self._next()

    def close(self) -> None:
        for child, connection in self._children:
            child.kill()
            child.wait()
            connection.close()
        self._threads.shutdown(cancel_futures=True)

    def _next(self) -> Encoded:
        try:
            return self._pending.popleft().result()
        except (EOFError, OSError):
            raise RunStopped(
                "A mapping process ended unexpectedly. If it ran out of memory, or the mapping "
                "cannot run in one, pass --processes 0."
            ) from None

    def _ask(self, rows: RowSet | Unparsed) -> Encoded:
        connection = self._idle.get()
        try:
            if greeting := self._greeting.pop(connection, None):
                _send(connection, greeting)
            _send(connection, rows)
            return cast(Encoded, _receive(connection))
        finally:
            self._idle.put(connection)


def _send(connection: socket.socket, message: object) -> None:
    """Arrays go beside the pickle, so that they are not copied into it and out again."""
    buffers: list[pickle.PickleBuffer] = []
    pickled = pickle.dumps(message, protocol=5, buffer_callback=lambda one: _is_small(one, buffers))
    parts = [memoryview(pickled), *(one.raw() for one in buffers)]
    connection.sendall(array("q", [len(parts), *map(len, parts)]))
    for part in parts:
        connection.sendall(part)


def _is_small(buffer: pickle.PickleBuffer, large: list[pickle.PickleBuffer]) -> bool:
    is_small = memoryview(buffer).nbytes < _LARGE_BYTES
    large += [] if is_small else [buffer]
    return is_small


def _receive(connection: socket.socket) -> Any:
    [count] = array("q", _exactly(connection, _LENGTH_BYTES))
    sizes = array("q", _exactly(connection, count * _LENGTH_BYTES))
    pickled, *buffers = [_exactly(connection, size) for size in sizes]
    return pickle.loads(pickled, buffers=buffers)


def _exactly(connection: socket.socket, size: int) -> bytes:
    # One call for the whole message, as each return must wait its turn for the GIL.
    data = connection.recv(size, socket.MSG_WAITALL)
    if not data:
        raise EOFError
    return data if len(data) == size else data + _exactly(connection, size - len(data))


def _serve(connection: socket.socket) -> None:
    reuse_buffers()
    with fewer_collections(), contextlib.suppress(EOFError, ConnectionError):
        connection.settimeout(None)
        encoder = _receive(connection)()
        while True:
            _send(connection, encoder.encode(_receive(connection)))


if __name__ == "__main__":
    _serve(socket.socket(fileno=int(sys.argv[1])))
