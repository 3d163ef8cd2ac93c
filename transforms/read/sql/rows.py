"""A query's rows, packed as the driver gave them, and made into columns where they are mapped.

Helper processes run this, so it imports neither SQLAlchemy nor Beam.
"""

import datetime as dt
import pickle
from collections import Counter
from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

import cramjam
import numpy as np

from ampfill.transforms.core import jsontext, scalars
from ampfill.transforms.core.arrays import mask_at
from ampfill.transforms.core.columns.column import Column, as_column, column_of
from ampfill.transforms.core.dead_letters import Origin
from ampfill.transforms.core.doubts import Doubt
from ampfill.transforms.core.rows import HAS_FLOAT32, RowSet, RowsOfColumns
from ampfill.transforms.core.scalars import MAX_ROW_DEPTH, PLAIN_TYPES, json_value


def iso_time(text: str) -> str:
    """Write a time as ISO 8601. `infinity`, and a year that Python lacks, stay as they were."""
    try:
        found = dt.datetime.fromisoformat(text)
        return (found.astimezone(dt.UTC) if found.tzinfo else found).isoformat()
    except (ValueError, OverflowError):
        return text


def exact_number(text: str) -> int | float | str:
    return scalars.decimal_value(Decimal(text))


def json_document(text: str) -> Any:
    value = jsontext.json_or_text(text)
    may_be_deep = text.count("[") + text.count("{") > MAX_ROW_DEPTH
    return json_value(value, Counter()) if may_be_deep else value


def unless_zero(date: Any) -> str | None:
    """Drop MySQL's zero date, which means none. Drivers give it as text."""
    if isinstance(date, str):
        return None if date.startswith("0000-00-00") else date
    return str(date.isoformat())


def bit_value(value: bytes | int) -> int:
    return value if isinstance(value, int) else int.from_bytes(value)


def mysql_instant(seconds_and_clock: str) -> str | None:
    """Convert a TIMESTAMP that was selected as in `1704103200.5 2024-01-01 19:00:00.5`."""
    seconds, _, fraction = seconds_and_clock.partition(" ")[0].partition(".")
    micros = int(seconds + fraction.ljust(6, "0"))
    return scalars.timestamp_text(micros, 1_000_000, utc=True) if micros else None


Floats = bool | dict[str | None, "Floats"]
"""Where a value has 32-bit floats: True for itself, or by key, with None for every key or item."""


def with_short_floats(floats: Floats | None, value: Any) -> Any:
    """Give 4.99 for 4.989999771118164, as a 32-bit float is read from any file."""
    if not floats or value is None:
        return value
    if not isinstance(floats, dict):
        return scalars.short_float(value)
    if isinstance(value, dict):
        return {k: with_short_floats(floats.get(k, floats.get(None)), v) for k, v in value.items()}
    return [with_short_floats(floats.get(None), item) for item in value]


Rows = list[tuple[Any, ...]]


class ColumnType(NamedTuple):
    """How the columns of one of a server's types are read."""

    sql: str = "{}"
    """What to select in place of the column."""
    convert: Callable[[Any], Any] | None = None
    cursor_type: str | None = None
    is_json: bool = False
    floats: Floats | None = None


class QueryColumns(NamedTuple):
    source: str
    table: str | None
    """The table that the query reads, if it is only one."""
    names: tuple[str, ...]
    readings: tuple[ColumnType, ...]


def packed(rows: Rows) -> tuple[bytes, int]:
    """Pickle and compress rows, and also return their size before compression."""
    try:
        data = pickle.dumps(rows, 5)
    except (TypeError, pickle.PicklingError, RecursionError):  # As for a driver's own objects.
        data = pickle.dumps([tuple(map(_portable, row)) for row in rows], 5)
    return bytes(cramjam.lz4.compress_block(data)), len(data)


def _portable(value: Any) -> Any:
    return bytes(value) if type(value) is memoryview else json_value(value, Counter())


def rows_in_packed(
    layout: QueryColumns, data: bytes, first: int, unsure_times: list[int]
) -> list[RowSet]:
    rows = row_set_of(layout, pickle.loads(cramjam.lz4.decompress_block(data)), first)
    if unsure_times:
        rows.doubts = {Doubt("clock_change"): mask_at(np.array(unsure_times), len(rows))}
    return [rows]


def row_set_of(layout: QueryColumns, rows: Rows, first: int) -> RowSet:
    notes = Counter[str]()
    cells = list(zip(*rows, strict=True)) or [()] * len(layout.names)
    pairs = zip(cells, layout.readings, strict=True)
    columns = [_column(values, reading, notes) for values, reading in pairs]
    named = zip(layout.names, layout.readings, strict=True)
    return RowSet(
        Origin(layout.source, layout.table, read_as=(layout.source.partition("://")[0],)),
        as_column(RowsOfColumns(layout.names, columns, len(rows))),
        np.arange(first, first + len(rows)),
        layout.names,
        rank=(0, 0, first),
        notes=notes,
        declared=tuple(("json", (name,)) for name, reading in named if reading.is_json),
    )


def _column(values: Sequence[Any], reading: ColumnType, notes: Counter[str]) -> Column:
    if convert := reading.convert:
        return column_of(list(values)).map(lambda one: None if one is None else convert(one))
    if reading.floats:
        notes[HAS_FLOAT32], values = 1, [with_short_floats(reading.floats, one) for one in values]
    if PLAIN_TYPES.issuperset(map(type, values)):
        return column_of(list(values))
    return column_of([json_value(value, notes) for value in values])
