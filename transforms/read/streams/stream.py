"""Byte streams that can be looked into before reading, and that fail only after their data."""

import io
import os
from collections.abc import Callable
from typing import Any, BinaryIO

HEAD_BYTES = 256 * 1024
BLOCK_BYTES = 512 * 1024
MOST_PADDING_BYTES = 8
_STORED_BLOCK_BYTES = 16 * BLOCK_BYTES


class Damaged(Exception):
    """The file's content is broken, so reading it again will not help."""


class Unreachable(Exception):
    """Storage failed, so reading again may help."""


class _Watch:
    """Notices a local file being overwritten, which would splice two versions of a row.

    One that only grows is fine. Object stores serve one version to a reader, or fail.
    """

    def __init__(self, file: io.BufferedReader) -> None:
        self._file = file
        self._status = os.fstat(file.fileno())
        self._seen: list[tuple[int, bytes]] = []

    def check(self, just_read: bytes) -> None:
        if just_read:
            end = just_read[-BLOCK_BYTES:]
            latest = (self._file.tell() - len(end), end)
            self._seen = [*self._seen[:1], *self._seen[1:][-1:], latest]
        before, now = self._status, os.fstat(self._file.fileno())
        if (now.st_size, now.st_mtime_ns) == (before.st_size, before.st_mtime_ns):
            return
        self._status = now
        is_same = (os.pread(self._file.fileno(), len(data), at) == data for at, data in self._seen)
        if now.st_size <= before.st_size or not all(is_same):
            raise OSError("it was overwritten while it was being read")


class StoredFile(io.RawIOBase):
    """Marks storage errors, so that a format's library cannot pass them off as damage."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._watch = _Watch(file) if isinstance(file, io.BufferedReader) else None

    def read(self, size: int = -1) -> bytes:
        try:
            data = self._file.read(size)
            if self._watch:
                self._watch.check(data)
            return data
        except Exception as error:
            raise Unreachable from error

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        return self._file.seek(offset, whence)

    def tell(self) -> int:
        return self._file.tell()

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True


class Stream:
    def __init__(self, read_some: Callable[[int], bytes], file: StoredFile | None = None) -> None:
        self._read_some = read_some
        self._buffer = b""
        self._failure: Exception | None = None
        self.file = file
        """The stored file, if these are its own bytes. Only then can the stream seek."""
        self.offset = 0
        self.head = self.peek(HEAD_BYTES)

    def peek(self, size: int) -> bytes:
        parts, length = [self._buffer] if self._buffer else [], len(self._buffer)
        # A decompressor that fails loses all that it was asked for.
        most = _STORED_BLOCK_BYTES if self.file else BLOCK_BYTES
        while length < size and self._failure is None:
            try:
                part = self._read_some(max(min(size - length, most), io.DEFAULT_BUFFER_SIZE))
            except (Damaged, Unreachable) as error:
                self._failure = error
            except Exception as error:  # Each decompressor has error types of its own.
                self._failure = Damaged(str(error) or type(error).__name__)
            else:
                if not part:
                    break
                parts.append(part)
                length += len(part)
        self._buffer = b"".join(parts)
        return self._buffer[:size]

    def read(self, size: int = BLOCK_BYTES) -> bytes:
        """Fewer than `size` bytes means that the end, or a failure, comes next."""
        data = self.peek(size)
        if size and not data and self._failure:
            raise self._failure
        self._buffer = self._buffer[len(data) :]
        self.offset += len(data)
        return data

    def seek(self, offset: int) -> None:
        assert self.file is not None
        self.file.seek(offset)
        self._buffer, self.offset = b"", offset

    def as_file(self) -> Any:
        """For libraries that only call `read` on their file argument."""
        return self
