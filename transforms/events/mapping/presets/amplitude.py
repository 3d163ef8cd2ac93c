"""Amplitude's own Export API files, and its warehouse tables."""

from collections.abc import Mapping, Sequence

from transforms.core import fields
from transforms.core.records import Row
from transforms.events.mapping.presets.preset import Preset, VendorRow

_SAME_NAME = (
    *("event_type", "user_id", "device_id", "session_id", "event_properties", "user_properties"),
    *("groups", "plan", "platform", "os_name", "os_version", "device_brand", "device_model"),
    *("device_manufacturer", "country", "region", "city", "dma", "language", "location_lat"),
    *("location_lng", "idfa", "idfv", "adid", "library", "partner_id"),
)
_FIELDS = {name: (name,) for name in _SAME_NAME} | {
    "insert_id": ("$insert_id", "uuid"),
    "event_id": ("event_id",),
    "ip": ("ip_address",),
    "carrier": ("device_carrier",),
    "app_version": ("version_name",),
}
# An export keeps an event's revenue fields among its properties.
_REVENUE = ("revenue", "price", "quantity", "productId", "revenueType", "currency")


def _to_events(row: VendorRow, options: Mapping[str, str]) -> Sequence[Row]:
    event = row.take_each(_FIELDS)
    event["time"] = row.take_utc("event_time")
    if "event_id" not in event and row.has("_fivetran_synced"):
        event["event_id"] = row.take("id")
    if event.get("event_type") == fields.GROUP_IDENTIFY:
        event["group_properties"] = row.take("group_properties")
    properties = row.take_object("event_properties")
    if properties.get("$revenue") is not None or properties.get("$price") is not None:
        event |= {name: properties.get(f"${name}") for name in _REVENUE}
        if not row.as_first_release:
            # Amplitude books `$revenue` among the properties too, and writes it there itself.
            moved = {f"${name}" for name in _REVENUE}
            event["event_properties"] = {k: v for k, v in properties.items() if k not in moved}
    # Each event has a snapshot of the profile as it was then, which must not replace today's.
    event[fields.SKIP_SYNC] = True
    return (event,)


PRESET = Preset(
    _to_events,
    signatures=(
        ("amplitude_id", "event_type", "event_time"),
        ("uuid", "event_type", "event_time", "server_upload_time"),
    ),
    needs={"time": ("event_time",), "user_id": ("user_id", "device_id")},
    respells=False,
    has_changed=True,
)
