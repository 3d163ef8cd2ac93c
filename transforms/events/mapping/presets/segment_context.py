"""What Segment's and RudderStack's own connectors take from a message's context."""

from transforms.core.records import Row
from transforms.events.mapping.presets.preset import VendorRow

SESSIONS = (
    "integrations.Actions Amplitude.session_id",
    "integrations.Amplitude.session_id",
    "context.sessionId",
)
CAMPAIGN = {
    f"utm_{'campaign' if name == 'name' else name}": (f"context.campaign.{name}",)
    for name in ("name", "source", "medium", "term", "content")
}
_ATTRIBUTION = CAMPAIGN | {"referrer": ("context.page.referrer",)}
_FIELDS = {"session_id": SESSIONS, "ip": ("context.ip", "request_ip")}
_APPLE = {"ios", "ipados", "tvos", "watchos"}


def as_connectors_give(row: VendorRow) -> Row:
    event = row.take_each(_FIELDS)
    if "session_id" not in event and row.has("type") and (session := row.take("session_id")):
        event["session_id"] = session
    device, system = row.take("context.device.type"), row.take("context.os.name")
    is_browser = row.take("context.library.name") == "analytics.js" or row.take("channel") == "web"
    if is_browser and str(device).lower() not in ("ios", "android"):
        event["platform"] = "Web"
    elif _APPLE & {str(device).lower(), str(system).lower()}:
        event["idfv"], event["adid"] = row.take("context.device.id"), None
        event["idfa"] = row.take("context.device.advertisingId")
    return event


def as_user_properties(kind: str, row: VendorRow) -> Row:
    """The traits that a track, page or screen carries."""
    if kind in ("identify", "group"):
        return {}
    own = row.take_object("traits") or row.take_object("context.traits")
    return own or row.take_prefixed("context_traits_")


def with_attribution(row: VendorRow, traits: Row) -> Row:
    touch = row.take_each(_ATTRIBUTION) if row.has_operators else {}
    if not touch or any(name.startswith("$") for name in traits):
        return traits
    return {"$set": touch | traits, "$setOnce": {f"initial_{k}": v for k, v in touch.items()}}
