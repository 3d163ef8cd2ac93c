"""Parquet, a row group at a time, so that one bad group costs only its own rows."""

from collections.abc import Iterator
from functools import partial
from itertools import chain
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from transforms.core.records import SLICE_ROWS, DeadLetter, RowSet, Unparsed
from transforms.read.formats.delimited.layout import column_names
from transforms.read.formats.file_part import FilePart, Item
from transforms.read.formats.parquet.sizes import batch_rows, in_usual_sizes
from transforms.read.formats.parquet.values import rows_of
from transforms.read.streams.compression import random_access
from transforms.read.streams.stream import BLOCK_BYTES, Stream
from transforms.read.streams.text import MAX_ROW_BYTES

_FAILURES = (pa.ArrowException, OSError, ValueError)


def recognises(head: bytes) -> bool:
    return head.startswith(b"PAR1")


def read(stream: Stream, part: FilePart) -> Iterator[Item]:
    with random_access(stream) as file:
        try:
            table = pq.ParquetFile(
                file,
                buffer_size=2 * BLOCK_BYTES,
                pre_buffer=False,
                # As nanoseconds, an INT96 in the year 9999 would wrap around to 1816.
                coerce_int96_timestamp_unit="us",
                page_checksum_verification=True,
            )
            names, _ = column_names(table.schema_arrow.names)
        except _FAILURES as error:
            if not part.start:
                yield part.damage(f"its footer cannot be read: {_first_line(error)}", "row", 1)
            return

        first_row, offset = 1, 0
        for index in range(table.num_row_groups):
            group = table.metadata.row_group(index)
            if offset >= part.start and (part.end is None or offset < part.end):
                yield from _read_group(file, table, index, first_row, names, part)
            first_row += group.num_rows
            offset += sum(group.column(c).total_compressed_size for c in range(group.num_columns))
        if first_row - 1 != table.metadata.num_rows and not part.start:
            cause = f"its footer declares {table.metadata.num_rows:,} rows"
            yield part.damage(cause, "row", first_row)


def _read_group(
    file: Any, table: pq.ParquetFile, index: int, first_row: int, names: list[str], part: FilePart
) -> Iterator[Item]:
    group = table.metadata.row_group(index)
    last_row = first_row + group.num_rows - 1
    row_bytes = 1 + group.total_byte_size // max(group.num_rows, 1)
    if row_bytes > MAX_ROW_BYTES:
        yield from (part.oversize("row", row, b"") for row in range(first_row, last_row + 1))
        return
    try:
        rows = batch_rows(file, table.metadata, index)
        batches = table.iter_batches(rows, row_groups=[index], use_threads=False)
        for batch in chain.from_iterable(map(in_usual_sizes, batches)):
            numbers = range(first_row, first_row + batch.num_rows)
            yield Unparsed(partial(_to_rows, batch, names, numbers, part))
            first_row = numbers.stop
        if first_row <= last_row:
            raise ValueError("the row group ends early")
    except _FAILURES as error:
        yield _lost(part, first_row, last_row, error)


def _to_rows(
    batch: pa.RecordBatch, names: list[str], numbers: range, part: FilePart
) -> Iterator[RowSet | DeadLetter]:
    for start in range(0, len(numbers), SLICE_ROWS):
        some, where = batch.slice(start, SLICE_ROWS), numbers[start : start + SLICE_ROWS]
        try:
            rows = rows_of(names, some.columns, len(where))
        except _FAILURES as error:
            yield _lost(part, where[0], where[-1], error)
        else:
            yield RowSet(part.origin("row"), rows, where, tuple(names))


def _lost(part: FilePart, first_row: int, last_row: int, error: Exception) -> DeadLetter:
    return part.damage(f"rows up to {last_row} are lost: {_first_line(error)}", "row", first_row)


def _first_line(error: Exception) -> str:
    return str(error).partition("\n")[0]
