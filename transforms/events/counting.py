"""What is counted about valid events and their columns, for the summary and its warnings."""

from collections import Counter
from typing import Any

import numpy as np

from transforms.core import fields
from transforms.core.event_table import EventTable
from transforms.core.names import show
from transforms.core.records import DAY_MS
from transforms.core.tally import Tally
from transforms.events.mapping.binding import Binding, Shape
from transforms.events.mapping.columns import Columns
from transforms.events.settings import EventSettings
from transforms.events.validation.properties import keys_in

_SET_BY_IDENTIFY = frozenset({"user_properties", "groups", *fields.TEXT_FIELDS}) - {
    "event_type",
    "library",
}


def count_events(table: EventTable, settings: EventSettings, tally: Tally) -> None:
    times, types = np.array(table.column("time"), np.int64), table.column("event_type")
    tally.note_times(int(times.min()), int(times.max()))
    days, counts = np.unique(times // DAY_MS, return_counts=True)
    tally.days.update(dict(zip(days.tolist(), counts.tolist(), strict=True)))
    by_type = Counter(types)
    tally.note_event_types(by_type)
    tally.order_sensitive += by_type[fields.IDENTIFY]
    if not settings.destination.rules.keeps_profiles:
        return

    tally.event_properties.note(keys_in(table.column("event_properties")))
    profiles = table.column("user_properties")
    if by_type[fields.IDENTIFY]:
        _warn_of_empty_identifies(table, tally)
    if _note_user_properties(profiles, tally):
        syncs = np.fromiter(map(bool, profiles), bool) & ~np.array(
            table.column(fields.SKIP_SYNC), bool
        )
        tally.order_sensitive += int(syncs.sum())
        old = np.flatnonzero(syncs & (times < settings.now - DAY_MS)).tolist()
        for kind, count in Counter(map(types.__getitem__, old)).items():
            warning = "old_identify" if kind == fields.IDENTIFY else "old_user_properties"
            tally.warn(warning, show(kind), count)


def count_profiles(table: EventTable, tally: Tally) -> None:
    tally.note_event_types(Counter(table.column("event_type")))
    _note_user_properties(table.column("user_properties"), tally)


def _note_user_properties(profiles: list[Any], tally: Tally) -> bool:
    """Whether there are any."""
    names = keys_in(profiles)
    for operator in names & (fields.OPERATORS - {"$clearAll"}):
        names |= keys_in([profile.get(operator) for profile in profiles if profile])
    tally.user_properties.note(names - fields.OPERATORS)
    return bool(names)


def _warn_of_empty_identifies(table: EventTable, tally: Tally) -> None:
    for index, kind in enumerate(table.column("event_type")):
        event = table.row(index) if kind == fields.IDENTIFY else {}
        links_ids = all(name in event for name in fields.ID_FIELDS)
        if event and not links_ids and _SET_BY_IDENTIFY.isdisjoint(event):
            tally.warn("empty_identify", show(event.get("user_id") or event.get("device_id")))


def count_columns(shape: Shape, binding: Binding, wanted: frozenset[str], tally: Tally) -> None:
    tally.columns_seen.note(shape.columns)
    tally.columns_used.note(binding.used)
    tally.paths_wanted.note(wanted)
    if unfound := wanted - tally.paths_found:
        tally.paths_found.note(filter(Columns(shape.columns).locate, unfound))
