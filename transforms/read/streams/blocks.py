"""Snappy and LZ4, in their own frames and in Hadoop's."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import cramjam
import pyarrow as pa

from transforms.read.streams.stream import Damaged, Stream

SNAPPY_MAGIC = b"\xff\x06\x00\x00sNaPpY"
_MAX_BLOCK_BYTES = 64_000_000


def _stream_of(blocks: Iterator[bytes]) -> Stream:
    filled = filter(None, blocks)
    return Stream(lambda size: next(filled, b""))


def _exactly(source: Stream, size: int) -> bytes:
    data = source.read(size)
    if len(data) < size:
        source.read(1)  # Raises what stopped it, if anything did.
        raise Damaged("the compressed data ends early")
    return data


def _has_more(source: Stream) -> bool:
    return bool(source.peek(1) or source.read(1))


def snappy_frames(source: Stream) -> Stream:
    def blocks() -> Iterator[bytes]:
        while _has_more(source):
            header = _exactly(source, 4)
            frame = header + _exactly(source, int.from_bytes(header[1:], "little"))
            yield bytes(cramjam.snappy.decompress(SNAPPY_MAGIC + frame))

    return _stream_of(blocks())


class _AsFile:
    closed = False

    def __init__(self, source: Stream) -> None:
        self.read = source.read

    def close(self) -> None:
        """The stream's owner does that."""


def lz4_frames(source: Stream) -> Stream:
    return Stream(pa.CompressedInputStream(pa.PythonFile(_AsFile(source), "r"), "lz4").read)


def _snappy_block(data: bytes, most: int) -> Any:
    if cramjam.snappy.decompress_raw_len(data) > most:
        raise Damaged("a block is longer than it declares")
    return cramjam.snappy.decompress_raw(data)


def _lz4_block(data: bytes, most: int) -> Any:
    plain = bytearray(most)
    return plain[: cramjam.lz4.decompress_block_into(data, plain, output_len=most)]


def hadoop_blocks(source: Stream) -> Stream | None:
    """They have no magic number, so the first must be seen to decompress."""
    plain, packed = int.from_bytes(source.head[:4]), int.from_bytes(source.head[4:8])
    if 0 < plain <= _MAX_BLOCK_BYTES and 0 < packed <= plain + plain // 5 + 32:
        for decompress in (_snappy_block, _lz4_block):
            with contextlib.suppress(cramjam.DecompressionError, Damaged):
                if len(decompress(source.peek(8 + packed)[8:], plain)):
                    return _stream_of(_hadoop(source, decompress))
    return None


def _hadoop(source: Stream, decompress: Callable[[bytes, int], Any]) -> Iterator[bytes]:
    def length() -> int:
        size = int.from_bytes(_exactly(source, 4))
        if size > _MAX_BLOCK_BYTES:
            raise Damaged("a block's length is wrong")
        return size

    while _has_more(source):
        left = length()
        while left:
            block = bytes(decompress(_exactly(source, length()), left))
            left -= len(block)
            yield block
