"""Segment: spec messages, and the warehouse's tables."""

import re
from functools import partial
from typing import Any

from transforms.core import fields
from transforms.core.columns.built import has_entries, named, objects
from transforms.core.columns.column import Column, choose, constant, joined
from transforms.core.doubts import Answer, Doubt
from transforms.core.errors import Refused
from transforms.core.names import show
from transforms.events.mapping.presets import orders
from transforms.events.mapping.presets.preset import (
    Draft,
    Preset,
    Step,
    Table,
    columns_of,
    either,
    utc_time,
)
from transforms.events.mapping.presets.segment import connectors, tables
from transforms.events.mapping.presets.segment.messages import (
    are_of_type,
    is_message,
    message_types,
)
from transforms.events.mapping.source import Source

_TIME = ("timestamp", "originalTimestamp")
_PLATFORMS = {"ios": "iOS", "android": "Android"}
_BOOKKEEPING = re.compile(
    r"context.*|_.*|(received|sent|loaded)_?at|uuid(_ts)?|integrations|channel|version|writekey"
    r"|projectid|rudderid|request_ip|replay"
)


_SOUGHT = re.compile(
    r"(context|integrations).*|(message|user|anonymous|group|previous|session|rudder)?id|type|name"
    r"|(original)?timestamp|event(text)?|properties|traits|channel|requestip|receivedat|uuidts"
    r"|path|url|email|firstname"
)


def _platform(source: Source) -> Column:
    return source.take("context.device.type").map(lambda kind: _PLATFORMS.get(str(kind), kind))


_FIELDS: Table = {
    "user_id": ("userId",),
    "device_id": ("context.device.id", "anonymousId"),
    "insert_id": ("messageId", "id"),
    "session_id": ("integrations.Amplitude.session_id", "context.sessionId"),
    "ip": ("context.ip",),
    "user_agent": ("context.userAgent",),
    "language": ("context.locale",),
    "app_version": ("context.app.version",),
    "platform": _platform,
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
    "time": utc_time(*_TIME),
}


def _without_aliases(draft: Draft) -> None:
    draft.source.leave_out(are_of_type(draft, "alias"))


def _twice_for_groups(draft: Draft) -> None:
    """$groupidentify sets the group's properties; only $identify puts the user in the group."""
    draft.repeat(1 + are_of_type(draft, "group"))


def _advertising_ids(draft: Draft) -> None:
    event, given = draft.event, draft.source.take("context.device.advertisingId")
    is_ios = event["platform"].is_among("iOS") | event["idfa"].is_present()
    event["idfa"], event["adid"] = given.where(is_ios), given.where(~is_ios)


def _identifies_and_groups(draft: Draft) -> None:
    source, event = draft.source, draft.event
    is_identify, is_group = are_of_type(draft, "identify"), are_of_type(draft, "group")
    is_joining = event.places > 0
    event["groups"] = _groups(draft.where(is_group), source.where(is_group).take("groupId"))
    traits = _own_values(draft.where(is_identify | is_group), "traits")
    has_none = is_identify & ~has_entries(traits)
    traits = choose(has_none, source.where(has_none).take_objects("context.traits"), traits)
    event["user_properties"] = choose(is_identify, traits, event["user_properties"])
    event["group_properties"] = traits.where(is_group & ~is_joining)
    event["insert_id"] = source.mend(
        is_joining, lambda id: id and f"{id}:identify", event["insert_id"]
    )
    event["event_type"] = choose(
        is_identify | is_joining,
        constant(fields.IDENTIFY, len(event)),
        constant(fields.GROUP_IDENTIFY, len(event)).where(is_group),
    )


def _tracks(draft: Draft) -> None:
    """`price` is left alone: on a viewed product, Amplitude would count it as money earned."""
    event, tracks = draft.event, draft.where(are_of_type(draft, "track"))
    types = tracks.source.take("event_text", "event")
    event["event_type"] = event["event_type"].otherwise(types)
    properties = event["event_properties"] = _own_values(tracks, "properties")
    totals = properties.child("total").where(types.is_among("Order Completed"))
    event["revenue"] = properties.child("revenue").otherwise(totals)
    booked = properties.where(event["revenue"].is_present())
    if booked.is_present().any():
        event["currency"] = booked.child("currency")
        event["productId"] = either(booked.child("productId"), booked.child("product_id"))
        event["revenueType"] = either(booked.child("revenueType"), booked.child("revenue_type"))


