"""Arrow batches as rows, for Parquet and ORC."""

from collections.abc import Collection, Iterator
from functools import partial
from typing import NamedTuple

import pyarrow as pa

from transforms.core.records import SLICE_ROWS, ArrowRows, DeadLetter, RowSet, Unparsed
from transforms.read.formats.file_part import FilePart
from transforms.read.formats.parquet.values import ArrowValues, rows_from
from transforms.read.formats.wrapped_lists import unwrap_lists

FAILURES = (pa.ArrowException, OSError, ValueError)


class Table(NamedTuple):
    names: list[str]
    intervals: frozenset[str] = frozenset()
    """Columns that Arrow takes for plain bytes."""
    has_wrapped_lists: bool = False


def table_of(schema: pa.Schema, names: list[str], intervals: frozenset[str] = frozenset()) -> Table:
    return Table(names, intervals, any("struct<list: " in str(field.type) for field in schema))


def unparsed(batch: pa.RecordBatch, table: Table, numbers: range, part: FilePart) -> Unparsed:
    rows = Unparsed(partial(_to_rows, batch, table, numbers, part))
    if not table.has_wrapped_lists and batch.schema.names == table.names:
        rows.columns = ArrowRows(batch, RowSet(part.origin("row"), [], numbers, tuple(table.names)))
        rows.narrowed = partial(_narrowed, batch, table, numbers, part)
    return rows


def _narrowed(
    batch: pa.RecordBatch, table: Table, numbers: range, part: FilePart, names: Collection[str]
) -> Unparsed:
    batch = batch.select([name for name in table.names if name in names])
    return Unparsed(partial(_to_rows, batch, table, numbers, part))


def _to_rows(
    batch: pa.RecordBatch, table: Table, numbers: range, part: FilePart
) -> Iterator[RowSet | DeadLetter]:
    for start in range(0, len(numbers), SLICE_ROWS):
        some, where = batch.slice(start, SLICE_ROWS), numbers[start : start + SLICE_ROWS]
        try:
            row_set = _row_set(some, table, where, part)
        except FAILURES as error:
            yield lost(part, where[0], where[-1], error)
        else:
            yield unwrap_lists(row_set) if table.has_wrapped_lists else row_set


def _row_set(batch: pa.RecordBatch, table: Table, numbers: range, part: FilePart) -> RowSet:
    reader = ArrowValues()
    names = table.names if batch.num_columns == len(table.names) else batch.schema.names
    columns = [
        (reader.intervals if name in table.intervals else reader.values)(column)
        for name, column in zip(names, batch.columns, strict=True)
    ]
    rows = rows_from(names, columns, len(numbers))
    row_set = RowSet(part.origin("row"), rows, numbers, tuple(table.names), notes=reader.notes)
    if reader.has_corrected:
        row_set.former_rows = ArrowValues(True).rows(names, batch.columns, len(numbers))
    return row_set


def lost(part: FilePart, first_row: int, last_row: int, error: Exception) -> DeadLetter:
    return part.damage(f"rows up to {last_row} are lost: {first_line(error)}", "row", first_row)


def first_line(error: Exception) -> str:
    return str(error).partition("\n")[0]
