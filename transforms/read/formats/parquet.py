"""Parquet, a row group at a time, so that one bad group costs only its own rows."""

import base64
import contextlib
import io
from collections.abc import Iterator
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute
import pyarrow.parquet as pq

from ampfill.transforms.core.dead_letters import Declared
from ampfill.transforms.read.formats.arrow import (
    FAILURES,
    ArrowTable,
    ToRows,
    dictionaries_in,
    first_line,
    lost,
    table_of,
    unparsed,
)
from ampfill.transforms.read.formats.file_part import BYTES_PER_SET, ROWS_PER_SET, FilePart, Item
from ampfill.transforms.read.streams.compression import random_access
from ampfill.transforms.read.streams.stream import BLOCK_BYTES, MAX_ROW_BYTES, Stream


class _AskedForData(Exception):
    pass


class _Unread(io.RawIOBase):
    """A stand-in for a file, which has its size and none of its data."""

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
    """Measure one row group, and raise if its description is damaged.

    Arrow ends the process if it is asked about a damaged column. When it prepares to read that
    column it raises an error instead, so that is done first.
    """
    unread = pq.ParquetFile(_Unread(file_size), metadata=metadata, buffer_size=64, pre_buffer=False)
    with contextlib.suppress(_AskedForData):
        next(unread.iter_batches(1, [index], use_threads=False), None)
    group = metadata.row_group(index)
    return sum(group.column(number).total_compressed_size for number in range(group.num_columns))


USUAL_BATCH_BYTES = BYTES_PER_SET
_WORST_BATCH_BYTES = 64_000_000
_USUAL_VALUES = 1_300_000
_VALUE_BYTES = 8
_FIRST_ROWS = 500
_SMALL_DICTIONARY_BYTES = 32_000
_TOO_SMALL_TO_MEASURE = 4_096


class BatchPlan(NamedTuple):
    rows: int
    """How many rows to decode at once. Dictionaries let a few stored bytes stand for gigabytes."""
    as_dictionaries: list[str]
    """Columns of a few short texts, which are best left as they are stored."""