def _orders(draft: Draft) -> None:
    event = draft.event
    if (books := event["event_type"].is_among("Order Completed")).any():
        properties = event["event_properties"].where(books & event["revenue"].is_present())
        entries = properties.entries()
        ids = entries.only(entries.keys.is_among("order_id", "orderId")).first_values(len(event))
        orders.note_orders(draft, ids, event["revenue"])


def _pages_and_screens(draft: Draft) -> None:
    event, is_view = draft.event, are_of_type(draft, "page", "screen")
    views = draft.where(is_view)
    names = views.source.take("name").otherwise(event.page_name)
    own = _own_values(views, "properties")
    parts = [event["event_properties"].entries(), named({"name": names}), own.entries()]
    event["event_properties"] = objects(joined(parts), len(event))
    labels = views.source.each(_label, names, event["event_properties"].child("name"))
    types = views.source.each(partial(_view_type, draft), message_types(draft), labels)
    event["event_type"] = event["event_type"].otherwise(types)
    event.page_name = either(labels, types).where(are_of_type(draft, "page"))


def _label(name: Any, among_properties: Any) -> str:
    return str(name or among_properties or "")


def _view_type(draft: Draft, kind: str, label: str) -> str:
    pattern = draft.options[f"{kind}_name"]
    return pattern.replace("{name}", label) if label else f"Loaded a {kind.title()}"


def _campaigns_and_groups(draft: Draft) -> None:
    event, is_action = draft.event, are_of_type(draft, "track", "page", "screen")
    is_known = is_action | are_of_type(draft, "identify", "group")
    draft.source.where(~is_known).each(_unknown_type, message_types(draft))
    campaign = named(columns_of(draft.source.where(is_action), connectors.CAMPAIGN))
    properties = objects(joined([campaign, event["event_properties"].entries()]), len(event))
    event["event_properties"] = properties.where(is_action)
    ids = draft.source.where(is_action).take("context.groupId")
    event["groups"] = event["groups"].otherwise(_groups(draft.where(ids.is_present()), ids))


def _unknown_type(kind: str) -> None:
    raise Refused("invalid_field", f"type is {show(kind)}, which is not a Segment message type.")


def _groups(draft: Draft, ids: Column) -> Column:
    return draft.source.each(lambda one: {draft.options["group_type"]: one}, ids)


def _own_values(draft: Draft, holder: str) -> Column:
    """A message has them in one object; a table has a column for each."""
    source = draft.source
    if is_message(source) or source.has(holder):
        return source.take_objects(holder)
    return source.chosen(objects(draft.take_where(_is_own), len(source)))


def _is_own(name: str) -> bool:
    return name == "version" or not _BOOKKEEPING.fullmatch(name)


def _ask_about_rudderstack(draft: Draft) -> None:
    if draft.options["page_name"] != PRESET.options["page_name"]:
        return
    mapping, meaning = draft.settings.mapping, "To use RudderStack's names"
    answer = (
        Answer(f"{meaning}, put this in place of `--mapping segment`", "--mapping rudderstack")
        if mapping.kind == "preset"
        else Answer(
            f"{meaning}, put this in place of the `extends` of {mapping.name}",
            "extends: rudderstack",
        )
    )
    doubt = Doubt("rudderstack_messages", answers=(answer,))
    draft.event.doubt(tables.are_rudderstacks(draft.source), doubt)


STEPS: tuple[Step, ...] = (
    _without_aliases,
    connectors.without_opted_out,
    _twice_for_groups,
    connectors.context_fields,
    connectors.carried_traits,
    _FIELDS,
    _advertising_ids,
    _identifies_and_groups,
    _tracks,
    tables.note_bare_rows,
    _orders,
    connectors.screen_names,
    _pages_and_screens,
    _campaigns_and_groups,
    tables.own_columns,
    connectors.device_and_place,
    connectors.only_currency_codes,
    connectors.attribution,
)
PRESET = Preset(
    (*STEPS, _ask_about_rudderstack),
    signatures=(("messageId", "type"), ("id", "anonymous_id", "received_at", "timestamp")),
    needs={"time": _TIME, "user_id": ("userId", "anonymousId", "context.device.id")},
    looks_for=_SOUGHT.fullmatch,
    options={
        "page_name": "Viewed {name}",
        "screen_name": "Viewed {name}",
        "group_type": "[Segment] Group",
        "type": "",
        "campaign_property": "utm_campaign",
        orders.OPTION: "skip",
    },
    passes_over=tables.holds_profiles,
)
