"""Arrow columns as JSON values, a column at a time.

`to_pylist` raises on nanoseconds and on dates outside Python's years, and is slower.
"""

from collections.abc import Callable
from functools import partial
from itertools import pairwise, repeat
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute
import pyarrow.types as kinds

from transforms.core import scalars
from transforms.core.records import Row


def rows_of(names: list[str], columns: list[pa.Array], length: int) -> list[Row]:
    cells = zip(*map(values_of, columns), strict=True) if columns else repeat((), length)
    return list(map(dict, map(zip, repeat(names), cells)))


def values_of(array: pa.Array) -> list[Any]:
    kind = array.type
    if kinds.is_dictionary(kind):
        return values_of(array.dictionary_decode())
    if isinstance(kind, pa.BaseExtensionType):
        is_uuid = kind.extension_name == "arrow.uuid"
        return _each(str, array) if is_uuid else values_of(array.storage)
    if kinds.is_struct(kind):
        return _with_nulls(rows_of([f.name for f in kind], array.flatten(), len(array)), array)
    if kinds.is_map(kind):
        entries = pa.list_(pa.struct([kind.key_field, kind.item_field]))
        return [None if pairs is None else _map(pairs) for pairs in values_of(array.cast(entries))]
    if kinds.is_nested(kind):
        items = values_of(array.flatten())
        ends = np.cumsum(pa.compute.list_value_length(array).fill_null(0).to_numpy()).tolist()
        return _with_nulls([items[start:end] for start, end in pairwise([0, *ends])], array)
    if kinds.is_temporal(kind):
        return _temporal_values(array)
    if kinds.is_string(kind) or kinds.is_large_string(kind):
        return _text_values(array)
    if kinds.is_float64(kind) or kinds.is_integer(kind) or kinds.is_boolean(kind):
        return list(array.to_pylist() if array.null_count else _to_list(array))
    return _each(scalars.short_float if kinds.is_floating(kind) else scalars.plain, array)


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


def _with_nulls(values: list[Any], array: pa.Array) -> list[Any]:
    if not array.null_count:
        return values
    valid = _to_list(array.is_valid())
    return [value if is_valid else None for value, is_valid in zip(values, valid, strict=True)]


def _map(pairs: list[Row]) -> Row:
    return {str(key): value for key, value in (pair.values() for pair in pairs)}
