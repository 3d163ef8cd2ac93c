"""Segment's and RudderStack's messages and tables, mapped as their own connectors would."""

import re
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ampfill.transforms.core import fields
from ampfill.transforms.core.arrays import mask_at
from ampfill.transforms.core.columns.builders import (
    has_entries,
    named_entries,
    objects,
    objects_or_nulls,
)
from ampfill.transforms.core.columns.column import Column, choose, concat_entries, constant
from ampfill.transforms.core.columns.kinds import BOOL, NULL, WORDS
from ampfill.transforms.core.doubts import Answer, Doubt
from ampfill.transforms.core.errors import Refused
from ampfill.transforms.core.names import show
from ampfill.transforms.events.mapping.loaders import is_loaders_own
from ampfill.transforms.events.mapping.presets import orders
from ampfill.transforms.events.mapping.presets.preset import (
    Draft,
    FieldRules,
    OtherTable,
    Preset,
    Step,
    columns_of,
    either,
    utc_time,
)
from ampfill.transforms.events.mapping.presets.segment_rows import (
    CHANNELS,
    TYPES,
    are_messages,
    are_of_type,
    are_rudderstacks,
    ask_for_type,
    holds_profiles,
    message_types,
    note_bare_rows,
    own_columns,
)
from ampfill.transforms.events.mapping.source import Source

_SESSIONS = (
    "integrations.Actions Amplitude.session_id",
    "integrations.Amplitude.session_id",
    "context.sessionId",
)
_CAMPAIGN: FieldRules = {
    f"utm_{'campaign' if name == 'name' else name}": (f"context.campaign.{name}",)
    for name in ("name", "source", "medium", "term", "content")
}
_ATTRIBUTION: FieldRules = {**_CAMPAIGN, "referrer": ("context.page.referrer",)}
_LANDING: FieldRules = {
    name: (f"context.page.{name}",) for name in ("initial_referrer", "initial_referring_domain")
}
_APPLE = ("ios", "ipados", "tvos", "watchos")


def _without_opted_out(draft: Draft) -> None:
    source = draft.source
    chosen = [source.take(f"integrations.{name}") for name in ("Amplitude", "Actions Amplitude")]
    for one in chosen:
        source.leave_out(one.is_among("false", "False") | one.where(one.are(BOOL)).test(_is_off))
    unnamed = source.where(chosen[0].are(NULL) & chosen[1].are(NULL))
    unnamed = unnamed.where(unnamed.take(*_SESSIONS[:2]).are(NULL))
    unnamed.leave_out(unnamed.take("integrations.All").test(_is_off))


def _is_off(value: object) -> bool:
    return value in (False, "false", "False")


def _context_fields(draft: Draft) -> None:
    source, event = draft.source, draft.event
    sessions, event["ip"] = source.take(*_SESSIONS), source.take("context.ip", "request_ip")
    own = source.where(sessions.are(NULL) & source.has("type")).take("session_id")
    event["session_id"] = sessions.otherwise(own.where(own.test(bool)))
    devices, systems = source.take("context.device.type"), source.take("context.os.name")
    is_browser = source.take("context.library.name").is_among("analytics.js")
    is_browser |= source.where(~is_browser).take("channel", stays_unread=True).is_among("web")
    is_mobile = devices.test(lambda kind: str(kind).lower() in ("ios", "android"))
    event["platform"] = constant("Web", len(event)).where(is_browser & ~is_mobile)
    is_apple = devices.test(_is_apple) | systems.test(_is_apple)
    apple = source.where(is_apple & event["platform"].are(NULL))
    event["idfv"] = apple.take("context.device.id")
    event["idfa"] = apple.take("context.device.advertisingId")


def _is_apple(name: object) -> bool:
    return str(name).lower() in _APPLE


def _carried_traits(draft: Draft) -> None:
    """The traits that a track, page or screen carries."""
    carrying = draft.where(~are_of_type(draft, "identify", "group"))
    traits = carrying.source.take_objects("traits")
    rest = carrying.where(~has_entries(traits))
    traits = choose(has_entries(traits), traits, rest.source.take_objects("context.traits"))
    rest = carrying.where(~has_entries(traits))
    flattened = objects_or_nulls(rest.take_prefixed("context_traits_"), len(traits))
    traits = flattened.otherwise(traits)
    draft.event["user_properties"] = carrying.source.chosen(traits)


