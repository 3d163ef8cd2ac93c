"""How many rows to decode at once. Dictionaries let a few stored bytes stand for gigabytes."""

from collections.abc import Iterator
from typing import Any

import pyarrow as pa
import pyarrow.compute
import pyarrow.parquet as pq

from transforms.read.formats.file_part import ROWS_PER_SET
from transforms.read.streams.stream import BLOCK_BYTES

USUAL_BATCH_BYTES = 4 * BLOCK_BYTES
_WORST_BATCH_BYTES = 64_000_000
_VALUE_BYTES = 8
_TOO_SMALL_TO_MEASURE = 4_096


def batch_rows(file: Any, metadata: pq.FileMetaData, index: int) -> int:
    group = metadata.row_group(index)
    rows, worst = max(group.num_rows, 1), 0
    for chunk in map(group.column, range(group.num_columns)):
        worst += chunk.num_values * (_VALUE_BYTES + _longest_value(file, metadata, index, chunk))
    usual = USUAL_BATCH_BYTES * rows // max(group.total_byte_size, 1)
    return int(max(1, min(ROWS_PER_SET, usual, _WORST_BATCH_BYTES * rows // max(worst, 1))))


def _longest_value(file: Any, metadata: pq.FileMetaData, index: int, chunk: Any) -> int:
    """Among those that are stored once and repeated."""
    if chunk.physical_type != "BYTE_ARRAY":
        return 0
    is_dictionary = any("DICTIONARY" in encoding for encoding in chunk.encodings)
    if not is_dictionary:
        # Each value may repeat the one before it, at no cost.
        shares_prefixes = "DELTA_BYTE_ARRAY" in chunk.encodings
        return min(chunk.total_uncompressed_size, 1_000_000) if shares_prefixes else 0
    if chunk.total_uncompressed_size <= _TOO_SMALL_TO_MEASURE:
        return int(chunk.total_uncompressed_size)
    path = [chunk.path_in_schema]
    table = pq.ParquetFile(
        file, metadata=metadata, read_dictionary=path, buffer_size=BLOCK_BYTES, pre_buffer=False
    )
    # The dictionary comes whole with the first value.
    for batch in table.iter_batches(ROWS_PER_SET, [index], path, use_threads=False):
        for values in (one for column in batch.columns for one in _dictionaries(column)):
            if len(values):
                return int(pa.compute.max(pa.compute.binary_length(values)).as_py())
    return 0


def _dictionaries(array: pa.Array) -> Iterator[pa.Array]:
    if pa.types.is_dictionary(array.type):
        yield array.dictionary
    elif pa.types.is_struct(array.type):
        for field in array.flatten():
            yield from _dictionaries(field)
    elif pa.types.is_nested(array.type):
        yield from _dictionaries(array.values)


def in_usual_sizes(batch: pa.RecordBatch) -> Iterator[pa.RecordBatch]:
    rows = max(1, batch.num_rows * USUAL_BATCH_BYTES // max(batch.nbytes, 1))
    if 2 * rows > batch.num_rows:
        yield batch
        return
    for start in range(0, batch.num_rows, rows):
        # A copy, as a slice would carry the whole batch with it to another process.
        yield pa.concat_batches([batch.slice(start, rows)])
