"""The JSON values of what servers are asked to give as text. Helper processes run these."""

import datetime as dt
from collections import Counter
from decimal import Decimal
from typing import Any

from transforms.core import jsontext, scalars
from transforms.core.scalars import MAX_ROW_DEPTH
from transforms.read.typed_values import json_value


def moment(text: str) -> str:
    """`infinity`, and a year that Python lacks, stay as they were written."""
    try:
        found = dt.datetime.fromisoformat(text)
        return (found.astimezone(dt.UTC) if found.tzinfo else found).isoformat()
    except (ValueError, OverflowError):
        return text


def number(text: str) -> int | float | str:
    return scalars.decimal_value(Decimal(text))


def document(text: str) -> Any:
    value = jsontext.json_or_text(text)
    may_be_deep = text.count("[") + text.count("{") > MAX_ROW_DEPTH
    return json_value(value, Counter()) if may_be_deep else value


def unless_zero(date: Any) -> str | None:
    """MySQL's date for "none". Drivers give it as text, like other dates that do not exist."""
    if isinstance(date, str):
        return None if date.startswith("0000-00-00") else date
    return str(date.isoformat())


def bits(value: bytes | int) -> int:
    return value if isinstance(value, int) else int.from_bytes(value)


def instant(seconds_and_clock: str) -> str | None:
    """Of a TIMESTAMP, given as in `1704103200.5 2024-01-01 19:00:00.5`."""
    seconds, _, fraction = seconds_and_clock.partition(" ")[0].partition(".")
    micros = int(seconds + fraction.ljust(6, "0"))
    return scalars.timestamp_text(micros, 1_000_000, utc=True) if micros else None
