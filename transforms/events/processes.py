"""Parsing and mapping in helper processes, since a local run has only one worker.

multiprocessing would import the user's main module again, and leave helpers behind after a
`kill -9`. These are plain child processes that end when their socket closes.
"""

import contextlib
import os
import queue
import socket
import subprocess
import sys
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import cast

from transforms.core.errors import RunStopped
from transforms.core.rows import RowSet, Unparsed
from transforms.events.channel import Channel
from transforms.events.encoder import Encoded, Encoder
from transforms.runtime.garbage import LEAN_IMPORTS, fewer_collections, use_one_heap

_SOCKET_BYTES = 4_000_000
_MOST_PROCESSES = 4
_ENVIRONMENT = LEAN_IMPORTS | {"GLIBC_TUNABLES": "glibc.malloc.hugetlb=1"}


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
                    env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)} | _ENVIRONMENT,
                    stdin=subprocess.DEVNULL,
                    pass_fds=[theirs.fileno()],
                    process_group=0,  # Ctrl-C is for the launcher to handle.
                )
            self._children.append((child, ours))
            self._idle.put(ours)
        self._greeting = {ours: new_encoder for _, ours in self._children}

    def submit(self, rows: RowSet | Unparsed) -> Iterator[Encoded]:
        self._pending.append(self._threads.submit(self._ask, rows))
        while self._pending and (self._pending[0].done() or len(self._pending) > self._count + 1):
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
            channel = Channel(connection)
            if greeting := self._greeting.pop(connection, None):
                channel.send(greeting)
            channel.send(rows)
            return cast(Encoded, channel.receive())
        finally:
            self._idle.put(connection)


def _serve(channel: Channel) -> None:
    use_one_heap()
    with fewer_collections(), contextlib.suppress(EOFError, ConnectionError):
        encoder = channel.receive()()
        while True:
            channel.send(encoder.encode(channel.receive()))


if __name__ == "__main__":
    _serve(Channel(socket.socket(fileno=int(sys.argv[1]))))
