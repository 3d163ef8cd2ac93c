"""Avro's logical types as JSON values."""

import struct
from collections.abc import Callable
from decimal import Decimal
from functools import partial
from typing import Any
from uuid import UUID

from transforms.core import scalars

MISMATCH = "a block does not match the schema"
_TICKS = {"millis": 1_000, "micros": 1_000_000, "nanos": 1_000_000_000}


def _decimal(data: bytes, scale: int) -> object:
    return scalars.decimal_value(Decimal(f"{int.from_bytes(data, signed=True)}E{-scale}"))


def _big_decimal(data: bytes) -> object:
    """The unscaled value as Avro bytes, then the scale as an Avro int."""
    size, start = read_long(data, 0)
    return _decimal(data[start : start + size], read_long(data, start + size)[0])


def _duration(data: bytes) -> dict[str, int]:
    return dict(zip(("months", "days", "milliseconds"), struct.unpack("<III", data), strict=True))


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
}


def converter_of(schema: dict[str, Any]) -> Callable[[Any], object] | None:
    kind, logical = schema["type"], str(schema.get("logicalType"))
    if logical == "decimal" and kind in ("bytes", "fixed"):
        return partial(_decimal, scale=schema.get("scale", 0))
    return _CONVERTERS.get((kind, logical))


def read_long(data: bytes, at: int) -> tuple[int, int]:
    """A zigzag varint, and the position after it."""
    value = 0
    for count, byte in enumerate(data[at : at + 10]):
        value |= (byte & 0x7F) << (7 * count)
        if byte < 0x80:
            return (value >> 1) ^ -(value & 1), at + count + 1
    raise ValueError("a length cannot be read")


def read_size(data: bytes, at: int) -> tuple[int, int]:
    size, at = read_long(data, at)
    if size < 0:
        raise ValueError(MISMATCH)
    return size, at
