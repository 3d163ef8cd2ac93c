"""The ga4 preset for BigQuery's own nested export, a column at a time.

It must give exactly what `ga4.py` gives row by row, which a property-based test checks.
"""

import re
from itertools import islice, repeat
from typing import Any

import numpy as np
import pyarrow as pa

from transforms.core import fields
from transforms.core.records import Row
from transforms.events.mapping.columns import Columns
from transforms.events.mapping.presets import ga4
from transforms.events.mapping.presets.arrow import (
    ArrowColumns,
    Entries,
    Unsupported,
    Values,
    children_of,
    converted,
    entries_of,
    items_of,
    no_values,
    objects_of,
    values_of,
)

_NOT_SET = ("(not set)", "")
_SLOTS = {
    "string_value": None,
    "int_value": pa.int64(),
    "float_value": pa.float64(),
    "double_value": pa.float64(),
}
_MICROSECONDS = range(10**14, 10**17)
_LONGEST_SESSION = 11


def to_columns(batch: Any, names: tuple[str, ...]) -> tuple[dict[str, list[Any]], set[str]] | None:
    """The events' fields, and the columns that they came from."""
    if any(name.lower().startswith("param_") for name in names):
        return None
    source = ArrowColumns(batch, Columns(names))
    try:
        return _fields(source), source.used
    except (Unsupported, pa.ArrowException, UnicodeError):
        return None


def _fields(source: ArrowColumns) -> dict[str, list[Any]]:
    found = {name: source.first(paths) for name, paths in ga4.IDS.items()}
    found |= {name: source.first(paths, _NOT_SET) for name, paths in ga4.CONTEXT.items()}
    advertising = source.first(["device.advertising_id"])
    if advertising.is_filled.any():
        is_ios = np.array([str(one).upper() == "IOS" for one in found["platform"].objects])
        found |= {"idfa": advertising.where(is_ios), "adid": advertising.where(~is_ios)}
    columns = {name: one.objects.tolist() for name, one in found.items() if one.is_filled.any()}
    parameters = _key_values(source.array("event_params"))
    properties = objects_of([*_own_properties(source), parameters], source.length)
    return (
        columns
        | _times(source)
        | _revenue(source, found["event_type"], properties)
        | {
            "event_properties": properties,
            "user_properties": [
                one or None
                for one in objects_of([_key_values(source.array("user_properties"))], source.length)
            ],
            "session_id": [_session(one.get("ga_session_id")) for one in properties],
        }
    )


def _session(seconds: Any) -> int | None:
    if type(seconds) is int:
        return seconds * 1000 if 0 <= seconds < 10**_LONGEST_SESSION else None
    text = str(seconds)
    return int(text) * 1000 if text.isdecimal() and len(text) <= _LONGEST_SESSION else None


def _times(source: ArrowColumns) -> dict[str, list[Any]]:
    array, _ = map(source.array, ga4.TIME)
    if array.type != pa.int64() or array.null_count:
        raise Unsupported
    ticks = array.to_numpy()
    if int(ticks.min()) not in _MICROSECONDS or int(ticks.max()) not in _MICROSECONDS:
        raise Unsupported
    indexes = source.first(["batch_event_index"]).objects.tolist()
    pairs = zip((ticks % 1000).tolist(), indexes, strict=True)
    salts = [f"\n{micros:03}\n{index or 0}" for micros, index in pairs]
    return {"time": (ticks // 1000).tolist(), fields.ID_SALT: salts}


def _own_properties(source: ArrowColumns) -> list[Entries]:
    found = {name: source.first(paths, _NOT_SET) for name, paths in ga4.PROPERTIES.items()}
    found |= {
        name: source.first(paths, kind=pa.float64()) for name, paths in ga4.ORDER_NUMBERS.items()
    }
    found["items"] = _items(source.array("items"))
    return [entries_of(name, values) for name, values in found.items()]


def _items(array: pa.Array) -> Values:
    records, lengths = items_of(array)
    parts = []
    for name, column in records.items():
        if name == "quantity" or name.startswith(ga4.ITEM_NUMBERS):
            column = converted(column, pa.int64() if name == "quantity" else pa.float64())
        parts.append(
            entries_of(
                name,
                _nested(column) if pa.types.is_nested(column.type) else values_of(column, _NOT_SET),
            )
        )
    items, rows = iter(objects_of(parts, int(lengths.sum()))), np.flatnonzero(lengths)
    found = no_values(len(array))
    lists = map(list, map(islice, repeat(items), lengths[rows].tolist()))
    found.objects[rows], found.is_filled[rows] = np.fromiter(lists, object, len(rows)), True
    return found


def _nested(array: pa.Array) -> Values:
    """An item's own parameters stay as they are exported."""
    if not set(re.findall(r": (\w+)", str(array.type))) <= {"struct", "string", "int64", "double"}:
        raise Unsupported
    objects = np.fromiter(array.to_pylist(), object, len(array))
    return Values(objects, array.is_valid().to_numpy(zero_copy_only=False))


def _key_values(array: pa.Array) -> Entries:
    records, lengths = items_of(array)
    if not lengths.any():
        return entries_of("", no_values(0))
    if records.keys() != {"key", "value"} or records["key"].type != pa.string():
        raise Unsupported
    keys, slots = records["key"].dictionary_encode(), children_of(records["value"])
    rows = np.repeat(np.arange(len(array)), lengths)
    # Where a key comes twice, the last wins even if it is null.
    places = np.sort(rows * len(keys.dictionary) + keys.indices.fill_null(0).to_numpy())
    is_odd = keys.null_count or np.any(places[1:] == places[:-1])
    if is_odd or not slots.keys() <= {*_SLOTS, "set_timestamp_micros"}:
        raise Unsupported
    values = no_values(len(rows))
    for name, kind in _SLOTS.items():
        if name in slots and slots[name].null_count < len(rows):
            values = values.otherwise(
                values_of(converted(slots[name], kind) if kind else slots[name])
            )
    names = np.array(keys.dictionary.to_pylist(), object)[keys.indices.to_numpy()]
    return Entries(
        rows[values.is_filled], names[values.is_filled], values.objects[values.is_filled]
    )


class _OneRow:
    """The few rows with revenue go through the preset's own rule."""

    def __init__(self, source: ArrowColumns) -> None:
        self._source = source
        self._found: dict[tuple[str, ...], Values] = {}
        self.number = 0

    def take(self, *paths: str) -> Any:
        if paths not in self._found:
            self._found[paths] = self._source.first(paths, kind=pa.float64())
        return self._found[paths].objects[self.number]


def _revenue(source: ArrowColumns, types: Values, properties: list[Row]) -> dict[str, list[Any]]:
    columns: dict[str, list[Any]] = {}
    row, kinds = _OneRow(source), types.objects.tolist()
    for row.number in (number for number, kind in enumerate(kinds) if kind in ga4.WITH_REVENUE):
        for name, value in ga4.revenue_of(
            row.take, kinds[row.number], properties[row.number]
        ).items():
            if name not in columns:
                columns[name] = [None] * source.length
            columns[name][row.number] = value
    return columns
