"""The gateway's /v1/batch API, which takes Segment-style messages."""

import hmac
import re
from dataclasses import replace
from typing import Any

from ampfill.transforms.core import fields, jsontext
from ampfill.transforms.core.columns import texts
from ampfill.transforms.core.columns.column import Column
from ampfill.transforms.core.columns.scope import Scope
from ampfill.transforms.core.columns.texts import Texts
from ampfill.transforms.core.errors import Refused
from ampfill.transforms.core.event_table import EventTable
from ampfill.transforms.core.events import Events
from ampfill.transforms.core.names import listed
from ampfill.transforms.core.scalars import Row, utc_text
from ampfill.transforms.destinations.destination import (
    Destination,
    Diagnosis,
    Limits,
    MessageIdentity,
    Next,
    Payload,
    Reply,
    Secret,
    common_diagnosis,
    rejection,
    short_count,
    valid_indexes,
)

_KEY_ADVICE = (
    "Check the secret or pipeline key, and this machine's clock: a signature that is 5 minutes "
    "off is refused."
)
_ABOUT_SIZE = re.compile(
    r"(?<![a-z])(?:(?:payload|batch|request|body|entity)[ _](?:size[ _])?(?:is[ _])?"
    r"(?:too[ _](?:large|big)|exceed|limit[ _]exceeded)|too[ _]many[ _](?:events|messages))",
    re.IGNORECASE,
)
_BEARER_PREFIX = "dk_"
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


class Gateway(Destination):
    service = "gateway"
    id_field = "messageId"
    key_variables = ("GATEWAY_SECRET", "GATEWAY_PIPELINE_KEY")

    def bodies_of(self, table: EventTable, scope: Scope) -> Texts:
        return scope.each(self._message_of, table.events(), table.final_id, table.page_name).json()

    def _message_of(self, event: Row, insert_id: str, page_name: str | None) -> Row:
        if page_name is None and event["event_type"] in self.page_events:
            names = map(event.get("event_properties", {}).get, ("name", "page_title", "title"))
            page_name = str(next(filter(None, names), event["event_type"]))
        return _message(event, insert_id, page_name)

    def with_sessions(self, bodies: Texts, starts: Column) -> Texts:
        messages = list(map(jsontext.loads, texts.to_list(bodies)))
        for message, start in zip(messages, starts.to_list(), strict=True):
            if start is not None:
                message.setdefault("context", {})[_CONTEXT_PLACES["session_id"]] = start
        return texts.texts_of(list(map(jsontext.canonical, messages)))

    def revenue_of(self, event: Row) -> tuple[str, float]:
        properties = _properties(event)
        revenue: Any = properties.get("revenue")
        return str(properties.get("currency", "")), revenue if type(revenue) in (int, float) else 0

    def identify(self, body: Row) -> MessageIdentity:
        return MessageIdentity(*map(body.get, ("anonymousId", "userId", "timestamp", "messageId")))

    def payload(self, events: Events, key: Secret, now: float) -> Payload:
        body = b"".join([b'{"batch":[', *events.bodies(b","), b"]}"])
        headers = {"Content-Type": "application/json"}
        if _signs(key):
            stamp = str(int(now * 1000))
            digest = hmac.digest(key.value.encode(), f"{stamp}.".encode() + body, "sha256")
            headers |= {"X-Timestamp": stamp, "X-Signature": f"sha256={digest.hex()}"}
        else:
            headers["Authorization"] = f"Bearer {key.value}"
        return Payload([body], headers)

    def diagnose(self, events: Events, reply: Reply, key: Secret) -> Diagnosis:
        body = jsontext.loads_object(reply.body)
        if reply.is_2xx and body.get("success") is True:
            errors = body.get("errors")
            refused = {
                index: rejection(key.quote(error.get("message", "no reason given")))
                for error in (errors if isinstance(errors, list) else ())
                if isinstance(error, dict)
                for index in valid_indexes(error.get("index"), len(events))
            }
            accepted = body.get("accepted")
            has_unplaced_errors = isinstance(errors, list) and errors and not refused
            if has_unplaced_errors or (
                type(accepted) is int and accepted < len(events) - len(refused)
            ):
                return short_count(reply, key.quote(reply.text))
            return Diagnosis(Next.DELIVERED, refused=refused, status=reply.status)
        error = body.get("error")
        is_own = isinstance(error, dict) and not reply.is_2xx
        said = key.quote(" ".join(map(str, body["error"].values())) if is_own else reply.text)
        diagnosis = common_diagnosis(reply, said, _KEY_ADVICE, is_own)
        # The gateway answers an oversized request with 400, not 413.
        if reply.status == 400 and _ABOUT_SIZE.search(said):
            return replace(diagnosis, next=Next.SHRINK)
        return diagnosis


def _signs(key: Secret) -> bool:
    """Whether a key is an HMAC secret, which is never itself sent, and not a bearer key."""
    if key.found_in in Gateway.key_variables:
        return key.found_in == "GATEWAY_SECRET"
    return not key.value.startswith(_BEARER_PREFIX)


def _message(event: Row, insert_id: str, page_name: str | None) -> Row:
    kind = event["event_type"]
    traits = _traits(event, "user_properties", insert_id)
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
        message.update(
            type="group", groupId=members[0], traits=_traits(event, "group_properties", insert_id)
        )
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


def _traits(event: Row, name: str, insert_id: str) -> Any:
    properties = event.get(name, {})
    if insert_id == fields.PENDING_ID and properties.keys() <= {"$set", "$unset"}:
        # In a profile's traits, null clears.
        return properties.get("$set", {}) | dict.fromkeys(properties.get("$unset", ()))
    others = sorted(fields.OPERATORS.intersection(properties) - {"$set"})
    if others:
        raise _unsupported(f"The gateway can only set traits, and {name} uses {listed(others)}.")
    return properties.get("$set", properties)


def _unsupported(cause: str) -> Refused:
    return Refused("unsupported_by_gateway", f"{cause} Change the mapping.")


def _filled(values: Row) -> Row:
    return {key: value for key, value in values.items() if value is not None and value != {}}


GATEWAY = Gateway(limits=Limits(max_events=500, max_bytes=5_000_000, max_event_bytes=64_000))
