"""What Amplitude would accept of valid events, and then ignore or count wrongly."""

import numpy as np

from transforms.core import fields, jsontext
from transforms.core.arrays import Flags, places_in
from transforms.core.columns.canonical import DOUBTFUL
from transforms.core.columns.kinds import LIST
from transforms.core.columns.scope import Scope
from transforms.core.doubts import Doubt
from transforms.core.event_table import EventTable
from transforms.core.names import fold
from transforms.events.mending import count_for, have_profile_fields
from transforms.events.validation.properties import with_operands


def look_for_traps(table: EventTable, scope: Scope) -> None:
    """Gives the table its doubts, and the scope's tally its notes."""
    syncs = ~table[fields.SKIP_SYNC].test(bool)
    _look_at_user_properties(table, scope)
    _look_for_lone_fields(table, scope, syncs)
    if not table.has_own_time:
        return
    types = table["event_type"]
    is_ignored = table["group_properties"].is_given() & ~types.is_among(fields.GROUP_IDENTIFY)
    table.doubt(is_ignored, Doubt("ignored_group_properties"))
    for block in ("event_properties", "user_properties"):
        keys = table[block].entries().keys
        names = keys.take(places_in(keys.test(lambda key: fold(key) == "insertid")))
        examples = names.map(f"{block}.{{}}".format)
        count_for(scope, "insert_id_as_property", examples, np.ones(len(names), bool))
    if (is_identify := types.is_among(fields.IDENTIFY)).any():
        links = table["user_id"].is_given() & table["device_id"].is_given()
        sets = table["user_properties"].is_given() | table["groups"].is_given()
        is_empty = is_identify & syncs & ~(links | sets | have_profile_fields(table))
        count_for(scope, "empty_identify", table["user_id"].otherwise(table["device_id"]), is_empty)


def _look_for_lone_fields(table: EventTable, scope: Scope, syncs: Flags) -> None:
    """Amplitude clears those of a user's device or location fields that an update leaves out.

    After an event in another country, the old city would be wrong. But a table of users says
    nothing of the fields that it lacks.
    """
    for names in (fields.DEVICE_FIELDS, fields.LOCATION_FIELDS):
        given = {name: table[name].is_given() for name in names if name in table.columns}
        is_alone = syncs & (sum(given.values()) == 1)
        if names is fields.DEVICE_FIELDS:  # It fills the others.
            is_alone &= ~table["user_agent"].is_given()
        for name, is_given in given.items() if is_alone.any() else ():
            if table.has_own_time:
                scope.warn.count("lone_field", name, int(np.sum(is_alone & is_given)))
            elif len(table.mapped_fields.intersection(names)) == 1:
                table.doubt(is_alone, Doubt("clears_fields", name))


def _look_at_user_properties(table: EventTable, scope: Scope) -> None:
    entries = table["user_properties"].entries()
    appending = entries.rows[entries.keys.is_among("$append", "$prepend")]
    scope.warn.tally.appending += len(np.unique(appending))
    _, keys, values = with_operands(entries)
    is_long = values.where(values.are(LIST) & values.has_flaw(DOUBTFUL)).test(_is_long)
    count_for(scope, "long_string", keys, is_long)


def _is_long(value: object) -> bool:
    return len(jsontext.dumps(value).decode()) > fields.SHORT_TEXT_CHARACTERS
