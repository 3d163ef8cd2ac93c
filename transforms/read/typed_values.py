"""What database drivers and spreadsheets give, as a Parquet export of it would read."""

import contextlib
import datetime as dt
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

from transforms.core import scalars
from transforms.core.scalars import MAX_ROW_DEPTH

_AS_THEY_ARE = (str, int, float, bool, type(None))


def json_value(
    value: Any,
    notes: Counter[str],
    levels: int = MAX_ROW_DEPTH,
    unknown: Callable[[object], str] = str,
) -> Any:
    """`unknown` is given the value itself, if that is of no known type."""
    if type(value) in _AS_THEY_ARE:
        return value
    if not levels:  # Far past what any destination takes, and near what Python can follow.
        return "(nested too deeply)"
    if isinstance(value, dt.datetime) and value.tzinfo:
        with contextlib.suppress(OverflowError):  # In UTC, its year is one that Python lacks.
            return value.astimezone(dt.UTC).isoformat()
    if isinstance(value, dt.timedelta):
        return value.total_seconds()
    if isinstance(value, bytes | bytearray | memoryview):
        return scalars.bytes_text(bytes(value), notes)
    if isinstance(value, Mapping):
        return {str(key): json_value(item, notes, levels - 1) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [json_value(item, notes, levels - 1) for item in value]
    try:
        return scalars.plain(value)
    except TypeError:
        return unknown(value)
