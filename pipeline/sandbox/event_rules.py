"""What Amplitude's API pages say about one event."""

import re
from collections.abc import Iterator
from typing import Any

from pipeline.sandbox.store import Json

_TYPES: dict[tuple[type, ...], str] = {
    (str,): """user_id device_id event_type app_version platform os_name os_version device_brand
        device_manufacturer device_model carrier country region city dma language productId
        revenueType currency ip idfa idfv adid android_id insert_id
        android_app_set_id user_agent partner_id library version_name""",
    (int,): "time quantity event_id session_id",
    (int, float): "price revenue location_lat location_lng",
    (dict,): "event_properties user_properties groups group_properties plan",
    (bool,): "$skip_user_properties_sync",
}
_TYPE_OF = {name: types for types, names in _TYPES.items() for name in names.split()}
_RESERVED = re.compile(
    r"\[Amplitude\] ((Start|End) Session|Revenue( \((Unv|V)erified\))?|Merged User)"
)
_INVALID_ID = re.compile(
    r'anonymous|nil|none|null|n/?a|undefined|unknown|""|0{8}(-0{4}){3}-0{12}|\{\}|lmy47d|0|-1',
    re.IGNORECASE,
)


def faults_of(event: Json, min_id_length: int) -> Iterator[tuple[str, str]]:
    """Pairs of the 400 body's map and the field to list the event under."""
    given = {name: value for name, value in event.items() if value is not None}
    if not given.get("event_type"):
        yield "events_with_missing_fields", "event_type"
    if "user_id" not in given and "device_id" not in given:
        yield "events_with_missing_fields", "user_id"
    for name, value in given.items():
        if type(value) not in _TYPE_OF.get(name, (type(value),)) or not _is_allowed(name, value):
            yield "events_with_invalid_fields", name
        elif name in ("user_id", "device_id") and len(value) < min_id_length:
            yield "events_with_invalid_id_lengths", name


def _is_allowed(name: str, value: Any) -> bool:
    if name in ("user_id", "device_id"):
        return not _INVALID_ID.fullmatch(value)
    if name == "currency":
        return bool(re.fullmatch("[A-Z]{3}", value))
    if name == "event_type":
        return not _RESERVED.fullmatch(value)
    if name == "plan":
        return set(value) <= {"branch", "source", "version", "versionId"}
    return _layers(value) <= 40


def _layers(value: Any) -> int:
    if not isinstance(value, dict | list):
        return 0
    return 1 + max(map(_layers, value.values() if isinstance(value, dict) else value), default=0)
