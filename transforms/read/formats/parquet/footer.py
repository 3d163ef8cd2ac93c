"""What the footer says of a row group, once it is safe to ask.

Arrow ends the process if it is asked about a column whose description is damaged. When it prepares
to read that column, it raises an error instead.
"""

import contextlib
import io
from typing import Any

import pyarrow.parquet as pq


class _AskedForData(Exception):
    pass


class _Unread(io.RawIOBase):
    """A file's size without its data."""

    def __init__(self, size: int) -> None:
        self._size = size

    def readable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        return self._size

    def tell(self) -> int:
        return self._size

    def readinto(self, buffer: Any) -> int:
        raise _AskedForData


def stored_bytes(metadata: pq.FileMetaData, index: int, file_size: int) -> int:
    """Of one row group. Raises if its description is damaged."""
    unread = pq.ParquetFile(_Unread(file_size), metadata=metadata, buffer_size=64, pre_buffer=False)
    with contextlib.suppress(_AskedForData):
        next(unread.iter_batches(1, [index], use_threads=False), None)
    group = metadata.row_group(index)
    return sum(group.column(number).total_compressed_size for number in range(group.num_columns))
