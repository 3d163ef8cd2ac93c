"""Objects over a socket, between a process and its helper."""

import io
import pickle
import socket
import sys
from typing import Any

_WIDE_COLUMNS = 8


class _Pickler(pickle.Pickler):
    def reducer_override(self, value: object) -> Any:
        """Arrow's own format is many times quicker than a pickle of a wide table's arrays."""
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
    """Pickle writes large values, and reads them, where they lie."""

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
