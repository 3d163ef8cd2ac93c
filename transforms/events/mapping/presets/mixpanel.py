"""Mixpanel's raw export, and its flat warehouse tables."""

import re
from functools import partial
from typing import Any

from ampfill.transforms.core import fields, jsontext
from ampfill.transforms.core.arrays import indexes_of
from ampfill.transforms.core.columns.builders import in_turn, lists, objects
from ampfill.transforms.core.columns.canonical import UNENCODABLE
from ampfill.transforms.core.columns.column import Column, choose, concat_entries, nulls
from ampfill.transforms.core.columns.kinds import EMPTY, INT, NULL, TEXT
from ampfill.transforms.core.scalars import timestamp_text
from ampfill.transforms.events.insert_ids import derive_all
from ampfill.transforms.events.mapping.presets import orders
from ampfill.transforms.events.mapping.presets.preset import Draft, FieldRule, Preset, either
from ampfill.transforms.events.mapping.source import Source, names_sought_for
from ampfill.transforms.events.values.ids import are_plain_ids, id_text
from ampfill.transforms.events.values.times import UTC_TIMES, read_times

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
_TAKEN = (
    *("time", "distinct_id", "$device_id", "$user_id", "$insert_id"),
    *(name for names in _FIELDS.values() for name in names),
)
_OF_IDENTIFY = ("$anon_id", "$anon_distinct_id", "$identified_id")
_BOOKKEEPING = ("_", "event_id", "mp_processing_time_ms", "$mp_api_", "mp_api_", "$import")
_VENDORS = re.compile(r"mpprocessingtimems|mpapi.*|import|properties")
_ANONYMOUS = "$device:"
_BEFORE_MERGE = "$distinct_id_before_identity"
_MADE_BY_AN_SDK = re.compile(r"(\$device:).*|[\da-fA-F]{6,}(-[\da-fA-F]+){3,}")


def _nested_properties(source: Source) -> Column:
    return source.take_objects("properties")


def _take(source: Source, *names: str) -> Column:
    """Take a value from a flat table's column, or else from among the properties."""
    properties, found = source.once(_nested_properties), source.take(*names)
    for name in names:
        found = found.otherwise(properties.child(name).without(EMPTY))
    return found


def _property(names: tuple[str, ...]) -> FieldRule:
    return lambda source: _take(source, *names)


def _without_aliases(draft: Draft) -> None:
    """Leave out alias events. Amplitude cannot join two user ids, and would count them."""
    draft.source.leave_out(draft.event["event_type"].is_among("$create_alias", "$merge"))


def _millis(source: Source) -> Column:
    return read_times(source, UTC_TIMES, _take(source, "time"), INT)


def _distinct_ids(source: Source) -> Column:
    given = _take(source, "distinct_id")
    return source.mend(~given.test_json(partial(are_plain_ids, shortest=1)), _distinct_id, given)


def _distinct_id(given: Any) -> str:
    return "" if given is None else id_text("distinct_id", given) or ""


def _time(draft: Draft) -> None:
    """Older projects export their own zone's clock as if it were UTC.

    Written without a zone, the time is read in --timezone.
    """
    source, given = draft.source, _take(draft.source, "time")
    is_epoch = given.test(lambda t: not isinstance(t, str) or t.replace(".", "").isdecimal())
    clocks = source.each(lambda millis: timestamp_text(millis, 1000, False), source.once(_millis))
    draft.event["time"] = choose(is_epoch, clocks, given)


def _ids(draft: Draft) -> None:
    """Find the device and the user. After a merge, `distinct_id` may be another device's id."""
    source, ids = draft.source, draft.source.once(_distinct_ids)
    devices, users = _take(source, "$device_id"), _take(source, "$user_id")
    before = source.value(_BEFORE_MERGE).otherwise(
        source.once(_nested_properties).child(_BEFORE_MERGE)
    )
    ids = source.mend(~before.are(EMPTY), _id_as_sent, before, devices, ids)
    draft.event["device_id"] = source.each(_device, ids, devices)
    draft.event["user_id"] = source.each(_user, ids, devices, users)


