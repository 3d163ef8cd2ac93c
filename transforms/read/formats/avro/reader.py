"""Avro container files, a block at a time, so that one bad block costs only its own rows."""

import bz2
import json
import lzma
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import cramjam
import fastavro
import numpy as np

from ampfill.transforms.core.columns.column import Store, as_column
from ampfill.transforms.core.dead_letters import DeadLetter, Declared, Unit
from ampfill.transforms.core.rows import RowSet, Unparsed
from ampfill.transforms.core.scalars import Row
from ampfill.transforms.read.formats.avro.columns import Scanned
from ampfill.transforms.read.formats.avro.decoder import Block, decoder_for, read_long
from ampfill.transforms.read.formats.file_part import (
    BYTES_PER_SET,
    ROWS_PER_SET,
    FilePart,
    Item,
    unwrap_lists,
)
from ampfill.transforms.read.streams.compression import zstd
from ampfill.transforms.read.streams.stream import BLOCK_BYTES, Damaged, Stream, Unreachable

MAX_BLOCK_BYTES = 128_000_000
_MAGIC = b"Obj\x01"
_SYNC_BYTES = 16
_METADATA_SCHEMA = {"type": "map", "values": "bytes"}
_TOO_LARGE = f"a block is over the limit of {MAX_BLOCK_BYTES:,} bytes"


def recognises(head: bytes) -> bool:
    return head.startswith(_MAGIC)


def _bounded(decompressor: Callable[[], Any]) -> Callable[[bytes], bytes]:
    return lambda data: decompressor().decompress(data, MAX_BLOCK_BYTES + 1)


def _snappy(data: bytes) -> bytes:
    if cramjam.snappy.decompress_raw_len(data[:-4]) > MAX_BLOCK_BYTES:
        raise ValueError(_TOO_LARGE)
    plain = bytes(cramjam.snappy.decompress_raw(data[:-4]))
    if zlib.crc32(plain) != int.from_bytes(data[-4:]):
        raise ValueError("a block's checksum is wrong")
    return plain


def _lz4(data: bytes) -> bytes:
    if int.from_bytes(data[:4], "little") > MAX_BLOCK_BYTES:
        raise ValueError(_TOO_LARGE)
    return bytes(cramjam.lz4.decompress_block(data))


_CODECS: dict[bytes, Callable[[bytes], bytes]] = {
    b"null": bytes,
    b"deflate": _bounded(lambda: zlib.decompressobj(-15)),
    b"bzip2": _bounded(bz2.BZ2Decompressor),
    b"xz": _bounded(lzma.LZMADecompressor),
    b"zstandard": _bounded(zstd.ZstdDecompressor),
    b"snappy": _snappy,
    b"lz4": _lz4,
}


class _Header(NamedTuple):
    schema: bytes
    columns: tuple[str, ...]
    codec: bytes
    sync: bytes
    has_wrapped_lists: bool
    declared: tuple[Declared, ...]


class _Block(NamedTuple):
    offset: int
    first_row: int | None
    length: int
    data: bytes

    @property
    def unit(self) -> Unit:
        return "offset" if self.first_row is None else "row"


def read(stream: Stream, part: FilePart) -> Iterator[Item]:
    try:
        header = _read_header(stream)
    except Unreachable:
        raise
    except Exception as error:  # fastavro raises many types on a broken header.
        if not part.start:
            yield part.damage(f"its Avro header cannot be read: {error}", "offset", 0)
        return
    if part.start > stream.offset:
        stream.seek(part.start - _SYNC_BYTES)
        _skip_past(stream, header.sync)

    gathered: list[_Block] = []
    size = length = 0

    def flush() -> Iterator[Unparsed]:
        nonlocal size, length
        size = length = 0
        if gathered:
            yield Unparsed(partial(_to_rows, gathered.copy(), header, part))
            gathered.clear()

    for found in _blocks(stream, part, header):
        if isinstance(found, DeadLetter):
            yield from flush()  # The blocks after it may have no row numbers.
            yield found
        else:
            gathered.append(found)
            size, length = size + len(found.data), length + found.length
            if size >= BYTES_PER_SET // 2 or length >= ROWS_PER_SET:
                yield from flush()
    yield from flush()


def _blocks(stream: Stream, part: FilePart, header: _Header) -> Iterator[_Block | DeadLetter]:
    # Row numbers are known only from the start of a file, and until a block is lost.
    next_row = None if part.start else 1
    while part.end is None or stream.offset < part.end:
        offset = stream.offset
        try:
            if not stream.peek(1) and not stream.read(1):
                return
            block = _take_block(stream, header.sync, next_row)
        except (ValueError, Damaged) as error:
            yield part.damage(error, "offset", offset)
            if isinstance(error, Damaged):
                return
            next_row = None
        else:
            next_row = next_row and next_row + block.length
            try:
                data = _unpacked(block, header) if block.length or block.data else b""
            except Exception as error:  # The codecs raise many types.
                yield _lost(block, error, part)
            else:
                yield from [block._replace(data=data)] if data else ()


