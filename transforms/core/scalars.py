"""The JSON form of typed values. All formats share it, so they give the same insert_ids."""

import base64
import contextlib
import datetime as dt
from collections import Counter
from collections.abc import Callable, Mapping
from decimal import Decimal
from functools import lru_cache
from typing import Any
from uuid import UUID

import numpy as np

Row = dict[str, Any]
"""Columns by name. Every reader gives JSON values, so a dead letter can hold a row as it was."""

MAX_ROW_DEPTH = 200

PLAIN_TYPES = frozenset({str, int, float, bool, type(None)})
"""The types whose values are JSON values as they are."""

_UUID_BYTES = 16
_EPOCH = dt.datetime(1970, 1, 1)
_NANOS = 1_000_000_000
_DAYS_IN_400_YEARS = 146_097
_MAX_INTEGER_DIGITS = 400

PER_SECOND = {"s": 1, "ms": 1_000, "us": 1_000_000, "ns": _NANOS}


class Millis(int):
    """A time whose unit is settled, and must not be inferred from its size again."""


def timestamp_text(ticks: int, per_second: int, utc: bool) -> str:
    days, ticks = divmod(ticks, 86_400 * per_second)
    return f"{date_text(days)}T{time_text(ticks, per_second)}{'+00:00' if utc else ''}"


@lru_cache(maxsize=1_000)
def date_text(days: int) -> str:
    try:
        return dt.date.fromordinal(days + 719_163).isoformat()
    except (ValueError, OverflowError):
        # The calendar repeats every 400 years, which reaches years that Python cannot hold.
        cycles, days = divmod(days, _DAYS_IN_400_YEARS)
        date = _EPOCH + dt.timedelta(days)
        return f"{date.year + 400 * cycles:+05d}-{date:%m-%d}"


def time_text(ticks: int, per_second: int) -> str:
    seconds, nanos = divmod(ticks * (_NANOS // per_second), _NANOS)
    clock = "%02d:%02d:%02d" % (seconds // 3600, seconds // 60 % 60, seconds % 60)  # noqa: UP031
    if not nanos:
        return clock
    return f"{clock}.{nanos:09d}" if nanos % 1000 else f"{clock}.{nanos // 1000:06d}"


def utc_text(epoch_ms: int) -> str:
    """Write a time as in 2024-03-13T10:21:14.000Z."""
    seconds, millis = divmod(epoch_ms, 1000)
    return f"{timestamp_text(seconds, 1, utc=False)}.{millis:03d}Z"


def decimal_value(number: Decimal) -> int | float | str:
    """Convert a decimal to a number where that is exact, and to text where it is not."""
    if not number.is_finite():
        return float("nan")
    if abs(number.adjusted()) > _MAX_INTEGER_DIGITS:
        return str(number)
    if number == number.to_integral_value():
        return int(number)
    nearest = float(number)
    return nearest if Decimal(repr(nearest)) == number else f"{number:f}".rstrip("0")


def bytes_text(data: bytes, notes: Counter[str] | None = None) -> str:
    """Convert bytes to the text that they spell, else to a UUID if they are 16, else to Base64."""
    with contextlib.suppress(UnicodeDecodeError):
        text = data.decode()
        if len(data) != _UUID_BYTES or (text.rstrip("\0") or text).isprintable():
            return text
    if len(data) == _UUID_BYTES:
        return str(UUID(bytes=data))
    if notes is not None:
        notes["binary_as_base64"] += 1
    return text_or_base64(data)


def text_or_base64(data: bytes) -> str:
    try:
        return data.decode()
    except UnicodeDecodeError:
        return base64.b64encode(data).decode()


def plain(value: Any) -> Any:
    """Convert any Python value to JSON values. Raises TypeError for one that has no such form."""
    if type(value) in PLAIN_TYPES:
        return value
    if type(value) is dict or isinstance(value, Mapping):
        return {str(k): v if type(v) in PLAIN_TYPES else plain(v) for k, v in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, dt.date | dt.time):
        return value.isoformat()
    if isinstance(value, Decimal):
        return decimal_value(value)
    if isinstance(value, bytes):
        return text_or_base64(value)
    if isinstance(value, UUID):
        return str(value)
    if isinstance(value, str):
        return str.__str__(value)
    if isinstance(value, int):
        return int(value)
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    raise TypeError(f"a {type(value).__name__} has no JSON form")


def short_float(value: float) -> float:
    """A 32-bit float as the shortest decimal that names it: 1.1, not 1.100000023841858."""
    return float(str(np.float32(value)))


def json_value(
    value: Any,
    notes: Counter[str],
    levels: int = MAX_ROW_DEPTH,
    unknown: Callable[[object], str] = str,
) -> Any:
    """Convert a Python value to a JSON value. One of no known type is passed to `unknown`."""
    if type(value) in PLAIN_TYPES:
        return value
    if not levels:  # Far past what any destination takes, and near what Python can follow.
        return "(nested too deeply)"
    if isinstance(value, dt.datetime) and value.tzinfo:
        with contextlib.suppress(OverflowError):  # In UTC, its year is one that Python lacks.
            return value.astimezone(dt.UTC).isoformat()
    if isinstance(value, dt.timedelta):
        return value.total_seconds()
    if isinstance(value, bytes | bytearray | memoryview):
        return bytes_text(bytes(value), notes)
    if isinstance(value, Mapping):
        return {str(key): json_value(item, notes, levels - 1) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [json_value(item, notes, levels - 1) for item in value]
    try:
        return plain(value)
    except TypeError:
        return unknown(value)
