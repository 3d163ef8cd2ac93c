"""Segment and RudderStack: spec messages, and the warehouse's tables."""

import re
from collections.abc import Mapping, Sequence

from transforms.core import fields
from transforms.core.errors import Refused
from transforms.core.names import show
from transforms.core.records import Row
from transforms.events.mapping.presets.preset import Preset, VendorRow
from transforms.events.mapping.presets.segment_context import (
    CAMPAIGN,
    SESSIONS,
    as_connectors_give,
    as_user_properties,
    with_attribution,
)

_FIELDS = {
    "user_id": ("userId",),
    "device_id": ("context.device.id", "anonymousId"),
    "insert_id": ("messageId", "id"),
    "session_id": ("integrations.Amplitude.session_id", "context.sessionId"),
    "ip": ("context.ip",),
    "user_agent": ("context.userAgent",),
    "language": ("context.locale",),
    "app_version": ("context.app.version",),
    "platform": ("context.device.type",),
    "os_name": ("context.os.name",),
    "os_version": ("context.os.version",),
    "device_brand": ("context.device.brand",),
    "device_manufacturer": ("context.device.manufacturer",),
    "device_model": ("context.device.model",),
    "carrier": ("context.network.carrier",),
    "country": ("context.location.country",),
    "region": ("context.location.region",),
    "city": ("context.location.city",),
    "location_lat": ("context.location.latitude",),
    "location_lng": ("context.location.longitude",),
}
_PLATFORMS = {"ios": "iOS", "android": "Android"}
_TIME = ("timestamp", "originalTimestamp")
_TABLES = {
    "pages": "page",
    "screens": "screen",
    "identifies": "identify",
    "groups": "group",
    "aliases": "alias",
}
_BOOKKEEPING = re.compile(
    r"context.*|_.*|(received|sent|loaded)_?at|uuid(_ts)?|integrations|channel|version|writekey"
    r"|projectid|rudderid|request_ip|replay"
)


def _to_events(row: VendorRow, options: Mapping[str, str]) -> Sequence[Row]:
    kind = options["type"] or _message_type(row)
    if kind == "alias" or (_opts_out(row) and not row.as_first_release):
        return ()
    if row.as_first_release:
        return _events_of(kind, row, options)
    live = as_connectors_give(row)
    traits = as_user_properties(kind, row)
    events = [event | live for event in _events_of(kind, row, options)]
    for event in events:
        if not re.fullmatch("[A-Za-z]{3}", str(event.get("currency")).strip()):
            event["currency"] = None
        if kind != "group":
            event["user_properties"] = with_attribution(
                row, traits | event.get("user_properties", {})
            )
    return events


def _opts_out(row: VendorRow) -> bool:
    chosen = [row.take(f"integrations.{name}") for name in ("Amplitude", "Actions Amplitude")]
    if any(one is False or one in ("false", "False") for one in chosen):
        return True
    is_named = any(one is not None for one in chosen) or row.take(*SESSIONS[:2]) is not None
    return not is_named and row.take("integrations.All") in (False, "false", "False")


def _events_of(kind: str, row: VendorRow, options: Mapping[str, str]) -> Sequence[Row]:
    event = row.take_each(_FIELDS) | {"time": row.take_utc(*_TIME)}
    event["platform"] = _PLATFORMS.get(str(event.get("platform")), event.get("platform"))
    advertising = "idfa" if event["platform"] == "iOS" else "adid"
    event[advertising] = row.take("context.device.advertisingId")

    if kind == "identify":
        traits = _own_values(row, "traits") or row.take_object("context.traits")
        return (event | {"event_type": fields.IDENTIFY, "user_properties": traits},)
    if kind == "group":
        event["groups"] = {options["group_type"]: row.take("groupId")}
        traits = _own_values(row, "traits")
        # $groupidentify sets the group's properties; only $identify puts the user in the group.
        joined = event | {"event_type": fields.IDENTIFY}
        joined["insert_id"] = event.get("insert_id") and f"{event['insert_id']}:identify"
        return event | {"event_type": fields.GROUP_IDENTIFY, "group_properties": traits}, joined
    if kind == "track":
        event["event_type"] = row.take("event_text", "event")
        properties = _own_values(row, "properties")
        event |= _revenue(event["event_type"], properties)
    elif kind in ("page", "screen"):
        name = row.take("name")
        if name is None and kind == "screen" and not row.as_first_release:
            name = row.take_object("properties").get("name") or row.take("event")
        properties = {"name": name} | _own_values(row, "properties")
        label = str(name or properties["name"] or "")
        pattern = options[f"{kind}_name"]
        event["event_type"] = (
            pattern.replace("{name}", label) if label else f"Loaded a {kind.title()}"
        )
        event[fields.PAGE_NAME] = (label or event["event_type"]) if kind == "page" else None
    else:
        raise Refused(
            "invalid_field", f"type is {show(kind)}, which is not a Segment message type."
        )
    event["event_properties"] = row.take_each(CAMPAIGN) | properties
    event["groups"] = {options["group_type"]: row.take("context.groupId")}
    return (event,)


def _is_message(row: VendorRow) -> bool:
    """A spec message, and not a table's row in which `type` may be any property."""
    return row.has("type") and (row.has("messageId", "properties", "traits") or not row.has("id"))


def _message_type(row: VendorRow) -> str:
    if _is_message(row):
        return str(row.take("type")).lower()
    if row.has("event", "event_text"):
        return "track"
    named = re.findall(rf"(?<![a-z])({'|'.join(_TABLES)})(?![a-z])", row.source.lower())
    if named:
        return _TABLES[named[-1]]
    for kind, columns in (
        ("alias", ("previous_id",)),
        ("group", ("group_id",)),
        ("page", ("path", "url")),
        ("identify", ("email", "first_name")),
    ):
        if row.has(*columns):
            return kind
    if not row.has("name"):
        return "identify"
    raise Refused(
        "missing_field",
        "This table could be `screens` or `identifies`. Say which in a mapping file that has "
        "`extends: segment` and `preset_options: {type: screen}` or `{type: identify}`.",
    )


def _own_values(row: VendorRow, holder: str) -> Row:
    """A message has them in one object; a table has a column for each."""
    if _is_message(row) or row.has(holder):
        return row.take_object(holder)
    return row.take_where(_is_own)


def _is_own(name: str) -> bool:
    return name == "version" or not _BOOKKEEPING.fullmatch(name)


def _revenue(event_type: object, properties: Row) -> Row:
    """`price` is left alone: on a viewed product, Amplitude would count it as money earned."""
    revenue = properties.get("revenue")
    if revenue is None and event_type == "Order Completed":
        revenue = properties.get("total")
    if revenue is None:
        return {}
    return {
        "revenue": revenue,
        "currency": properties.get("currency"),
        "productId": properties.get("productId") or properties.get("product_id"),
        "revenueType": properties.get("revenueType") or properties.get("revenue_type"),
    }


PRESET = Preset(
    _to_events,
    signatures=(("messageId", "type"), ("id", "anonymous_id", "received_at", "timestamp")),
    needs={"time": _TIME, "user_id": ("userId", "anonymousId", "context.device.id")},
    options={
        "page_name": "Viewed {name}",
        "screen_name": "Viewed {name}",
        "group_type": "[Segment] Group",
        "type": "",
    },
    has_changed=True,
)
