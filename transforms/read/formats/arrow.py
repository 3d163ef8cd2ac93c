"""Arrow batches as rows, for Parquet and ORC.

A value becomes a Python object only if it is asked for. `to_pylist` is not used for that, as it is
slow, and raises on nanoseconds and on dates outside Python's years.
"""

import contextlib
import struct
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, partial
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute
import pyarrow.compute as pc
import pyarrow.types as kinds

from ampfill.transforms.core import jsontext, scalars
from ampfill.transforms.core.arrays import Indexes, Mask, indexes_of, picked
from ampfill.transforms.core.columns.builders import in_every_row, numbers
from ampfill.transforms.core.columns.column import (
    Column,
    Entries,
    Store,
    as_column,
    column_of,
    nulls,
)
from ampfill.transforms.core.columns.kinds import LIST, NULL, OBJECT
from ampfill.transforms.core.columns.text_stores import Strings, codes_of, column_in
from ampfill.transforms.core.columns.texts import TEXTS, as_mask
from ampfill.transforms.core.dead_letters import DeadLetter, Declared
from ampfill.transforms.core.rows import HAS_FLOAT32, RowSet, Unparsed
from ampfill.transforms.core.scalars import Row
from ampfill.transforms.read.formats.delimited.layout import column_names
from ampfill.transforms.read.formats.file_part import FilePart, Item, unwrap_lists
from ampfill.transforms.read.formats.variant import in_lists, is_variant, variants_of, with_nulls


class ArrowValues:
    """Converts Arrow's values to JSON values. `notes` counts the warnings that they raise."""

    def __init__(self) -> None:
        self.notes: Counter[str] = Counter()

    def values(self, array: pa.Array) -> list[Any]:
        kind = array.type
        if kinds.is_dictionary(kind):
            return self.values(array.dictionary_decode())
        if isinstance(kind, pa.BaseExtensionType):
            is_uuid = kind.extension_name == "arrow.uuid"
            return _each(str, array) if is_uuid else self.values(array.storage)
        if kinds.is_struct(kind):
            return self._structs(array)
        if kinds.is_map(kind):
            entries = array.cast(pa.list_(pa.struct([kind.key_field, kind.item_field])))
            return [None if pairs is None else _map(pairs) for pairs in self.values(entries)]
        if kinds.is_nested(kind):
            return in_lists(self.values(array.flatten()), array)
        return self._scalars(array)

    def intervals(self, array: pa.Array) -> list[Any]:
        """Convert intervals to seconds, with 30 days to a month, as databases count."""
        parts = _each(struct.Struct("<III").unpack, array)
        return [one and (one[0] * 30 + one[1]) * 86_400 + one[2] / 1000 for one in parts]

    def _structs(self, array: pa.Array) -> list[Any]:
        if is_variant(array):
            return variants_of(array, self.values)
        columns = list(map(self.values, array.flatten()))
        return with_nulls(rows_from([one.name for one in array.type], columns, len(array)), array)

    def _scalars(self, array: pa.Array) -> list[Any]:
        kind = array.type
        if kinds.is_temporal(kind):
            return _temporal_values(array)
        if kinds.is_string(kind) or kinds.is_large_string(kind):
            return _text_values(array)
        if kinds.is_float64(kind) or kinds.is_integer(kind) or kinds.is_boolean(kind):
            return list(array.to_pylist() if array.null_count else _to_list(array))
        if kinds.is_floating(kind):
            return _each(scalars.short_float, array)
        return _each(self._other, array)

    def _other(self, value: Any) -> Any:
        is_bytes = type(value) is bytes
        return scalars.bytes_text(value, self.notes) if is_bytes else scalars.plain(value)


def rows_from(names: list[str], columns: list[list[Any]], length: int) -> list[Row]:
    cells = zip(*columns, strict=True) if columns else repeat((), length)
    return list(map(dict, map(zip, repeat(names), cells)))