def _screen_names(draft: Draft) -> None:
    """Find a name for each screen without one, and leave it in `page_name` for the next step."""
    screens = draft.source.where(are_of_type(draft, "screen"))
    screens = screens.where(screens.take("name").are(NULL))
    names = screens.take_objects("properties").child("name")
    draft.event.page_name = either(names, screens.where(~names.test(bool)).take("event"))


def _device_and_place(draft: Draft) -> None:
    source, event = draft.source, draft.event
    event["device_brand"] = event["device_brand"].otherwise(event["device_manufacturer"])
    if draft.settings.destination.rules.keeps_profiles:  # A project may take an app for a bot.
        agents = event["user_agent"]
        event["user_agent"] = agents.where(agents.test(_is_browser))
    traits = event["user_properties"].entries()
    traits = traits.only(traits.keys.is_among("address", "address_city", "address_country"))
    if len(traits.rows):
        traits_by_row = objects(traits, len(source))
        for name in ("city", "country"):
            found = traits_by_row.child("address").child(name)
            found = found.otherwise(traits_by_row.child(f"address_{name}"))
            event[name] = event[name].otherwise(found.where(found.are(WORDS)))


def _is_browser(agent: object) -> bool:
    return str(agent).lstrip().startswith(fields.BROWSERS)


def _only_currency_codes(draft: Draft) -> None:
    codes = draft.event["currency"]
    draft.event["currency"] = codes.where(
        codes.test(lambda code: re.fullmatch("[A-Za-z]{3}", str(code).strip()))
    )


def _attribution(draft: Draft) -> None:
    if not draft.settings.destination.rules.keeps_profiles:
        return
    event, length = draft.event, len(draft.event)
    source = draft.source.where(~are_of_type(draft, "group"))
    touch, landing = (
        named_entries(columns_of(source, table)) for table in (_ATTRIBUTION, _LANDING)
    )
    if draft.options["campaign_property"] != "utm_campaign":
        renamed = {"utm_campaign": draft.options["campaign_property"]}
        touch = touch._replace(keys=touch.keys.map(lambda key: renamed.get(key, key)))
    traits = event["user_properties"].entries()
    has_operators = mask_at(traits.rows[traits.keys.test(lambda key: key[:1] == "$")], length)
    is_touched = mask_at(np.append(touch.rows, landing.rows), length) & ~has_operators
    latest = objects(concat_entries([touch, traits]), length).entries().without(NULL)
    first = concat_entries([touch._replace(keys=touch.keys.map("initial_{}".format)), landing])
    operands = {"$set": objects(latest, length), "$setOnce": objects(first, length)}
    touched = objects(
        named_entries({key: one.where(is_touched) for key, one in operands.items()}), length
    )
    event["user_properties"] = choose(is_touched, touched, event["user_properties"])


_TIME = ("timestamp", "originalTimestamp")
_PLATFORMS = {"ios": "iOS", "android": "Android"}
_BOOKKEEPING = re.compile(
    r"context.*|(received|sent|loaded)_?at|uuid(_ts)?|integrations|channel|version|writekey"
    r"|projectid|rudderid|request_ip|replay"
)


def _platform(source: Source) -> Column:
    return source.take("context.device.type").map(lambda kind: _PLATFORMS.get(str(kind), kind))


