"""Parquet's VARIANT, shredded or not, as JSON values. pyarrow gives only its raw parts."""

import struct
from collections.abc import Callable
from decimal import Decimal
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute

from ampfill.transforms.core import scalars


def in_lists(items: list[Any], array: pa.Array) -> list[Any]:
    ends = np.cumsum(pa.compute.list_value_length(array).fill_null(0).to_numpy()).tolist()
    return with_nulls([items[start:end] for start, end in pairwise([0, *ends])], array)


def with_nulls(values: list[Any], array: pa.Array) -> list[Any]:
    if not array.null_count:
        return values
    valid = array.is_valid().to_numpy(zero_copy_only=False).tolist()
    return [value if is_valid else None for value, is_valid in zip(values, valid, strict=True)]


_ToValues = Callable[[pa.Array], list[Any]]
_CONSTANTS = {0: None, 1: True, 2: False}
_INTEGER_BYTES = {3: 1, 4: 2, 5: 4, 6: 8}
_DECIMAL_BYTES = {8: 4, 9: 8, 10: 16}
_TIMESTAMPS = {12: (10**6, True), 13: (10**6, False), 18: (10**9, True), 19: (10**9, False)}


def is_variant(array: pa.StructArray) -> bool:
    """Whether a struct holds VARIANTs.

    Arrow does not pass the file's annotation on, and some writers leave it out. An ordinary struct
    may have fields of the same names, so its `metadata` must also hold a VARIANT's dictionary.
    """
    types = {field.name: field.type for field in array.type}
    raw = [types[name] for name in ("metadata", "value") if name in types]
    raw = [one.value_type if pa.types.is_dictionary(one) else one for one in raw]
    is_raw = all(pa.types.is_binary(one) or pa.types.is_large_binary(one) for one in raw)
    has_its_fields = "metadata" in types and 1 < len(types) == len(raw) + ("typed_value" in types)
    if not (is_raw and has_its_fields):
        return False
    return any(map(_is_dictionary, _part(array, "metadata").drop_null().unique().to_pylist()))


def _is_dictionary(metadata: bytes) -> bool:
    """Whether the bytes are of version 1, and as long as their own offsets say."""
    try:
        size = (metadata[0] >> 6) + 1
        [count] = _numbers(metadata, 1, size, 1)
        [length] = _numbers(metadata, 1 + size * (count + 1), size, 1)
    except IndexError:
        return False
    return metadata[0] & 15 == 1 and len(metadata) == 1 + size * (count + 2) + length


def variants_of(array: pa.StructArray, to_values: _ToValues) -> list[Any]:
    """Decode an array of VARIANTs. Raises ValueError."""
    try:
        names = [
            _names(metadata) if metadata else []
            for metadata in _part(array, "metadata").to_pylist()
        ]
        return _shredded(array, names, to_values)
    except (IndexError, struct.error, RecursionError) as error:
        raise ValueError(f"a VARIANT cannot be read ({error})") from None


def _part(array: pa.StructArray, name: str) -> pa.Array:
    at = array.type.get_field_index(name)
    return array.flatten()[at] if at >= 0 else pa.nulls(len(array))


def _shredded(array: pa.StructArray, names: list[list[str]], to_values: _ToValues) -> list[Any]:
    typed = _part(array, "typed_value")
    if pa.types.is_struct(typed.type):
        keys = [field.name for field in typed.type]
        columns = zip(*(_shredded(one, names, to_values) for one in typed.flatten()), strict=True)
        objects = [
            {k: v for k, v in zip(keys, row, strict=True) if v is not None} for row in columns
        ]
        values = with_nulls(objects, typed)
    elif pa.types.is_nested(typed.type):
        lengths = pa.compute.list_value_length(typed).fill_null(0).to_numpy()
        of_items = [names[row] for row in np.repeat(np.arange(len(typed)), lengths)]
        values = in_lists(_shredded(typed.flatten(), of_items, to_values), typed)
    else:
        values = to_values(typed)
    for row, raw in enumerate(_part(array, "value").to_pylist()):
        if raw:
            rest = _value(memoryview(raw), names[row])
            values[row] = rest if values[row] is None else {**(rest or {}), **values[row]}
    return values


def _numbers(data: memoryview | bytes, start: int, size: int, count: int) -> list[int]:
    if start + size * count > len(data):
        raise IndexError("it is cut short")
    return [
        int.from_bytes(data[at : at + size], "little")
        for at in range(start, start + size * count, size)
    ]


def _names(metadata: bytes) -> list[str]:
    size = (metadata[0] >> 6) + 1
    [count] = _numbers(metadata, 1, size, 1)
    texts = metadata[1 + size * (count + 2) :]
    return [texts[a:b].decode() for a, b in pairwise(_numbers(metadata, 1 + size, size, count + 1))]


def _value(data: memoryview, names: list[str]) -> Any:
    kind, header = data[0] & 3, data[0] >> 2
    if kind == 0:
        return _primitive(header, data[1:])
    if kind == 1:
        return str(data[1 : 1 + header], "utf-8")
    is_object = kind == 2
    count_size = 4 if header >> (4 if is_object else 2) & 1 else 1
    offset_size, key_size = (header & 3) + 1, (header >> 2 & 3) + 1 if is_object else 0
    [count] = _numbers(data, 1, count_size, 1)
    offsets_at = 1 + count_size + count * key_size
    offsets = _numbers(data, offsets_at, offset_size, count + 1)
    # Each value ends where the next begins, so that no bytes can be read twice.
    ends, body = dict(pairwise(sorted(offsets))), data[offsets_at + (count + 1) * offset_size :]
    if len(ends) < count:
        raise IndexError("its values overlap")
    items = [_value(body[start : ends.get(start, start)], names) for start in offsets[:-1]]
    if not is_object:
        return items
    keys = _numbers(data, 1 + count_size, key_size, count)
    return {names[key]: item for key, item in zip(keys, items, strict=True)}


def _primitive(kind: int, data: memoryview) -> Any:
    def integer(size: int, start: int = 0) -> int:
        return int.from_bytes(data[start : start + size], "little", signed=True)

    if kind in _CONSTANTS:
        return _CONSTANTS[kind]
    if kind in _INTEGER_BYTES:
        return integer(_INTEGER_BYTES[kind])
    if kind in _DECIMAL_BYTES:
        return scalars.decimal_value(Decimal(f"{integer(_DECIMAL_BYTES[kind], 1)}E-{data[0]}"))
    if kind in _TIMESTAMPS:
        return scalars.timestamp_text(integer(8), *_TIMESTAMPS[kind])
    readers: dict[int, Callable[[], Any]] = {
        7: lambda: struct.unpack_from("<d", data)[0],
        11: lambda: scalars.date_text(integer(4)),
        14: lambda: scalars.short_float(struct.unpack_from("<f", data)[0]),
        15: lambda: scalars.bytes_text(bytes(data[4 : 4 + integer(4)])),
        16: lambda: str(data[4 : 4 + integer(4)], "utf-8"),
        17: lambda: scalars.time_text(integer(8), 10**6),
        20: lambda: scalars.bytes_text(bytes(data[:16])),
    }
    if kind not in readers:
        raise IndexError(f"its type {kind} is unknown")
    return readers[kind]()
