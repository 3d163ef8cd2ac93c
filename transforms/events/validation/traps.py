"""Warnings about what Amplitude accepts, and then ignores or counts wrongly."""

import re
from functools import lru_cache

import numpy as np

from transforms.core import fields, jsontext
from transforms.core.arrays import Flags, places_in
from transforms.core.columns.canonical import DOUBTFUL
from transforms.core.columns.column import Column, Entries
from transforms.core.columns.kinds import FLOAT, INT, LIST, OBJECT
from transforms.core.event_table import EventTable
from transforms.core.events import Events
from transforms.core.names import fold, show
from transforms.core.records import DAY_MS
from transforms.core.tally import Tally
from transforms.events.settings import EventSettings
from transforms.events.validation.properties import with_operands
from transforms.events.validation.updates import UpdateCounts

_BOT = re.compile(
    r"(?<!cu)bot\b|crawl|spider|slurp|headless|phantomjs|lighthouse|preview|scrap|monitor|https?://",
    re.IGNORECASE,
)
_OF_DEVICE = (
    *("platform", "os_name", "os_version", "device_brand", "device_manufacturer", "device_model"),
    "carrier",
)
_OF_LOCATION = ("country", "region", "city", "dma")
_NO_SESSION = -1
_EARLIEST_SESSION = 631_152_000_000  # 1990
_EPOCH_SECONDS = range(10**8, 10**11)


class Traps:
    def __init__(self, settings: EventSettings) -> None:
        self._settings = settings
        self._updates = UpdateCounts()

    def look(self, table: EventTable, events: Events, tally: Tally) -> None:
        _look_at_updates(table["user_properties"].entries(), tally)
        types, skips = table["event_type"], table[fields.SKIP_SYNC].test(bool)
        _look_for_lone_fields(table, ~skips, tally)
        if not table.has_own_time:
            return
        if self._settings.mapping.kind == "automatic":
            _warn(tally, "price_by_name", types, table["price"].test(bool))
        self._look_at_sessions(table, tally)
        _warn(tally, "not_a_browser", table["user_agent"], table["user_agent"].test(_is_odd_agent))
        is_ignored = table["group_properties"].is_given() & ~types.is_among(fields.GROUP_IDENTIFY)
        _warn(tally, "ignored_group_properties", types, is_ignored)
        for block in ("event_properties", "user_properties"):
            keys = table[block].entries().keys
            is_id = keys.test(lambda key: fold(key) == "insertid")
            names = keys.take(places_in(is_id)).map(f"{block}.{{}}".format)
            _warn(tally, "insert_id_as_property", names, np.ones(len(names), bool))
        _warn(tally, "identify_skips_sync", types, skips & types.is_among(fields.IDENTIFY))
        at = places_in(table["user_properties"].is_given() & ~skips)
        users, devices = events.facts["user"][at], events.facts["device"][at]
        names = table["user_id"].otherwise(table["device_id"]).take(at)
        self._updates.add(np.where(users, users, devices), names, tally)

    def _look_at_sessions(self, table: EventTable, tally: Tally) -> None:
        given, sessions = table["session_id"], table["session_id"].integers()
        in_seconds = (_EPOCH_SECONDS.start <= sessions) & (sessions < _EPOCH_SECONDS.stop)
        _warn(tally, "session_id_in_seconds", given, in_seconds)
        latest = np.maximum(table["time"].integers(), self._settings.now) + DAY_MS
        is_usual = (sessions >= _EARLIEST_SESSION) & (sessions <= latest) | (
            sessions == _NO_SESSION
        )
        _warn(tally, "session_id_not_a_time", given, given.is_given() & ~(is_usual | in_seconds))


def _look_for_lone_fields(table: EventTable, syncs: Flags, tally: Tally) -> None:
    """Amplitude resets those of a user's device or location fields that an event leaves out."""
    for names, kind in ((_OF_DEVICE, "lone_device_field"), (_OF_LOCATION, "lone_location_field")):
        given = {name: table[name].is_given() for name in names if name in table.columns}
        is_alone = syncs & (sum(given.values()) == 1)
        if names is _OF_DEVICE:  # It fills the others.
            is_alone &= ~table["user_agent"].is_given()
        for name, is_given in given.items() if is_alone.any() else ():
            if name == "platform":
                _warn(tally, "lone_platform", table[name], is_alone & is_given)
            elif count := int(np.sum(is_alone & is_given)):
                tally.warn(kind, name, count)


def _look_at_updates(entries: Entries, tally: Tally) -> None:
    rows, keys, values = entries
    tally.appending += len(np.unique(rows[keys.is_among("$append", "$prepend")]))
    is_unknown = keys.test(lambda key: key[:1] == "$" and key not in fields.OPERATORS)
    _warn(tally, "bad_operator", keys, is_unknown & values.are(OBJECT))
    is_addition = keys.is_among("$add")
    added = with_operands(entries.only(is_addition)).without(INT | FLOAT)
    for key, value in zip(added.keys.to_list(), added.values.to_list(), strict=True):
        tally.warn("bad_operator", f"$add of {key} is {show(value)}")
    _, keys, values = with_operands(entries.only(~is_addition))
    is_long = values.where(values.are(LIST) & values.has_flaw(DOUBTFUL)).test(_is_long)
    _warn(tally, "long_array", keys, is_long)


def _is_long(value: object) -> bool:
    return len(jsontext.dumps(value).decode()) > fields.SHORT_TEXT_CHARACTERS


@lru_cache(maxsize=10_000)
def _is_odd_agent(agent: str | None) -> bool:
    if agent is None:
        return False
    return not agent.startswith(fields.BROWSERS) or bool(_BOT.search(agent))


def _warn(tally: Tally, kind: str, examples: Column, applies: Flags) -> None:
    if len(at := places_in(applies)):
        tally.warn(kind, show(*examples.take(at[:1]).to_list()), len(at))
