"""Events as the gateway's Segment-style messages."""

from typing import Any

from transforms.core import fields
from transforms.core.errors import Refused
from transforms.core.names import listed
from transforms.core.records import Row
from transforms.core.scalars import utc_text

_CONTEXT_PLACES = {
    "ip": "ip",
    "user_agent": "userAgent",
    "language": "locale",
    "session_id": "sessionId",
    "event_id": "eventId",
    "partner_id": "partnerId",
    "plan": "plan",
    "ingestion_metadata": "ingestionMetadata",
    "library": "library.name",
    "version_name": "app.versionName",
    "app_version": "app.version",
    "os_name": "os.name",
    "os_version": "os.version",
    "carrier": "network.carrier",
    "platform": "device.type",
    "device_brand": "device.brand",
    "device_manufacturer": "device.manufacturer",
    "device_model": "device.model",
    "adid": "device.advertisingId",
    "idfa": "device.advertisingId",
    "idfv": "device.idfv",
    "android_id": "device.androidId",
    "android_app_set_id": "device.appSetId",
    "country": "location.country",
    "region": "location.region",
    "city": "location.city",
    "dma": "location.dma",
    "location_lat": "location.latitude",
    "location_lng": "location.longitude",
}
_PROPERTY_PLACES = {
    "revenue": "revenue",
    "price": "price",
    "quantity": "quantity",
    "currency": "currency",
    "productId": "product_id",
    "revenueType": "revenue_type",
}


def to_message(event: Row, insert_id: str, page_name: str | None) -> Row:
    kind = event["event_type"]
    traits = _traits(event, "user_properties")
    groups = event.get("groups", {})
    members = [one for ids in groups.values() for one in (ids if type(ids) is list else [ids])]
    context = _context(event)
    message: Row = {
        "messageId": insert_id,
        "timestamp": utc_text(event["time"]),
        "userId": event.get("user_id"),
        "anonymousId": event.get("device_id"),
        "properties": _properties(event),
    }
    if kind == fields.GROUP_IDENTIFY:
        if len(members) != 1:
            raise _unsupported(f"A group message has one group, and this event has {len(members)}.")
        message.update(type="group", groupId=members[0], traits=_traits(event, "group_properties"))
    elif kind == fields.IDENTIFY:
        message.update(type="identify", traits=traits)
    elif page_name is not None:
        message.update(type="page", name=page_name)
    else:
        message.update(type="track", event=kind)
    context.update(traits=None if kind == fields.IDENTIFY else traits, groups=groups)
    context["groupId"] = members[0] if members else None
    return _filled(message | {"context": _filled(context)})


def _context(event: Row) -> Row:
    context: Row = {}
    for name, place in _CONTEXT_PLACES.items():
        if name in event:
            parent, _, key = place.rpartition(".")
            (context.setdefault(parent, {}) if parent else context)[key] = event[name]
    return context


def _properties(event: Row) -> Row:
    revenue = {place: event[name] for name, place in _PROPERTY_PLACES.items() if name in event}
    if "price" in event:
        # Amplitude works this product out itself; a Segment consumer reads only `revenue`.
        revenue["revenue"] = round(event["price"] * event.get("quantity", 1), 10)
    return {**event.get("event_properties", {}), **revenue}


def _traits(event: Row, name: str) -> Any:
    properties = event.get(name, {})
    others = sorted(fields.OPERATORS.intersection(properties) - {"$set"})
    if others:
        raise _unsupported(f"The gateway can only set traits, and {name} uses {listed(others)}.")
    return properties.get("$set", properties)


def _unsupported(cause: str) -> Refused:
    return Refused("unsupported_by_gateway", f"{cause} Change the mapping.")


def _filled(values: Row) -> Row:
    return {key: value for key, value in values.items() if value is not None and value != {}}
