"""Amplitude's own Export API files, and its warehouse tables."""

import re

from transforms.core import fields
from transforms.core.arrays import Flags
from transforms.core.columns.built import objects
from transforms.core.columns.column import Column, constant
from transforms.events.mapping.presets import orders
from transforms.events.mapping.presets.preset import Draft, Preset, Table, utc_time

_SAME_NAME = (
    *("event_type", "user_id", "device_id", "session_id", "event_properties", "user_properties"),
    *("groups", "plan", "platform", "os_name", "os_version", "device_brand", "device_model"),
    *("device_manufacturer", "country", "region", "city", "dma", "language", "location_lat"),
    *("location_lng", "idfa", "idfv", "adid", "library", "partner_id"),
)
_FIELDS: Table = {
    **{name: (name,) for name in _SAME_NAME},
    "insert_id": ("$insert_id", "uuid"),
    "event_id": ("event_id",),
    "ip": ("ip_address",),
    "carrier": ("device_carrier",),
    "app_version": ("version_name",),
    "time": utc_time("event_time"),
    # Each event has a snapshot of the profile as it was then, which must not replace today's.
    fields.SKIP_SYNC: lambda source: constant(True, len(source)),
}
_REVENUE = ("revenue", "price", "quantity", "productId", "revenueType", "currency")
_VENDORS = re.compile(
    r"amplitude.*|(client|server|processed|usercreation|event)\w*time|(insert|user|device|event)?id"
    r"|uuid|app|data(type)?|schema|device(carrier|family|type)|eventtype(id)?|groupproperties"
    r"|globaluserproperties|insertkey|isattributionevent|paying|projectname|samplerate|sourceid"
    r"|startversion"
)


def _of_some_rows(draft: Draft) -> None:
    source, event = draft.source, draft.event
    if source.has("_fivetran_synced"):
        numbers = event["event_id"]
        event["event_id"] = numbers.otherwise(source.where(~numbers.is_given()).take("id"))
    is_group = event["event_type"].is_among(fields.GROUP_IDENTIFY)
    event["group_properties"] = source.where(is_group).take("group_properties")


def _revenue(draft: Draft) -> None:
    """An export keeps an event's revenue fields among its properties."""
    properties = draft.event["event_properties"] = draft.source.take_objects("event_properties")
    if (books := _books(properties)).any():
        for name in _REVENUE:
            draft.event[name] = properties.child(f"${name}").where(books)


def revenue_only_once(draft: Draft) -> None:
    """Amplitude books `$revenue` among the properties too, and writes it there itself."""
    properties = draft.event["event_properties"]
    if (books := _books(properties)).any():
        entries = properties.entries()
        is_moved = books[entries.rows] & entries.keys.is_among(*(f"${one}" for one in _REVENUE))
        draft.event["event_properties"] = objects(entries.only(~is_moved), len(books))


def own_columns(draft: Draft) -> None:
    draft.add_unread(_VENDORS.fullmatch)


def _books(properties: Column) -> Flags:
    return properties.child("$revenue").is_given() | properties.child("$price").is_given()


PRESET = Preset(
    (_FIELDS, _of_some_rows, _revenue, revenue_only_once, orders.of_purchases, own_columns),
    signatures=(
        ("amplitude_id", "event_type", "event_time"),
        ("uuid", "event_type", "event_time", "server_upload_time"),
    ),
    needs={"time": ("event_time",), "user_id": ("user_id", "device_id")},
    options={orders.OPTION: "skip"},
    respells=False,
)
