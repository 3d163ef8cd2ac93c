"""A pool of helper processes, for work that would otherwise hold the GIL.

multiprocessing would import the user's main module again, and leave helpers behind after a
`kill -9`. These are plain child processes that end when their socket closes.
"""

import contextlib
import io
import os
import pickle
import queue
import socket
import subprocess
import sys
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

from ampfill.transforms.core.errors import RunStopped
from ampfill.transforms.runtime.memory import LEAN_IMPORTS, fewer_collections, keep_freed_memory

_WIDE_COLUMNS = 8


class _Pickler(pickle.Pickler):
    def reducer_override(self, value: object) -> Any:
        """Write a wide table in Arrow's own format, which is many times quicker than a pickle."""
        pa = sys.modules.get("pyarrow")  # A helper that has no use for it is 40 MB smaller.
        if not (pa and isinstance(value, pa.RecordBatch)) or value.num_columns < _WIDE_COLUMNS:
            return NotImplemented
        with pa.ipc.new_stream(sink := pa.BufferOutputStream(), value.schema) as writer:
            writer.write_batch(value)
        return _batch_in, (sink.getvalue(),)


def _batch_in(stream: object) -> object:
    import pyarrow as pa

    return pa.ipc.open_stream(stream).read_next_batch()


class Channel(io.RawIOBase):
    """Pickled messages over a socket. Large values are written and read without a copy."""

    def __init__(self, connection: socket.socket) -> None:
        connection.settimeout(None)
        self._connection = connection

    def send(self, message: object) -> None:
        _Pickler(self, protocol=5).dump(message)

    def receive(self) -> Any:
        return pickle.load(self)

    def write(self, data: Any) -> int:
        self._connection.sendall(data)
        return memoryview(data).nbytes

    def readinto(self, buffer: Any) -> int:
        # One call for all of it, as each return must wait its turn for the GIL.
        left = memoryview(buffer)
        while left:
            if not (count := self._connection.recv_into(left, 0, socket.MSG_WAITALL)):
                raise EOFError
            left = left[count:]
        return len(buffer)


_SOCKET_BYTES = 4_000_000
_ENVIRONMENT = LEAN_IMPORTS | {"GLIBC_TUNABLES": "glibc.malloc.hugetlb=1"}


def spare_cores() -> int:
    """Return how many helpers could run side by side, or 0 if one would gain nothing."""
    if os.name != "posix":
        return 0
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    return cores if cores > 1 else 0


Worker = Callable[[Any], Any]
"""Takes a message, and returns the answer."""

_T = TypeVar("_T")


class WorkerPool:
    """Runs jobs on threads, and lends each job a worker that lives in a helper process."""

    def __init__(self, new_worker: Callable[[], Worker], size: int, if_it_dies: str) -> None:
        """With a `size` of 0, the only worker is in this process.

        A worker whose process has ended raises RunStopped, with `if_it_dies` as its message.
        """
        self._helpers = [_Helper(new_worker, if_it_dies) for _ in range(size)]
        self._threads = ThreadPoolExecutor(max(size, 1), "ampfill-pool")
        self._idle: queue.SimpleQueue[Worker] = queue.SimpleQueue()
        workers: list[Worker] = [*self._helpers] or [new_worker()]
        for worker in workers:
            self._idle.put(worker)
        self.size = size

    def submit(self, job: Callable[[Worker], _T]) -> Future[_T]:
        """Run a job, which has its worker to itself until it returns."""

        def run() -> _T:
            worker = self._idle.get()
            try:
                return job(worker)
            finally:
                self._idle.put(worker)

        return self._threads.submit(run)

    def ask(self, message: object) -> Future[Any]:
        return self.submit(lambda worker: worker(message))

    def close(self) -> None:
        for helper in self._helpers:
            helper.close()
        self._threads.shutdown(cancel_futures=True)


class _Helper:
    """One helper process, for one thread at a time."""

    def __init__(self, new_worker: Callable[[], Worker], if_it_dies: str) -> None:
        self._if_it_dies = if_it_dies
        self._connection, theirs = socket.socketpair()
        for end in (self._connection, theirs):
            with contextlib.suppress(OSError):  # Fewer turns for each message, where allowed.
                end.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SOCKET_BYTES)
        with theirs:
            self._child = subprocess.Popen(
                [
                    sys.executable,
                    "-P",
                    "-c",
                    f"from {__name__} import serve; serve({theirs.fileno()})",
                ],
                env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)} | _ENVIRONMENT,
                stdin=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                process_group=0,  # Ctrl-C is for the launcher to handle.
            )
        self._greetings = [new_worker]

    def __call__(self, message: object) -> Any:
        try:
            channel = Channel(self._connection)
            while self._greetings:
                channel.send(self._greetings.pop())
            channel.send(message)
            return channel.receive()
        except (EOFError, OSError):
            raise RunStopped(self._if_it_dies) from None

    def close(self) -> None:
        self._child.kill()
        self._child.wait()
        self._connection.close()


def serve(descriptor: int) -> None:
    """Make a worker of the first message, and let it answer the others. A helper runs this."""
    channel = Channel(socket.socket(fileno=descriptor))
    keep_freed_memory()
    with fewer_collections(), contextlib.suppress(EOFError, ConnectionError):
        work = channel.receive()()
        while True:
            channel.send(work(channel.receive()))
