"""What is counted about valid events and their columns, for the summary and its warnings."""

from collections import Counter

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
    names = keys_in(profiles)
    for operator in names & (fields.OPERATORS - {"$clearAll"}):
        names |= keys_in([profile.get(operator) for profile in profiles if profile])
    tally.user_properties.note(names - fields.OPERATORS)
    if names:
        syncs = np.fromiter(map(bool, profiles), bool) & ~np.array(
            table.column(fields.SKIP_SYNC), bool
        )
        tally.order_sensitive += int(syncs.sum())
        old = np.flatnonzero(syncs & (times < settings.now - DAY_MS))
        if len(old):
            tally.warn("old_user_properties", show(types[old[0]]), len(old))


def count_columns(shape: Shape, binding: Binding, wanted: frozenset[str], tally: Tally) -> None:
    tally.columns_seen.note(shape.columns)
    tally.columns_used.note(binding.used)
    tally.paths_wanted.note(wanted)
    if unfound := wanted - tally.paths_found:
        tally.paths_found.note(filter(Columns(shape.columns).locate, unfound))
