"""A helper process that answers messages, for work that would otherwise hold the GIL.

multiprocessing would import the user's main module again, and leave helpers behind after a
`kill -9`. These are plain child processes that end when their socket closes.
"""

import contextlib
import os
import socket
import subprocess
import sys
from collections.abc import Callable
from typing import Any

from transforms.runtime.channel import Channel
from transforms.runtime.garbage import LEAN_IMPORTS, fewer_collections, keep_freed_memory

_SOCKET_BYTES = 4_000_000
_ENVIRONMENT = LEAN_IMPORTS | {"GLIBC_TUNABLES": "glibc.malloc.hugetlb=1"}


def spare_cores() -> int:
    """How many helpers could run side by side. 0 if one would gain nothing."""
    if os.name != "posix":
        return 0
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    return cores if cores > 1 else 0


class Helper:
    """For one thread at a time."""

    def __init__(self, new_worker: Callable[[], Callable[[Any], Any]]) -> None:
        """The process calls `new_worker` once, and what that gives for each message."""
        self._connection, theirs = socket.socketpair()
        for end in (self._connection, theirs):
            with contextlib.suppress(OSError):  # Fewer turns for each message, where allowed.
                end.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SOCKET_BYTES)
        with theirs:
            self._child = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, str(theirs.fileno())],
                env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)} | _ENVIRONMENT,
                stdin=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                process_group=0,  # Ctrl-C is for the launcher to handle.
            )
        self._greetings = [new_worker]

    def __call__(self, message: object) -> Any:
        """Raises EOFError or OSError if the process has ended."""
        channel = Channel(self._connection)
        while self._greetings:
            channel.send(self._greetings.pop())
        channel.send(message)
        return channel.receive()

    def close(self) -> None:
        self._child.kill()
        self._child.wait()
        self._connection.close()


def _serve(channel: Channel) -> None:
    keep_freed_memory()
    with fewer_collections(), contextlib.suppress(EOFError, ConnectionError):
        work = channel.receive()()
        while True:
            channel.send(work(channel.receive()))


if __name__ == "__main__":
    _serve(Channel(socket.socket(fileno=int(sys.argv[1]))))