def _device(distinct: str, device: Any) -> Any:
    is_anonymous = distinct.startswith(_ANONYMOUS)
    return (device or distinct.removeprefix(_ANONYMOUS)) if is_anonymous else device


def _user(distinct: str, device: Any, user: Any) -> Any:
    return user if distinct.startswith(_ANONYMOUS) or distinct == device else user or distinct


def _id_as_sent(given: Any, device: Any, merged: str) -> str:
    """Choose the id from before a merge.

    An anonymous one is passed over if no device links it to its user.
    """
    sent_as = _distinct_id(given)
    made = _MADE_BY_AN_SDK.fullmatch(sent_as)
    return merged if made and not made[1] and device is None else sent_as


def _properties(draft: Draft) -> None:
    given = draft.source.once(_nested_properties).entries()
    is_own = given.keys.test(lambda key: not (key in _TAKEN or key.startswith(_BOOKKEEPING[2:])))
    draft.event["event_properties"] = objects(given.only(is_own), len(draft.event))


def _linked_ids(draft: Draft) -> None:
    """Take an `$identify`'s ids from the two that it says it joins."""
    event = draft.event
    if not (is_identify := event["event_type"].is_among(fields.IDENTIFY)).any():
        return
    source = draft.source.where(is_identify)
    given = _take(source, *_OF_IDENTIFY[:2])
    anonymous = source.each(lambda one: str(one or "").removeprefix(_ANONYMOUS), given)
    event["device_id"] = either(anonymous, event["device_id"])
    event["user_id"] = either(source.chosen(_take(source, _OF_IDENTIFY[2])), event["user_id"])
    own = event["event_properties"].entries()
    is_moved = is_identify[own.rows] & own.keys.is_among(*_OF_IDENTIFY)
    event["event_properties"] = objects(own.only(~is_moved), len(event))


def _insert_id(draft: Draft) -> None:
    """Derive the insert_id from the four values by which Mixpanel tells events apart.

    Mixpanel reuses $insert_id, so that alone would not do.
    """
    source, reused = draft.source, _take(draft.source, "$insert_id")
    at = indexes_of(reused.is_present() & source.active())
    parts = [draft.event["event_type"], source.once(_millis), source.once(_distinct_ids)]
    parts.append(source.mend(~reused.are(TEXT | NULL), str, reused))
    identities = lists(in_turn([part.take(at) for part in parts]), len(at))
    source.over(at).mend(identities.has_flaw(UNENCODABLE), jsontext.canonical, identities)
    ids = derive_all(identities.json(), nulls(len(at)))
    draft.event["insert_id"] = ids.placed(at, len(reused))


def _other_columns(draft: Draft) -> None:
    event = draft.event
    cells = draft.take_where(lambda name: not name.startswith(_BOOKKEEPING))
    own = objects(concat_entries([cells, event["event_properties"].entries()]), len(event))
    event["event_properties"] = own
    for name in ("$amount", "$revenue", "revenue"):
        event["revenue"] = event["revenue"].otherwise(own.child(name))


def _own_columns(draft: Draft) -> None:
    of_fivetran = ["eventid"] * draft.source.has("_fivetran_id", "_fivetran_synced")
    draft.add_unread(lambda name: name in of_fivetran or _VENDORS.fullmatch(name), lower=True)


PRESET = Preset(
    (
        {name: _property(names) for name, names in _FIELDS.items()},
        {"event_type": ("event", "event_name", "name")},
        *(_without_aliases, _time, _ids, _properties, _linked_ids, _insert_id),
        *(_other_columns, orders.of_purchases, _own_columns),
    ),
    signatures=(("event", "properties.distinct_id"), ("distinct_id", "time")),
    needs={"time": ("time", "properties"), "user_id": ("distinct_id", "properties")},
    looks_for=names_sought_for(
        (
            *_TAKEN,
            *_OF_IDENTIFY,
            _BEFORE_MERGE,
            "properties",
            "event",
            "event_name",
            "name",
            "_fivetran_id",
            "_fivetran_synced",
        )
    ).__contains__,
    options={orders.OPTION: "skip"},
)
