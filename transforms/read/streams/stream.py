"""Byte streams that can be looked into before reading, and that fail only after their data.

Text is read from them as lines of UTF-8, whatever its encoding and line ends.
"""

import codecs
import io
import os
from collections.abc import Callable, Iterator
from itertools import chain, repeat
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from ampfill.transforms.core.errors import Refused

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
        """Read up to `size` bytes. Fewer means that the end, or a failure, comes next."""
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
        """Return the stream as a file, for libraries that only call `read`."""
        return self


MAX_ROW_BYTES = 16_000_000
BLANK = b" \t\r\n\x00\x1a"

_ZEROS = bytes(MOST_PADDING_BYTES + 1)
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


class LongLine(NamedTuple):
    """Stands for a line over the row limit, which is passed over and never held whole."""

    beginning: bytes
    size: int


class BrokenLine(NamedTuple):
    """Stands for the line at which a damaged stream ended."""

    beginning: bytes
    cause: Damaged


def has_zeros(data: bytes) -> bool:
    """Whether data has a run of NULs, as a crash leaves. A few are only padding."""
    return _ZEROS in data


def is_blank(data: bytes) -> bool:
    return not data.strip(BLANK) and not has_zeros(data)


def is_utf8(data: bytes) -> bool:
    try:
        return data.isascii() or bool(data.decode())
    except UnicodeDecodeError:
        return False


def refuse_zeros(row: bytes) -> None:
    if has_zeros(row):
        message = (
            "The file has a run of zero bytes here, where rows are probably lost. Export or copy "
            "the file again, and run the same command."
        )
        raise Refused("damaged_file", message)


def known_encoding(head: bytes, declared: str | None) -> str | None:
    """The encoding that the file marks, or else that the user declared."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    return codecs.lookup(declared).name.removesuffix("-sig") if declared else None


def as_utf8(stream: Stream, encoding: str | None) -> Stream:
    """Convert text to UTF-8. Invalid bytes stay invalid, so that only their row is refused."""
    if encoding in (None, "utf-8"):
        if stream.head.startswith(codecs.BOM_UTF8):
            stream.read(len(codecs.BOM_UTF8))
            stream.head = stream.head.removeprefix(codecs.BOM_UTF8)
        return stream
    assert encoding is not None
    errors = "surrogatepass" if encoding.startswith(("utf-16", "utf-32")) else "surrogateescape"
    decoder = codecs.getincrementaldecoder(encoding)(errors)

    def read_some(size: int) -> bytes:
        while True:
            data = stream.read(size)
            text = decoder.decode(data, final=not data)
            if text or not data:
                return text.encode(errors="surrogatepass")

    return Stream(read_some)


def line_blocks(stream: Stream, size: int = BLOCK_BYTES) -> Iterator[bytes | LongLine | BrokenLine]:
    """Yield blocks of whole lines. The first is small, for callers that want only a look."""
    unfinished, sizes = b"", chain([min(size, BLOCK_BYTES)], repeat(size))
    skipped: LongLine | None = None
    while True:
        try:
            block = stream.read(next(sizes))
        except Damaged as cause:
            if unfinished.endswith(b"\r") and not skipped:
                yield unfinished
                unfinished = b""
            yield BrokenLine(unfinished[:1000], cause)
            return
        # A last "\r" may be the first half of "\r\n", so it waits for the next block too.
        end = 1 + block.rfind(b"\n")
        end = max(end, 1 + block.rfind(b"\r", end, -1))
        if end or not block or unfinished.endswith(b"\r"):
            lines, unfinished = b"".join([unfinished, memoryview(block)[:end]]), block[end:]
        else:
            lines, unfinished = b"", unfinished + block
        if lines and (skipped or len(lines) > MAX_ROW_BYTES):
            first = lines.splitlines(keepends=True)[0]
            if skipped or len(first) > MAX_ROW_BYTES:
                yield _extended(skipped, first)
                lines, skipped = lines[len(first) :], None
        if lines:
            yield lines
        if not block:
            return
        if skipped or len(unfinished) > MAX_ROW_BYTES:
            skipped, unfinished = _extended(skipped, unfinished[:-1]), unfinished[-1:]


def count_line_ends(block: bytes) -> int:
    feeds = int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n")))
    return feeds + count_bare_returns(block)


def count_bare_returns(block: bytes) -> int:
    """Count the carriage returns with no line feed after them. `bytes.count` is much slower."""
    if b"\r" not in block:
        return 0
    data = np.frombuffer(block, np.uint8)
    are_bare = (data[:-1] == ord("\r")) & (data[1:] != ord("\n"))
    return int(np.count_nonzero(are_bare)) + block.endswith(b"\r")


def _extended(line: LongLine | None, more: bytes) -> LongLine:
    beginning, size = line or (more[:1000], 0)
    return LongLine(beginning, size + len(more))