def _temporal_values(array: pa.Array) -> list[Any]:
    kind = array.type
    ticks = array.view(pa.int32() if kind.bit_width == 32 else pa.int64())
    if kinds.is_date(kind):
        per_day = 1 if kinds.is_date32(kind) else 86_400_000
        return _each(lambda value: scalars.date_text(value // per_day), ticks)
    per_second = scalars.PER_SECOND[kind.unit]
    if kinds.is_timestamp(kind):
        utc = kind.tz is not None
        return _each(partial(scalars.timestamp_text, per_second=per_second, utc=utc), ticks)
    if kinds.is_time(kind):
        return _each(partial(scalars.time_text, per_second=per_second), ticks)
    return _each(lambda value: value / per_second, ticks)


def _text_values(array: pa.Array) -> list[Any]:
    try:
        return _to_list(array)
    except (pa.ArrowException, UnicodeDecodeError):
        # The escapes make only the rows with invalid text dead letters, with their bytes kept.
        binary = array.cast(pa.large_binary())
        return _each(lambda data: data.decode(errors="surrogateescape"), binary)


def _to_list(array: pa.Array) -> list[Any]:
    return list(array.to_numpy(zero_copy_only=False).tolist())


def _each(convert: Callable[[Any], Any], array: pa.Array) -> list[Any]:
    return [None if value is None else convert(value) for value in array.to_pylist()]


def _map(pairs: list[Row]) -> Row:
    return {str(key): value for key, value in (pair.values() for pair in pairs)}


def column_from(array: pa.Array) -> Column:
    kind = array.type
    if array.null_count == len(array):
        return nulls(len(array))
    if kinds.is_struct(kind):
        fields = dict(zip((one.name for one in kind), array.flatten(), strict=True))
        return as_column(Structs(fields, as_mask(array.is_valid())))
    if kinds.is_list(kind) or kinds.is_large_list(kind):
        return as_column(_Lists(array))
    is_coded = kinds.is_dictionary(kind)
    if (kind.value_type if is_coded else kind) in (pa.string(), pa.large_string()):
        if is_coded and not array.dictionary.null_count:
            column = Column(Strings(array.dictionary.cast(TEXTS)), codes_of(array))
        else:
            column = column_in(Strings, array.cast(pa.large_string()).view(TEXTS))
        with contextlib.suppress(pa.ArrowInvalid):
            column.store.utf8.view(pa.large_string()).validate(full=True)
            return column
    if is_coded:
        return column_from(array.dictionary_decode())
    if kinds.is_nested(kind) or kinds.is_float16(kind):
        return column_of(ArrowValues().values(array))
    # By their bits, as Arrow takes -0.0 for 0.0.
    bits = getattr(pa, f"int{kind.bit_width}")() if kinds.is_floating(kind) else kind
    coded = array.view(bits).dictionary_encode()
    values, codes = coded.dictionary.view(kind), codes_of(coded)
    if kinds.is_signed_integer(kind):
        return Column(numbers(values.to_numpy().astype(np.int64)).store, codes)
    return Column(Store(ArrowValues().values(values)), codes)


def dictionaries_in(arrays: Iterable[pa.Array]) -> Iterator[pa.DictionaryArray]:
    for array in arrays:
        if kinds.is_dictionary(array.type):
            yield array
        elif kinds.is_struct(array.type):
            yield from dictionaries_in(array.flatten())
        elif kinds.is_nested(array.type):
            yield from dictionaries_in([array.values])


class Structs(Store):
    def __init__(self, fields: dict[str, pa.Array | list[Any]], is_valid: Mask) -> None:
        """Wrap an array of structs, some of whose fields may have been converted already."""
        self.size, self.kinds = len(is_valid), np.where(is_valid, OBJECT, NULL).astype(np.uint16)
        self._fields, self._is_valid = fields, is_valid
        self._children: dict[str, Column] = {}

    def read(self, at: Indexes) -> list[Any]:
        places = pa.array(at)
        columns = [
            picked(one, at) if isinstance(one, list) else ArrowValues().values(one.take(places))
            for one in (self._fields.values() if len(at) else ())
        ]
        rows = zip(rows_from(list(self._fields), columns, len(at)), self._is_valid[at], strict=True)
        return [row if is_valid else None for row, is_valid in rows]

    def child(self, key: str) -> Column:
        if key not in self._children:
            one = self._fields.get(key, pa.nulls(self.size))
            self._children[key] = column_of(one) if isinstance(one, list) else column_from(one)
        return self._children[key]

    def has(self, key: str) -> Mask:
        return self._is_valid & (key in self._fields)

    def keys(self) -> set[str]:
        return set(self._fields)

    @cached_property
    def entries(self) -> Entries:
        at = indexes_of(self._is_valid)
        return in_every_row({key: self.child(key).take(at) for key in self._fields}).within(at)


class _Lists(Store):
    def __init__(self, array: pa.Array) -> None:
        self.size, self._array = len(array), array
        self.kinds = np.where(as_mask(array.is_valid()), LIST, NULL).astype(np.uint16)

    def read(self, at: Indexes) -> list[Any]:
        return ArrowValues().values(self._array.take(at)) if len(at) else []

    @cached_property
    def items(self) -> Entries:
        rows = self.every.repeat(pc.list_value_length(self._array).fill_null(0).to_numpy())
        return Entries(rows, nulls(len(rows)), column_from(self._array.flatten()))


FAILURES = (pa.ArrowException, OSError, ValueError)
_LOST_TOGETHER = 400
"""So many rows are lost together, around a value that cannot be converted."""
_PLAIN = (
    *(kinds.is_string, kinds.is_large_string, kinds.is_integer, kinds.is_floating),
    *(kinds.is_boolean, kinds.is_timestamp, kinds.is_date, kinds.is_decimal128, kinds.is_null),
)


class ArrowTable(NamedTuple):
    names: list[str]
    intervals: frozenset[str] = frozenset()
    """The columns of intervals, which Arrow takes for plain bytes."""
    has_wrapped_lists: bool = False
    declared: tuple[Declared, ...] = ()
    written: frozenset[str] = frozenset()
    """The columns whose cells are written as JSON, because they may be of several types."""


def table_of(schema: pa.Schema) -> ArrowTable:
    names = column_names(schema.names)[0]
    return ArrowTable(
        names, has_wrapped_lists=any("struct<list: " in str(one.type) for one in schema)
    )


ToRows = Callable[[pa.RecordBatch, ArrowTable, Indexes, FilePart], Item]
"""Makes rows of a batch, given the number of each row in its file."""


def unparsed(
    batch: pa.RecordBatch, table: ArrowTable, numbers: Indexes, part: FilePart
) -> Unparsed:
    return Unparsed(partial(_to_rows, batch.rename_columns(table.names), table, numbers, part))


def _to_rows(
    batch: pa.RecordBatch, table: ArrowTable, numbers: Indexes, part: FilePart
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


def _row_set(batch: pa.RecordBatch, table: ArrowTable, numbers: Indexes, part: FilePart) -> RowSet:
    """Make a RowSet of a batch.

    Columns whose values may warn or fail are converted at once, whether or not they are used.
    """
    for coded in dictionaries_in(batch.columns):  # Arrow reads a damaged code without a check.
        lowest, highest = (one.as_py() for one in pc.min_max(coded.indices).values())
        if lowest is not None and not 0 <= lowest <= highest < len(coded.dictionary):
            raise ValueError("a value is not in its column's dictionary")
    reader = ArrowValues()
    fields: dict[str, Any] = dict(zip(table.names, batch.columns, strict=True))
    for name, array in fields.items():
        leaves = list(_leaf_types(array.type))
        if any(kinds.is_float32(leaf) or kinds.is_float16(leaf) for leaf in leaves):
            reader.notes[HAS_FLOAT32] = 1
        if name in table.written:
            fields[name] = _each(jsontext.loads, array)
        elif not all(any(is_it(leaf) for is_it in _PLAIN) for leaf in leaves):
            fields[name] = (reader.intervals if name in table.intervals else reader.values)(array)
    cells = as_column(Structs(fields, np.ones(len(numbers), bool)))
    names = tuple(table.names)
    rows = RowSet(part.origin("row"), cells, numbers, names, notes=reader.notes)
    rows.declared = table.declared
    return rows


def _leaf_types(kind: pa.DataType) -> Iterator[pa.DataType]:
    if kinds.is_dictionary(kind):
        yield from _leaf_types(kind.value_type)
    elif kinds.is_nested(kind):
        for number in range(kind.num_fields):
            yield from _leaf_types(kind.field(number).type)
    else:
        yield kind


def lost(part: FilePart, first_row: int, last_row: int, error: Exception) -> DeadLetter:
    return part.damage(f"rows up to {last_row} are lost: {first_line(error)}", "row", first_row)


def first_line(error: Exception) -> str:
    return str(error).partition("\n")[0]
