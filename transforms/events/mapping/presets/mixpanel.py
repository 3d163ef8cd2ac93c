"""Mixpanel's raw export, and its flat warehouse tables."""

from collections.abc import Mapping, Sequence
from typing import Any

from transforms.core import fields, jsontext
from transforms.core.records import Row
from transforms.core.scalars import timestamp_text
from transforms.events.encoding import insert_id
from transforms.events.mapping.columns import is_empty
from transforms.events.mapping.presets.preset import Preset, VendorRow
from transforms.events.values.ids import id_text
from transforms.events.values.times import TimeReader

_FIELDS = {
    "os_name": ("$os",),
    "os_version": ("$os_version",),
    "device_brand": ("$brand",),
    "device_manufacturer": ("$manufacturer",),
    "device_model": ("$model", "mp_device_model", "$device"),
    "carrier": ("$carrier",),
    "app_version": ("$app_version_string", "$app_version"),
    "idfa": ("$ios_ifa",),
    "ip": ("ip",),
    "country": ("mp_country_code",),
    "region": ("$region",),
    "city": ("$city",),
    "location_lat": ("$latitude",),
    "location_lng": ("$longitude",),
}
_BOOKKEEPING = ("_", "event_id", "mp_processing_time_ms", "$mp_api_", "mp_api_", "$import")
# Amplitude has no way to join two user ids, and would count these as activity.
_IDENTITY_ONLY = ("$create_alias", "$merge")
_ANONYMOUS = "$device:"
_UTC_TIMES = TimeReader()


def _to_events(row: VendorRow, options: Mapping[str, str]) -> Sequence[Row]:
    properties = dict(row.take_object("properties"))

    def take(*names: str) -> Any:
        values = [properties.pop(name, None) for name in names]
        return next((value for value in (row.take(*names), *values) if not is_empty(value)), None)

    event = {name: take(*keys) for name, keys in _FIELDS.items()}
    event["event_type"] = row.take("event", "event_name", "name")
    if event["event_type"] in _IDENTITY_ONLY and not row.as_first_release:
        return ()
    time = take("time")
    # Older projects export their own zone's clock as if it were UTC. Written without a zone,
    # the time is read in --timezone.
    millis = _UTC_TIMES.millis(time)
    is_epoch = not isinstance(time, str) or time.replace(".", "").isdecimal()
    event["time"] = timestamp_text(millis, 1000, utc=False) if is_epoch else time

    given = take("distinct_id")
    distinct = "" if given is None else id_text("distinct_id", given) or ""
    device, user = take("$device_id"), take("$user_id")
    if distinct.startswith(_ANONYMOUS):
        device = device or distinct.removeprefix(_ANONYMOUS)
    elif distinct != device:
        user = user or distinct
    if event["event_type"] == fields.IDENTIFY and not row.as_first_release:
        anonymous = str(take("$anon_id", "$anon_distinct_id") or "").removeprefix(_ANONYMOUS)
        device, user = anonymous or device, take("$identified_id") or user
    event |= {"device_id": device, "user_id": user}

    # Mixpanel tells events apart by all four of these, and reuses $insert_id alone.
    if (reused := take("$insert_id")) is not None:
        identity = [event["event_type"], millis, distinct, str(reused)]
        event["insert_id"] = insert_id.derive(jsontext.canonical(identity))
    own = {
        name: value for name, value in properties.items() if not name.startswith(_BOOKKEEPING[2:])
    }
    own = row.take_where(_is_own) | own
    amounts = (own.get(name) for name in ("$amount", "$revenue", "revenue"))
    event["revenue"] = next((amount for amount in amounts if amount is not None), None)
    return (event | {"event_properties": own},)


def _is_own(name: str) -> bool:
    return not name.startswith(_BOOKKEEPING)


PRESET = Preset(
    _to_events,
    signatures=(("event", "properties.distinct_id"), ("distinct_id", "time")),
    needs={"time": ("time", "properties"), "user_id": ("distinct_id", "properties")},
)
