"""What is counted about valid events, for the summary and its warnings."""

from collections import Counter

import numpy as np

from transforms.core import fields
from transforms.core.arrays import Flags, places_in
from transforms.core.columns.column import Column
from transforms.core.columns.kinds import BOOL, FLOAT, INT, LIST, OBJECT
from transforms.core.event_table import EventTable
from transforms.core.names import show
from transforms.core.records import DAY_MS
from transforms.core.tally import Tally
from transforms.events.settings import EventSettings
from transforms.events.validation.properties import with_operands

_PROPERTY_BLOCKS = ("event_properties", "user_properties", "group_properties")
_TYPE_NAMES = {
    INT: "number",
    FLOAT: "number",
    BOOL: "true or false",
    LIST: "list",
    OBJECT: "object",
}
_SET_BY_IDENTIFY = frozenset({"user_properties", "groups", *fields.TEXT_FIELDS}) - {
    "event_type",
    "library",
}


def count_types_and_properties(table: EventTable, tally: Tally) -> None:
    tally.note_event_types(table["event_type"].counted())
    for block in _PROPERTY_BLOCKS:
        entries = table[block].entries()
        given = with_operands(entries.only(~entries.keys.is_among("$unset", "$clearAll")))
        names, codes = given.keys.distinct()
        pairs, counts = np.unique(codes << 16 | given.values.kinds(), return_counts=True)
        found: Counter[tuple[str, str, str]] = Counter()
        for pair, count in zip(pairs.tolist(), counts.tolist(), strict=True):
            found[block, names[pair >> 16], _TYPE_NAMES.get(pair & 0xFFFF, "text")] += count
        tally.note_properties(found)


def count_times(table: EventTable, settings: EventSettings, tally: Tally) -> None:
    """And the events for which it matters when they arrive."""
    times, types = table["time"].integers(), table["event_type"]
    tally.note_times(int(times.min()), int(times.max()))
    days, counts = np.unique(times // DAY_MS, return_counts=True)
    tally.days.update(dict(zip(days.tolist(), counts.tolist(), strict=True)))
    is_identify = types.is_among(fields.IDENTIFY)
    tally.order_sensitive += int(is_identify.sum())
    if not settings.destination.rules.keeps_profiles:
        return
    syncs = table["user_properties"].is_given() & ~table[fields.SKIP_SYNC].test(bool)
    tally.order_sensitive += int(syncs.sum())
    for kind, count in _counted(types, syncs & (times < settings.now - DAY_MS)).items():
        warning = "old_identify" if kind == fields.IDENTIFY else "old_user_properties"
        tally.warn(warning, show(kind), count)
    is_empty = is_identify & ~(table["user_id"].is_given() & table["device_id"].is_given())
    for name in _SET_BY_IDENTIFY.intersection(table.columns) if is_empty.any() else ():
        is_empty &= ~table[name].is_given()
    for who, count in _counted(table["user_id"].otherwise(table["device_id"]), is_empty).items():
        tally.warn("empty_identify", show(who), count)


def _counted(column: Column, wanted: Flags) -> Counter[str]:
    return column.take(places_in(wanted)).counted()