def batch_plan(file: Any, metadata: pq.FileMetaData, index: int) -> BatchPlan:
    group = metadata.row_group(index)
    rows, worst, values, as_dictionaries = max(group.num_rows, 1), 0, 0, []
    paths = [metadata.schema.column(number).path for number in range(group.num_columns)]
    coded = pq.ParquetFile(
        file,
        metadata=metadata,
        read_dictionary=paths,
        buffer_size=BLOCK_BYTES // 8,
        pre_buffer=False,
    )
    for number, path in enumerate(paths):
        chunk = group.column(number)
        values += chunk.num_values
        longest = _longest_value(coded, index, chunk, path)
        worst += chunk.num_values * (_VALUE_BYTES + longest)
        if chunk.has_dictionary_page and 0 < longest <= _TOO_SMALL_TO_MEASURE:
            stored = chunk.data_page_offset - chunk.dictionary_page_offset
            as_dictionaries += [path] * (0 < stored <= _SMALL_DICTIONARY_BYTES)
    usual = USUAL_BATCH_BYTES * rows // max(group.total_byte_size, 1)
    usual = min(usual, _USUAL_VALUES * rows // max(values, 1))
    most = min(ROWS_PER_SET, usual, _WORST_BATCH_BYTES * rows // max(worst, 1))
    return BatchPlan(max(1, int(most)), as_dictionaries)


def _longest_value(coded: pq.ParquetFile, index: int, chunk: Any, path: str) -> int:
    """Measure a column's longest value among those that are stored once and repeated."""
    if chunk.physical_type != "BYTE_ARRAY":
        return 0
    is_dictionary = any("DICTIONARY" in encoding for encoding in chunk.encodings)
    if not is_dictionary:
        # Each value may repeat the one before it, at no cost.
        shares_prefixes = "DELTA_BYTE_ARRAY" in chunk.encodings
        return min(chunk.total_uncompressed_size, 1_000_000) if shares_prefixes else 0
    if chunk.total_uncompressed_size <= _TOO_SMALL_TO_MEASURE:
        return int(chunk.total_uncompressed_size)
    # The dictionary comes whole with the first value.
    for batch in coded.iter_batches(_FIRST_ROWS, [index], [path], use_threads=False):
        for values in (one.dictionary for one in dictionaries_in(batch.columns)):
            if len(values):
                return int(pa.compute.max(pa.compute.binary_length(values)).as_py())
    return 0


def in_usual_sizes(batch: pa.RecordBatch) -> Iterator[pa.RecordBatch]:
    rows = max(1, batch.num_rows * USUAL_BATCH_BYTES // max(batch.nbytes, 1))
    if 2 * rows > batch.num_rows:
        yield batch
        return
    for start in range(0, batch.num_rows, rows):
        # A copy, as a slice would carry the whole batch with it to another process.
        yield pa.concat_batches([batch.slice(start, rows)])


Path = tuple[str, ...]


def described(file: pq.ParquetFile) -> ArrowTable:
    schema = file.schema_arrow
    table, leaves = table_of(schema), list(map(file.schema.column, range(len(file.schema))))
    found = _leaves_of(schema, table.names)
    json = [path for path, kind in found if isinstance(kind, pa.JsonType)]
    int96 = {leaf.path for leaf in leaves if leaf.physical_type == "INT96"}
    in_utc = _instants(file, table.names) if int96 else []
    declared: list[Declared] = [("json", path) for path in json]
    declared += [("instant", path) for path in in_utc if ".".join(path) in int96]
    intervals = frozenset(leaf.path for leaf in leaves if leaf.converted_type == "INTERVAL")
    return table._replace(intervals=intervals, declared=tuple(declared))


def _instants(file: pq.ParquetFile, names: list[str]) -> list[Path]:
    """Find the INT96 columns that are in UTC.

    The type does not say. Spark's always are, and Arrow notes a zone.
    """
    footer = file.metadata.metadata or {}
    if any(key.startswith(b"org.apache.spark.") for key in footer):
        return [path for path, _ in _leaves_of(file.schema_arrow, names)]
    with contextlib.suppress(KeyError, *FAILURES):
        schema = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(footer[b"ARROW:schema"])))
        return [path for path, kind in _leaves_of(schema, names) if getattr(kind, "tz", None)]
    return []


def _leaves_of(schema: pa.Schema, names: list[str]) -> list[tuple[Path, pa.DataType]]:
    columns = zip(names, schema.types, strict=True)
    return [leaf for name, kind in columns for leaf in _leaves((name,), kind)]


def _leaves(path: Path, kind: pa.DataType) -> Iterator[tuple[Path, pa.DataType]]:
    if pa.types.is_struct(kind):
        for one in kind:
            yield from _leaves((*path, one.name), one.type)
    elif pa.types.is_map(kind):
        yield from _leaves((*path, "*"), kind.item_type)
    elif pa.types.is_nested(kind):
        yield from _leaves((*path, ""), kind.value_type)
    else:
        yield path, kind


def recognises(head: bytes) -> bool:
    return head.startswith(b"PAR1")


def read(stream: Stream, part: FilePart, to_rows: ToRows = unparsed) -> Iterator[Item]:
    with random_access(stream) as file:
        try:
            table = _opened(file)
            columns = described(table)
        except FAILURES as error:
            if not part.start:
                yield part.damage(f"its footer cannot be read: {first_line(error)}", "row", 1)
            return

        first_row, offset, size = 1, 0, file.seek(0, io.SEEK_END)
        for index in range(table.num_row_groups):
            rows = table.metadata.row_group(index).num_rows
            is_ours = offset >= part.start and (part.end is None or offset < part.end)
            try:
                offset += stored_bytes(table.metadata, index, size)
            except FAILURES as error:
                yield from [lost(part, first_row, first_row + rows - 1, error)] * is_ours
            else:
                if is_ours:
                    yield from _read_group(file, table, index, first_row, columns, part, to_rows)
            first_row += rows
        if first_row - 1 != table.metadata.num_rows and not part.start:
            cause = f"its footer declares {table.metadata.num_rows:,} rows"
            yield part.damage(cause, "row", first_row)


def _opened(file: Any, **how: Any) -> pq.ParquetFile:
    return pq.ParquetFile(
        file,
        buffer_size=BLOCK_BYTES // 4,
        pre_buffer=False,
        # As nanoseconds, an INT96 in the year 9999 would wrap around to 1816.
        coerce_int96_timestamp_unit="us",
        page_checksum_verification=True,
        **how,
    )


def _read_group(
    file: Any,
    table: pq.ParquetFile,
    index: int,
    first_row: int,
    columns: ArrowTable,
    part: FilePart,
    to_rows: ToRows,
) -> Iterator[Item]:
    group = table.metadata.row_group(index)
    last_row = first_row + group.num_rows - 1
    row_bytes = 1 + group.total_byte_size // max(group.num_rows, 1)
    if row_bytes > MAX_ROW_BYTES:
        yield from (part.oversize("row", row, b"") for row in range(first_row, last_row + 1))
        return
    try:
        rows, as_dictionaries = batch_plan(file, table.metadata, index)
        opened = _opened(file, metadata=table.metadata, read_dictionary=as_dictionaries)
        batches = opened.iter_batches(rows, row_groups=[index], use_threads=False)
        for batch in chain.from_iterable(map(in_usual_sizes, batches)):
            yield to_rows(batch, columns, first_row + np.arange(batch.num_rows), part)
            first_row += batch.num_rows
        if first_row <= last_row:
            raise ValueError("the row group ends early")
    except FAILURES as error:
        yield lost(part, first_row, last_row, error)
