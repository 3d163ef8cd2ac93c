"""Parquet, a row group at a time, so that one bad group costs only its own rows."""

import io
from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np
import pyarrow.parquet as pq

from transforms.read.formats.file_part import FilePart, Item
from transforms.read.formats.parquet.batches import (
    FAILURES,
    Table,
    ToRows,
    first_line,
    lost,
    unparsed,
)
from transforms.read.formats.parquet.footer import stored_bytes
from transforms.read.formats.parquet.schema import described
from transforms.read.formats.parquet.sizes import in_usual_sizes, reading_of
from transforms.read.streams.compression import random_access
from transforms.read.streams.stream import BLOCK_BYTES, Stream
from transforms.read.streams.text import MAX_ROW_BYTES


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
    columns: Table,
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
        rows, as_dictionaries = reading_of(file, table.metadata, index)
        opened = _opened(file, metadata=table.metadata, read_dictionary=as_dictionaries)
        batches = opened.iter_batches(rows, row_groups=[index], use_threads=False)
        for batch in chain.from_iterable(map(in_usual_sizes, batches)):
            yield to_rows(batch, columns, first_row + np.arange(batch.num_rows), part)
            first_row += batch.num_rows
        if first_row <= last_row:
            raise ValueError("the row group ends early")
    except FAILURES as error:
        yield lost(part, first_row, last_row, error)
