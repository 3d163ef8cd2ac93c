"""Arrow columns as JSON values, a column at a time.

`to_pylist` raises on nanoseconds and on dates outside Python's years, and is slower.
"""

import struct
from collections import Counter
from collections.abc import Callable
from functools import partial
from itertools import repeat
from typing import Any

import pyarrow as pa
import pyarrow.compute
import pyarrow.types as kinds

from transforms.core import scalars
from transforms.core.scalars import Row
from transforms.read.formats.parquet.nesting import in_lists, with_nulls
from transforms.read.formats.parquet.variant import is_variant, variants_of


class ArrowValues:
    """`notes` counts the warnings that the values raise."""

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
        """In seconds, with 30 days to a month, as databases count."""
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