def _lost(block: _Block, error: Exception, part: FilePart) -> DeadLetter:
    return part.damage(str(error) or "a block cannot be decoded", "offset", block.offset)


def _to_rows(
    blocks: list[_Block], header: _Header, part: FilePart
) -> Iterator[RowSet | DeadLetter]:
    rows: list[Row] = []
    positions: list[int] = []
    decoded, decoder = list[Block](), decoder_for(header.schema)
    for block in blocks:
        content = Block(block.data, block.length)
        try:
            if decoder.is_recursive:  # Its columns would have no end.
                rows += content.rows(decoder)
            else:
                content.scan(decoder)
        except Exception as error:  # The converters raise many types.
            yield _lost(block, error, part)
            continue
        first = block.first_row
        positions += range(first, first + block.length) if first else [block.offset] * block.length
        decoded.append(content)
    if positions:
        cells = as_column(Store(rows)) if rows else Scanned(decoder, decoded).rows()
        found = RowSet(part.origin(blocks[0].unit), cells, np.array(positions), header.columns)
        found.notes = sum((one.notes for one in decoded), Counter())
        found.declared = header.declared
        yield unwrap_lists(found) if header.has_wrapped_lists else found


def _read_header(stream: Stream) -> _Header:
    if stream.read(len(_MAGIC)) != _MAGIC:
        raise ValueError("it is not an Avro file")
    metadata: Any = fastavro.schemaless_reader(stream.as_file(), _METADATA_SCHEMA, None)
    sync = stream.read(_SYNC_BYTES)
    schema = json.loads(metadata["avro.schema"])
    if not isinstance(schema, dict) or "fields" not in schema:
        raise ValueError("its values are not records")
    codec = metadata.get("avro.codec", b"null")
    if codec not in _CODECS or len(sync) < _SYNC_BYTES:
        raise ValueError(f"it is cut short, or its codec {codec!r} is unknown")
    decoder_for(metadata["avro.schema"])
    return _Header(
        metadata["avro.schema"],
        tuple(f["name"] for f in schema["fields"]),
        codec,
        sync,
        b'"element"' in metadata["avro.schema"],
        tuple(("json", path) for path in _json_paths(schema, ())),
    )


def _json_paths(schema: Any, path: tuple[str, ...]) -> Iterator[tuple[str, ...]]:
    """Find the paths of BigQuery's JSON type, which it exports as a string with a note."""
    if isinstance(schema, list):
        for branch in schema:
            yield from _json_paths(branch, path)
    elif isinstance(schema, dict):
        if schema.get("sqlType") == "JSON" or schema.get("logicalType") == "json":
            yield path
        for one in schema.get("fields", ()):
            yield from _json_paths(one["type"], (*path, str(one["name"])))
        for key, step in (("items", ""), ("values", "*")):
            yield from _json_paths(schema.get(key), (*path, step))


def _take_block(stream: Stream, sync: bytes, first_row: int | None) -> _Block:
    """Read a block, and leave the stream at the next one even if this one is broken."""
    offset = stream.offset
    try:
        prefix = stream.peek(20)
        count, count_end = read_long(prefix, 0)
        size, start = read_long(prefix, count_end)
        if count < 0 or not 0 <= size <= MAX_BLOCK_BYTES:
            raise ValueError(f"a block's length is wrong, or {_TOO_LARGE}")
        if stream.peek(start + size + _SYNC_BYTES)[start + size :] != sync:
            raise ValueError("a block is cut short")
    except ValueError:
        _skip_past(stream, sync)
        raise
    data = stream.read(start + size + _SYNC_BYTES)[start:-_SYNC_BYTES]
    return _Block(offset, first_row, count, data)


def _unpacked(block: _Block, header: _Header) -> bytes:
    data = _CODECS[header.codec](block.data)
    if len(data) > MAX_BLOCK_BYTES:
        raise ValueError(_TOO_LARGE)
    if block.length > len(data) or (data and not block.length):
        raise ValueError("a block's row count is wrong")
    return data


def _skip_past(stream: Stream, sync: bytes) -> None:
    while True:
        window = stream.peek(BLOCK_BYTES)
        found = window.find(sync)
        if found >= 0 or len(window) < BLOCK_BYTES:
            stream.read(found + _SYNC_BYTES if found >= 0 else BLOCK_BYTES)
            return
        stream.read(BLOCK_BYTES - _SYNC_BYTES)
