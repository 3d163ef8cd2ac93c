"""Arrow batches as rows, for Parquet and ORC."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.types as kinds

from transforms.core.arrays import Indexes
from transforms.core.columns.column import whole
from transforms.core.records import DeadLetter, Declared
from transforms.core.rows import HAS_FLOAT32, RowSet, Unparsed
from transforms.read.formats.delimited.layout import column_names
from transforms.read.formats.file_part import FilePart, Item
from transforms.read.formats.parquet.columns import Structs, dictionaries_in
from transforms.read.formats.parquet.values import ArrowValues
from transforms.read.formats.wrapped_lists import unwrap_lists

FAILURES = (pa.ArrowException, OSError, ValueError)
_LOST_TOGETHER = 400
"""Rows, around a value that cannot be converted."""
_PLAIN = (
    *(kinds.is_string, kinds.is_large_string, kinds.is_integer, kinds.is_floating),
    *(kinds.is_boolean, kinds.is_timestamp, kinds.is_date, kinds.is_decimal128, kinds.is_null),
)


class Table(NamedTuple):
    names: list[str]
    intervals: frozenset[str] = frozenset()
    """Columns that Arrow takes for plain bytes."""
    has_wrapped_lists: bool = False
    declared: tuple[Declared, ...] = ()


def table_of(schema: pa.Schema) -> Table:
    names = column_names(schema.names)[0]
    return Table(names, has_wrapped_lists=any("struct<list: " in str(one.type) for one in schema))


ToRows = Callable[[pa.RecordBatch, Table, Indexes, FilePart], Item]
"""It is given a batch with the number of each row in its file."""


def unparsed(batch: pa.RecordBatch, table: Table, numbers: Indexes, part: FilePart) -> Unparsed:
    return Unparsed(partial(_to_rows, batch.rename_columns(table.names), table, numbers, part))


def _to_rows(
    batch: pa.RecordBatch, table: Table, numbers: Indexes, part: FilePart
) -> Iterator[RowSet | DeadLetter]:
    try:
        row_set = _row_set(batch, table, numbers, part)
    except FAILURES as error:
        if len(numbers) <= _LOST_TOGETHER:
            yield lost(part, int(numbers[0]), int(numbers[-1]), error)
            return
        for start in range(0, len(numbers), _LOST_TOGETHER):
            some = slice(start, start + _LOST_TOGETHER)
            yield from _to_rows(batch[some], table, numbers[some], part)
    else:
        yield unwrap_lists(row_set) if table.has_wrapped_lists else row_set


def _row_set(batch: pa.RecordBatch, table: Table, numbers: Indexes, part: FilePart) -> RowSet:
    """Columns whose values may warn or fail are converted at once, whether or not they are used."""
    for coded in dictionaries_in(batch.columns):  # Arrow reads a damaged code without a check.
        lowest, highest = (one.as_py() for one in pc.min_max(coded.indices).values())
        if lowest is not None and not 0 <= lowest <= highest < len(coded.dictionary):
            raise ValueError("a value is not in its column's dictionary")
    reader = ArrowValues()
    fields: dict[str, Any] = dict(zip(table.names, batch.columns, strict=True))
    for name, array in fields.items():
        leaves = list(_leaves(array.type))
        if any(kinds.is_float32(leaf) or kinds.is_float16(leaf) for leaf in leaves):
            reader.notes[HAS_FLOAT32] = 1
        if not all(any(is_it(leaf) for is_it in _PLAIN) for leaf in leaves):
            fields[name] = (reader.intervals if name in table.intervals else reader.values)(array)
    cells = whole(Structs(fields, np.ones(len(numbers), bool)))
    names = tuple(table.names)
    rows = RowSet(part.origin("row"), cells, numbers, names, notes=reader.notes)
    rows.declared = table.declared
    return rows


def _leaves(kind: pa.DataType) -> Iterator[pa.DataType]:
    if kinds.is_dictionary(kind):
        yield from _leaves(kind.value_type)
    elif kinds.is_nested(kind):
        for number in range(kind.num_fields):
            yield from _leaves(kind.field(number).type)
    else:
        yield kind


def lost(part: FilePart, first_row: int, last_row: int, error: Exception) -> DeadLetter:
    return part.damage(f"rows up to {last_row} are lost: {first_line(error)}", "row", first_row)


def first_line(error: Exception) -> str:
    return str(error).partition("\n")[0]
