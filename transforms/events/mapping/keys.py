"""A mapping's `key`: the columns that identify a row, whatever else it holds."""

import contextlib
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

from transforms.core import fields, jsontext
from transforms.core.errors import Refused, UsageError
from transforms.core.names import suggestion
from transforms.core.records import Row
from transforms.events.mapping.binding import Binding, Shape
from transforms.events.mapping.columns import Columns, is_empty
from transforms.events.values.ids import id_text
from transforms.events.values.times import TimeReader

_LOOKS_LIKE_A_TIME = re.compile(r"\d{4}-\d\d-\d\d(?:$|[T ]\d\d:\d\d)", re.ASCII)
_FRACTION = re.compile(r"(?<=:\d\d)\.\d+", re.ASCII)
_UTC_TIMES = TimeReader()


def check_key(key: tuple[str, ...], shape: Shape) -> None:
    columns = Columns(shape.columns)
    for path in key:
        if columns.locate(path) is None:
            advice = suggestion(path, shape.columns)
            raise UsageError(
                f"`key` names the column {path!r}, which {shape.source} lacks. {advice}"
            )


def with_key(
    binding: Binding, key: tuple[str, ...], shape: Shape, keep_scientific: bool
) -> Binding:
    if shape.has_schema:
        check_key(key, shape)
    columns = Columns(shape.columns)
    parts = [(path, columns.locate(path)) for path in key]
    binding.used.update(located.column for _, located in parts if located)

    def to_events(row: Row) -> Sequence[Row]:
        events = binding.to_events(row)
        if not events:
            return events
        texts = [_text(path, found and found.get(row), keep_scientific) for path, found in parts]
        places: Counter[str] = Counter()
        for event in events:
            kind = str(event.get("event_type"))
            event.pop("insert_id", None)
            event[fields.KEY] = jsontext.canonical([texts, places[kind]]).decode()
            places[kind] += 1
        return events

    return binding._replace(to_events=to_events)


def _text(path: str, value: Any, keep_scientific: bool) -> str:
    """The same for a CSV cell and for a typed column. Permanent, as ids are made of it."""
    if is_empty(value):
        raise Refused(
            "missing_key",
            f"The key's column {path} is empty. Fill it, or choose columns that always are.",
        )
    is_no_id = type(value) is bool or (type(value) is float and not value.is_integer())
    text = str(value) if is_no_id else id_text(path, value, keep_scientific) or ""
    if _LOOKS_LIKE_A_TIME.match(text):
        with contextlib.suppress(Refused):
            fraction = _FRACTION.search(text)
            seconds = _UTC_TIMES.millis(text) // 1000
            return f"@{seconds}{fraction[0].rstrip('0').rstrip('.') if fraction else ''}"
    return text.lower() if text.lower() in ("true", "false") else text
