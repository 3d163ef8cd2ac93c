"""Avro's logical types as JSON values.

fastavro's own converters raise in mid-block on a date outside Python's years, and leave some
types as bare numbers. The schema is rewritten to name these converters in their place.
"""

import struct
import threading
from collections import Counter
from collections.abc import Callable
from decimal import Decimal
from functools import partial
from typing import Any
from uuid import UUID

from fastavro.read import LOGICAL_READERS

from transforms.core import scalars
from transforms.core.records import HAS_FLOAT32

_PREFIX = "ampfill-"
_FREE_VALUES = 1_000_000
_FREE_VALUES_A_ROW = 200
_TICKS = {"millis": 1_000, "micros": 1_000_000, "nanos": 1_000_000_000}


def _decimal(data: bytes, scale: int) -> object:
    return scalars.decimal_value(Decimal(f"{int.from_bytes(data, signed=True)}E{-scale}"))


def _scaled_decimal(data: bytes, schema: Any, _: object) -> object:
    return _decimal(data, schema.get("scale", 0))


def _big_decimal(data: bytes) -> object:
    """The unscaled value as Avro bytes, then the scale as an Avro int."""
    size, start = read_long(data, 0)
    return _decimal(data[start : start + size], read_long(data, start + size)[0])


def _duration(data: bytes) -> dict[str, int]:
    return dict(zip(("months", "days", "milliseconds"), struct.unpack("<III", data), strict=True))


class _Decoding(threading.local):
    """fastavro gives its converters nothing of the caller's."""

    notes: Counter[str]
    as_first_release = False
    free_values = 0


_decoding = _Decoding()


def begin_block(rows: int, as_first_release: bool) -> Counter[str]:
    """Gives the counter of the block's warnings."""
    # A null or an empty record takes no bytes, so a tiny block could hold endless numbers.
    _decoding.free_values = min(_FREE_VALUES + _FREE_VALUES_A_ROW * rows, 20 * _FREE_VALUES)
    _decoding.notes, _decoding.as_first_release = Counter(), as_first_release
    return _decoding.notes


def _binary(data: bytes) -> str:
    if _decoding.as_first_release:
        return scalars.first_release_text(data)
    return scalars.bytes_text(data, _decoding.notes)


def _single(number: float) -> float:
    _decoding.notes[HAS_FLOAT32] = 1
    return scalars.short_float(number)


_CONVERTERS: dict[tuple[str, str], Callable[[Any], object]] = {
    ("int", "date"): scalars.date_text,
    ("int", "time-millis"): partial(scalars.time_text, per_second=1_000),
    ("long", "time-micros"): partial(scalars.time_text, per_second=1_000_000),
    **{
        ("long", f"{prefix}timestamp-{unit}"): partial(
            scalars.timestamp_text, per_second=per_second, utc=not prefix
        )
        for unit, per_second in _TICKS.items()
        for prefix in ("", "local-")
    },
    ("bytes", "big-decimal"): _big_decimal,
    ("fixed", "uuid"): lambda data: str(UUID(bytes=data)),
    ("fixed", "duration"): _duration,
    ("bytes", "binary"): _binary,
    ("fixed", "binary"): _binary,
    ("float", "single"): _single,
}
_FALLBACKS = {"bytes": "binary", "fixed": "binary", "float": "single"}

LOGICAL_READERS.update(
    {
        f"{kind}-{_PREFIX}{logical}": lambda data, *_, convert=convert: convert(data)
        for (kind, logical), convert in _CONVERTERS.items()
    }
    | {f"{kind}-{_PREFIX}decimal": _scaled_decimal for kind in ("bytes", "fixed")}
)


def _count_free_value(value: Any, *_: object) -> Any:
    _decoding.free_values -= 1
    if _decoding.free_values < 0:
        raise ValueError("a block claims millions of empty values")
    return "" if value == b"" else value


LOGICAL_READERS.update(
    {f"{kind}-{_PREFIX}free": _count_free_value for kind in ("null", "record", "fixed")}
)


def with_json_values(schema: Any) -> Any:
    if isinstance(schema, list):
        return [branch if branch == "null" else with_json_values(branch) for branch in schema]
    if isinstance(schema, str):
        return with_json_values({"type": schema}) if schema in (*_FALLBACKS, "null") else schema
    schema = dict(schema)
    kind, logical = schema["type"], schema.pop("logicalType", None)
    if not isinstance(kind, str):
        return with_json_values(kind)
    for child in ("items", "values"):
        if child in schema:
            schema[child] = with_json_values(schema[child])
    if "fields" in schema:
        schema["fields"] = [
            {"name": field["name"], "type": with_json_values(field["type"])}
            for field in schema["fields"]
        ]
    if f"{kind}-{_PREFIX}{logical}" not in LOGICAL_READERS:
        logical = _FALLBACKS.get(kind)
    if kind == "null" or schema.get("fields") == [] or schema.get("size") == 0:
        logical = "free"
    if logical:
        schema["logicalType"] = _PREFIX + logical
    return schema


def read_long(data: bytes, at: int) -> tuple[int, int]:
    """A zigzag varint, and the position after it."""
    value = 0
    for count, byte in enumerate(data[at : at + 10]):
        value |= (byte & 0x7F) << (7 * count)
        if byte < 0x80:
            return (value >> 1) ^ -(value & 1), at + count + 1
    raise ValueError("a length cannot be read")
