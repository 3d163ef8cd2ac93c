"""A program's own objects as rows.

Each becomes a line of JSON, with the values that a Parquet export of it would give.
"""

import dataclasses
import json
import reprlib
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Set
from enum import Enum
from functools import lru_cache, partial
from typing import Any

import msgspec
import numpy as np
from apache_beam.utils.timestamp import Timestamp

from ampfill.transforms.core import scalars
from ampfill.transforms.core.dead_letters import NO_POSITION, DeadLetter
from ampfill.transforms.core.errors import Refused
from ampfill.transforms.core.scalars import PLAIN_TYPES, Row, json_value
from ampfill.transforms.read.formats.file_part import (
    FilePart,
)
from ampfill.transforms.read.streams.stream import MAX_ROW_BYTES

Notes = Counter[str]
Keys = tuple[str, ...]

_TEXT = frozenset({str})
_encode, _decode = msgspec.json.Encoder().encode, msgspec.json.Decoder().decode


_SHOWN = reprlib.Repr()
_SHOWN.maxdict = _SHOWN.maxlist = _SHOWN.maxtuple = 200
_SHOWN.maxstring = _SHOWN.maxother = 10_000


def is_row(element: object) -> bool:
    kind: Any = type(element)
    return _fields_getter(kind) is not None


def line_of(
    element: Any, notes: Notes, part: FilePart, position: int | None = None
) -> tuple[bytes, Keys] | DeadLetter:
    """Write an element as a line of JSON and list its keys, or else make its dead letter."""
    try:
        line, keys = _line_of(element, notes)
    except Refused as refusal:
        text = _SHOWN.repr(element).encode(errors="backslashreplace")
        return part.letter(refusal.reason, refusal.message, "row", position, text)
    if len(line) > MAX_ROW_BYTES:
        return part.oversize("row", position or NO_POSITION, line)
    return line, keys


def _line_of(element: Any, notes: Notes) -> tuple[bytes, Keys]:
    kind: Any = type(element)
    if not (fields_of := _fields_getter(kind)):
        raise Refused(
            "invalid_row",
            f"The element is of the type {kind.__name__}. Make it a dict, a named tuple or a "
            "beam.Row first.",
        )
    try:
        row = _object(fields_of(element), notes)
        return _text(row), tuple(row)
    except RecursionError:
        message = "The row holds itself, or is nested too deeply. Make it flatter."
        raise Refused("row_too_deep", message) from None
    except (TypeError, ValueError) as error:
        message = f"The row cannot be written as JSON: {error}. Convert that value first."
        raise Refused("invalid_row", message) from None


def _text(row: Row) -> bytes:
    """Write a row as JSON text that keeps NaN and lone surrogates, so the reader can warn.

    msgspec would write NaN as null, and no lone surrogate.
    """
    try:
        line = _encode(row)
        if b"null" not in line or _decode(line) == row:
            return line
    except (ValueError, msgspec.MsgspecError):
        pass
    return json.dumps(row).encode()


@lru_cache(maxsize=1_000)
def _fields_getter(kind: type) -> Callable[[Any], dict[Any, Any]] | None:
    if issubclass(kind, Mapping):
        return dict
    if dataclasses.is_dataclass(kind):
        names = [field.name for field in dataclasses.fields(kind)]
        return lambda record: {name: getattr(record, name) for name in names}
    return getattr(kind, "_asdict", None)


def _object(fields: dict[Any, Any], notes: Notes) -> Row:
    """Convert a copy of a record's fields to JSON values, in place."""
    if not PLAIN_TYPES.issuperset(map(type, fields.values())):
        for key, value in fields.items():
            if type(value) not in PLAIN_TYPES:
                fields[key] = value_of(value, notes)
    if _TEXT.issuperset(map(type, fields)):
        return fields
    return {str(value_of(key, notes)): value for key, value in fields.items()}


def _list(items: Iterable[Any], notes: Notes) -> list[Any]:
    return [item if type(item) in PLAIN_TYPES else value_of(item, notes) for item in items]


def value_of(value: Any, notes: Notes) -> Any:
    kind: Any = type(value)
    return _converter(kind)(value, notes)


@lru_cache(maxsize=1_000)
def _converter(kind: type) -> Callable[[Any, Notes], Any]:
    if fields_of := _fields_getter(kind):
        return lambda record, notes: _object(fields_of(record), notes)
    if kind.__name__ in ("NaTType", "NAType"):  # pandas' words for no value
        return lambda value, notes: None
    found = (convert for kinds, convert in _CONVERTERS if issubclass(kind, kinds))
    return next(found, partial(json_value, unknown=_refuse))


_CONVERTERS: list[tuple[Any, Callable[[Any, Notes], Any]]] = [
    (list | tuple | np.ndarray, _list),
    (Set, lambda items, notes: sorted(_list(items, notes), key=repr)),
    (Enum, lambda member, notes: value_of(member.value, notes)),
    (Timestamp, lambda time, notes: scalars.timestamp_text(time.micros, 1_000_000, utc=True)),
    (np.float32, lambda number, notes: scalars.short_float(number)),
    (np.datetime64, lambda time, notes: value_of(time.astype("M8[us]").item(), notes)),
    (np.timedelta64, lambda span, notes: value_of(span.astype("m8[us]").item(), notes)),
]


def _refuse(value: object) -> str:
    """Refuse a value of an unknown type.

    Its text could hold an address, and change the id each time.
    """
    raise TypeError(f"it holds a value of the type {type(value).__name__}")
