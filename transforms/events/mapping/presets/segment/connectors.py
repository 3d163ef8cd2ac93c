"""The steps that give what Segment's and RudderStack's own connectors give."""

import re

import numpy as np

from transforms.core import fields
from transforms.core.arrays import flags_at
from transforms.core.columns.built import has_entries, named, objects, objects_or_nulls
from transforms.core.columns.column import choose, constant, joined
from transforms.core.columns.kinds import BOOL, NULL, WORDS
from transforms.events.mapping.presets.preset import Draft, Table, columns_of, either
from transforms.events.mapping.presets.segment.messages import are_of_type

_SESSIONS = (
    "integrations.Actions Amplitude.session_id",
    "integrations.Amplitude.session_id",
    "context.sessionId",
)
CAMPAIGN: Table = {
    f"utm_{'campaign' if name == 'name' else name}": (f"context.campaign.{name}",)
    for name in ("name", "source", "medium", "term", "content")
}
_ATTRIBUTION: Table = {**CAMPAIGN, "referrer": ("context.page.referrer",)}
_LANDING: Table = {
    name: (f"context.page.{name}",) for name in ("initial_referrer", "initial_referring_domain")
}
_APPLE = ("ios", "ipados", "tvos", "watchos")


def without_opted_out(draft: Draft) -> None:
    source = draft.source
    chosen = [source.take(f"integrations.{name}") for name in ("Amplitude", "Actions Amplitude")]
    for one in chosen:
        source.leave_out(one.is_among("false", "False") | one.where(one.are(BOOL)).test(_is_off))
    unnamed = source.where(chosen[0].are(NULL) & chosen[1].are(NULL))
    unnamed = unnamed.where(unnamed.take(*_SESSIONS[:2]).are(NULL))
    unnamed.leave_out(unnamed.take("integrations.All").test(_is_off))


def _is_off(value: object) -> bool:
    return value in (False, "false", "False")


def context_fields(draft: Draft) -> None:
    source, event = draft.source, draft.event
    sessions, event["ip"] = source.take(*_SESSIONS), source.take("context.ip", "request_ip")
    if source.has("type"):
        own = source.where(sessions.are(NULL)).take("session_id")
        sessions = sessions.otherwise(own.where(own.test(bool)))
    event["session_id"] = sessions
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


def carried_traits(draft: Draft) -> None:
    """The traits that a track, page or screen carries."""
    carrying = draft.where(~are_of_type(draft, "identify", "group"))
    traits = carrying.source.take_objects("traits")
    rest = carrying.where(~has_entries(traits))
    traits = choose(has_entries(traits), traits, rest.source.take_objects("context.traits"))
    rest = carrying.where(~has_entries(traits))
    flattened = objects_or_nulls(rest.take_prefixed("context_traits_"), len(traits))
    traits = flattened.otherwise(traits)
    draft.event["user_properties"] = carrying.source.chosen(traits)


def screen_names(draft: Draft) -> None:
    """For a screen that has no `name`. The step after this one takes it from `page_name`."""
    screens = draft.source.where(are_of_type(draft, "screen"))
    screens = screens.where(screens.take("name").are(NULL))
    names = screens.take_objects("properties").child("name")
    draft.event.page_name = either(names, screens.where(~names.test(bool)).take("event"))


def device_and_place(draft: Draft) -> None:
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


def only_currency_codes(draft: Draft) -> None:
    codes = draft.event["currency"]
    draft.event["currency"] = codes.where(
        codes.test(lambda code: re.fullmatch("[A-Za-z]{3}", str(code).strip()))
    )


def attribution(draft: Draft) -> None:
    if not draft.settings.destination.rules.keeps_profiles:
        return
    event, length = draft.event, len(draft.event)
    source = draft.source.where(~are_of_type(draft, "group"))
    touch, landing = (named(columns_of(source, table)) for table in (_ATTRIBUTION, _LANDING))
    if draft.options["campaign_property"] != "utm_campaign":
        renamed = {"utm_campaign": draft.options["campaign_property"]}
        touch = touch._replace(keys=touch.keys.map(lambda key: renamed.get(key, key)))
    traits = event["user_properties"].entries()
    has_operators = flags_at(traits.rows[traits.keys.test(lambda key: key[:1] == "$")], length)
    is_touched = flags_at(np.append(touch.rows, landing.rows), length) & ~has_operators
    latest = objects(joined([touch, traits]), length).entries().without(NULL)
    first = joined([touch._replace(keys=touch.keys.map("initial_{}".format)), landing])
    operands = {"$set": objects(latest, length), "$setOnce": objects(first, length)}
    touched = objects(named({key: one.where(is_touched) for key, one in operands.items()}), length)
    event["user_properties"] = choose(is_touched, touched, event["user_properties"])
