"""What Amplitude would accept of valid events, and then ignore or count wrongly."""

from collections.abc import Callable

import numpy as np

from transforms.core import fields, jsontext
from transforms.core.arrays import Flags, flags_at, places_in
from transforms.core.columns.canonical import DOUBTFUL
from transforms.core.columns.column import Column
from transforms.core.columns.scope import Scope
from transforms.core.doubts import Doubt
from transforms.core.event_table import EventTable
from transforms.core.names import fold
from transforms.events.mending import count_for, have_profile_fields
from transforms.events.validation.properties import Properties


def look_for_traps(table: EventTable, blocks: dict[str, Properties], scope: Scope) -> None:
    """Gives the table its doubts, and the scope's tally its notes."""
    syncs = ~table[fields.SKIP_SYNC].test(bool)
    entries = table["user_properties"].entries()
    appending = entries.rows[entries.keys.is_among("$append", "$prepend")]
    scope.warn.tally.appending += len(np.unique(appending))
    _look_for_long_texts(table, blocks)
    _look_for_lone_fields(table, scope, syncs)
    if not table.has_own_time:
        return
    types = table["event_type"]
    is_ignored = table["group_properties"].is_present() & ~types.is_among(fields.GROUP_IDENTIFY)
    table.doubt(is_ignored, Doubt("ignored_group_properties"))
    for block in ("event_properties", "user_properties"):
        keys = table[block].entries().keys
        names = keys.take(places_in(keys.test(lambda key: fold(key) == "insertid")))
        examples = names.map(f"{block}.{{}}".format)
        count_for(scope, "insert_id_as_property", examples, np.ones(len(names), bool))
    if (is_identify := types.is_among(fields.IDENTIFY)).any():
        links = table["user_id"].is_present() & table["device_id"].is_present()
        sets = table["user_properties"].is_present() | table["groups"].is_present()
        is_empty = is_identify & syncs & ~(links | sets | have_profile_fields(table))
        count_for(scope, "empty_identify", table["user_id"].otherwise(table["device_id"]), is_empty)


def _look_for_lone_fields(table: EventTable, scope: Scope, syncs: Flags) -> None:
    """Amplitude clears those of a user's device or location fields that an update leaves out.

    After an event in another country, the old city would be wrong. But a table of users says
    nothing of the fields that it lacks.
    """
    for names in (fields.DEVICE_FIELDS, fields.LOCATION_FIELDS):
        given = {name: table[name].is_present() for name in names if name in table.columns}
        is_alone = syncs & (sum(given.values()) == 1)
        if names is fields.DEVICE_FIELDS:  # It fills the others.
            is_alone &= ~table["user_agent"].is_present()
        for name, is_present in given.items() if is_alone.any() else ():
            if table.has_own_time:
                scope.warn.count("lone_field", name, int(np.sum(is_alone & is_present)))
            elif len(table.mapped_fields.intersection(names)) == 1:
                table.doubt(is_alone, Doubt("clears_fields", name))


def _look_for_long_texts(table: EventTable, blocks: dict[str, Properties]) -> None:
    for name in table.columns.keys() & {*fields.TEXT_FIELDS, *fields.ALL_IDS}:
        table.doubt(_are_cut(table[name], _has_long_text), Doubt("long_string", name))
    for block, ((rows, _, values), names, codes) in blocks.items():
        is_cut = _are_cut(values, _is_long if block == "user_properties" else _has_long_text)
        for code in np.unique(codes[is_cut]).tolist():
            applies = flags_at(rows[is_cut & (codes == code)], len(table))
            table.doubt(applies, Doubt("long_string", names[code]))


def _are_cut(values: Column, is_cut: Callable[[object], bool]) -> Flags:
    may_be = values.has_flaw(DOUBTFUL)
    return values.where(may_be).test(is_cut) if may_be.any() else may_be


def _has_long_text(value: object) -> bool:
    if isinstance(value, dict | list):
        return any(map(_has_long_text, value.values() if isinstance(value, dict) else value))
    return isinstance(value, str) and len(value) > fields.SHORT_TEXT_CHARACTERS


def _is_long(value: object) -> bool:
    """A user property's array is cut as a whole."""
    return _has_long_text(jsontext.dumps(value).decode() if isinstance(value, list) else value)
