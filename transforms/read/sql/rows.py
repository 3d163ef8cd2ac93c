"""A query's rows, packed as the driver gave them, and made into columns where they are mapped."""

import pickle
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import cramjam
import numpy as np

from transforms.core.arrays import flags_at
from transforms.core.columns.column import Column, column_of, whole
from transforms.core.doubts import Doubt
from transforms.core.records import Origin
from transforms.core.rows import RowSet, RowsOfColumns
from transforms.read.typed_values import json_value

Rows = list[tuple[Any, ...]]
_AS_THEY_ARE = {str, int, float, bool, type(None)}


class Reading(NamedTuple):
    """How the columns of one of a server's types are read."""

    sql: str = "{}"
    """What to select in place of the column."""
    convert: Callable[[Any], Any] | None = None
    cursor_type: str | None = None
    is_json: bool = False


class Layout(NamedTuple):
    source: str
    names: tuple[str, ...]
    readings: tuple[Reading, ...]


def packed(rows: Rows) -> tuple[bytes, int]:
    """Also their size, before compression."""
    try:
        data = pickle.dumps(rows, 5)
    except (TypeError, pickle.PicklingError, RecursionError):  # As for a driver's own objects.
        data = pickle.dumps([tuple(map(_portable, row)) for row in rows], 5)
    return bytes(cramjam.lz4.compress_block(data)), len(data)


def _portable(value: Any) -> Any:
    return bytes(value) if type(value) is memoryview else json_value(value, Counter())


def unpacked(layout: Layout, data: bytes, first: int, unsure_times: list[int]) -> list[RowSet]:
    rows = row_set_of(layout, pickle.loads(cramjam.lz4.decompress_block(data)), first)
    if unsure_times:
        rows.doubts = {Doubt("clock_change"): flags_at(np.array(unsure_times), len(rows))}
    return [rows]


def row_set_of(layout: Layout, rows: Rows, first: int) -> RowSet:
    notes = Counter[str]()
    cells = list(zip(*rows, strict=True)) or [()] * len(layout.names)
    pairs = zip(cells, layout.readings, strict=True)
    columns = [_column(values, reading.convert, notes) for values, reading in pairs]
    named = zip(layout.names, layout.readings, strict=True)
    return RowSet(
        Origin(layout.source, read_as=(layout.source.partition("://")[0],)),
        whole(RowsOfColumns(layout.names, columns, len(rows))),
        np.arange(first, first + len(rows)),
        layout.names,
        rank=(0, 0, first),
        notes=notes,
        declared=tuple(("json", (name,)) for name, reading in named if reading.is_json),
    )


def _column(
    values: Sequence[Any], convert: Callable[[Any], Any] | None, notes: Counter[str]
) -> Column:
    if convert:
        return column_of(list(values)).map(lambda one: None if one is None else convert(one))
    if _AS_THEY_ARE.issuperset(map(type, values)):
        return column_of(list(values))
    return column_of([json_value(value, notes) for value in values])