_FIELDS: FieldRules = {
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
    """Make two events of each group call.

    $groupidentify sets the group's properties; only $identify puts the user in the group.
    """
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
    """Fill in the events of track calls.

    `price` is left alone: on a viewed product, Amplitude would count it as money earned.
    """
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
    parts = [event["event_properties"].entries(), named_entries({"name": names}), own.entries()]
    event["event_properties"] = objects(concat_entries(parts), len(event))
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
    campaign = named_entries(columns_of(draft.source.where(is_action), _CAMPAIGN))
    properties = objects(
        concat_entries([campaign, event["event_properties"].entries()]), len(event)
    )
    event["event_properties"] = properties.where(is_action)
    ids = draft.source.where(is_action).take("context.groupId")
    event["groups"] = event["groups"].otherwise(_groups(draft.where(ids.is_present()), ids))


def _unknown_type(kind: str) -> None:
    raise Refused("invalid_field", f"type is {show(kind)}, which is not a Segment message type.")


def _groups(draft: Draft, ids: Column) -> Column:
    return draft.source.each(lambda one: {draft.options["group_type"]: one}, ids)


def _own_values(draft: Draft, holder: str) -> Column:
    """Gather a call's own properties: a message's one object, or a table's columns."""
    source = draft.source
    if (is_whole := are_messages(source)).all() or (
        is_whole := is_whole | source.has(holder)
    ).all():
        return source.take_objects(holder)
    flat = source.chosen(objects(draft.where(~is_whole).take_where(_is_own), len(source)))
    return choose(is_whole, source.where(is_whole).take_objects(holder), flat)


def _is_own(name: str) -> bool:
    return name == "version" or not (_BOOKKEEPING.fullmatch(name) or is_loaders_own(name))


def _ask_about_rudderstack(draft: Draft) -> None:
    if draft.options["page_name"] != SEGMENT.options["page_name"]:
        return
    mapping, meaning = draft.settings.mapping, "To use RudderStack's names"
    answer = (
        Answer(f"{meaning}, put this in place of `--mapping segment`", "--mapping rudderstack")
        if mapping.kind == "preset"
        else mapping.answer(meaning, "extends", "rudderstack", replaces=True)
    )
    doubt = Doubt("rudderstack_messages", answers=(answer,))
    draft.event.doubt(are_rudderstacks(draft.source), doubt)


STEPS: tuple[Step, ...] = (
    _without_aliases,
    _without_opted_out,
    _twice_for_groups,
    _context_fields,
    _carried_traits,
    _FIELDS,
    _advertising_ids,
    _identifies_and_groups,
    _tracks,
    note_bare_rows,
    ask_for_type,
    _orders,
    _screen_names,
    _pages_and_screens,
    _campaigns_and_groups,
    own_columns,
    _device_and_place,
    _only_currency_codes,
    _attribution,
)
SEGMENT = Preset(
    (*STEPS, _ask_about_rudderstack),
    signatures=(("messageId", "type"), ("id", "anonymous_id", "received_at", "timestamp")),
    needs={"time": _TIME, "user_id": ("userId", "anonymousId", "context.device.id")},
    options={
        "page_name": "Viewed {name}",
        "screen_name": "Viewed {name}",
        "group_type": "[Segment] Group",
        "type": "",
        "campaign_property": "utm_campaign",
        orders.OPTION: "skip",
    },
    choices={"type": ("", *TYPES)},
    other_tables=(
        OtherTable("RudderStack's discarded values", ("column_name", "row_id", "table_name")),
        OtherTable("RudderStack's merge rules", ("merge_property_1_type",)),
        OtherTable("RudderStack's merged ids", ("merge_property_type", "rudder_id")),
    ),
    holds_profiles=holds_profiles,
)


def _rudderstack_views(draft: Draft) -> None:
    """Name pages and screens. One with no name goes by its category, or else is `Viewed  Page`."""
    event, is_view = draft.event, are_of_type(draft, "page", "screen")
    properties, views = event["event_properties"], draft.source.where(is_view)
    names = either(views.take("name"), properties.child("category"))
    names = either(views.where(are_of_type(draft, "screen")).take("name", "event"), names)
    types = views.each(partial(_rudderstack_view_type, draft), message_types(draft), names)
    event["event_type"] = choose(is_view, types, event["event_type"])


def _rudderstack_view_type(draft: Draft, kind: str, name: object) -> str:
    return draft.options[f"{kind}_name"].replace("{name}", str(name or ""))


def _own_channel(draft: Draft) -> None:
    draft.source.where(draft.source.take("channel", stays_unread=True).is_among(*CHANNELS)).take(
        "channel"
    )


RUDDERSTACK = replace(
    SEGMENT,
    steps=({"device_id": ("anonymousId",)}, _own_channel, *STEPS, _rudderstack_views),
    signatures=(("messageId", "type", "rudderId"), ("id", "received_at", "context_request_ip")),
    options={
        **SEGMENT.options,
        "page_name": "Viewed {name} Page",
        "screen_name": "Viewed {name} Screen",
        "campaign_property": "utm_name",
    },
)
