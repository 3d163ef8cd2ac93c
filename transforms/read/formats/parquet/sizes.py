"""How many rows to decode at once. Dictionaries let a few stored bytes stand for gigabytes."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute
import pyarrow.parquet as pq

from transforms.read.formats.file_part import BYTES_PER_SET, ROWS_PER_SET
from transforms.read.formats.parquet.columns import dictionaries_in
from transforms.read.streams.stream import BLOCK_BYTES

USUAL_BATCH_BYTES = BYTES_PER_SET
_WORST_BATCH_BYTES = 64_000_000
_USUAL_VALUES = 1_300_000
_VALUE_BYTES = 8
_FIRST_ROWS = 500
_SMALL_DICTIONARY_BYTES = 32_000
_TOO_SMALL_TO_MEASURE = 4_096


class Reading(NamedTuple):
    rows: int
    """To decode at once."""
    as_dictionaries: list[str]
    """Columns of a few short texts, which are best left as they are stored."""


def reading_of(file: Any, metadata: pq.FileMetaData, index: int) -> Reading:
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
    return Reading(max(1, int(most)), as_dictionaries)


def _longest_value(coded: pq.ParquetFile, index: int, chunk: Any, path: str) -> int:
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
