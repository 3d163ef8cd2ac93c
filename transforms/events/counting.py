"""What is counted about valid events and their columns, for the summary and its warnings."""

from collections import Counter
from collections.abc import Iterator
from itertools import compress
from typing import Any

from transforms.core import fields
from transforms.core.event_table import EventTable
from transforms.core.names import fold, show
from transforms.core.records import DAY_MS, Row
from transforms.core.tally import Tally
from transforms.events.mapping.binding import Binding, Mapping, Shape
from transforms.events.mapping.columns import Columns
from transforms.events.settings import EventSettings

_PROPERTY_BLOCKS = ("event_properties", "user_properties", "group_properties")
_TYPE_NAMES = {int: "number", float: "number", bool: "true or false", list: "list", dict: "object"}
_SET_BY_IDENTIFY = frozenset({"user_properties", "groups", *fields.TEXT_FIELDS}) - {
    "event_type",
    "library",
}


def count_events(table: EventTable, settings: EventSettings, tally: Tally) -> None:
    times, types = table.column("time"), table.column("event_type")
    first, last = min(times), max(times)
    tally.note_times(first, last)
    if first // DAY_MS == last // DAY_MS:
        tally.days[first // DAY_MS] += len(times)
    else:
        tally.days.update([time // DAY_MS for time in times])
    by_type = Counter(types)
    tally.note_event_types(by_type)
    tally.order_sensitive += by_type[fields.IDENTIFY]
    _count_properties(table, tally)
    if not settings.destination.rules.keeps_profiles:
        return
    profiles = table.column("user_properties")
    if by_type[fields.IDENTIFY]:
        _warn_of_empty_identifies(table, tally)
    if table.shape_of("user_properties"):
        skips, recent = table.column(fields.SKIP_SYNC), settings.now - DAY_MS
        if all(profiles) and not any(skips) and last < recent:
            syncing, old = len(times), by_type
        else:
            syncs = [bool(one) and not skip for one, skip in zip(profiles, skips, strict=True)]
            pairs = compress(zip(types, times, strict=True), syncs)
            syncing, old = sum(syncs), Counter([kind for kind, time in pairs if time < recent])
        tally.order_sensitive += syncing
        for kind, count in old.items():
            warning = "old_identify" if kind == fields.IDENTIFY else "old_user_properties"
            tally.warn(warning, show(kind), count)


def count_profiles(table: EventTable, tally: Tally) -> None:
    tally.note_event_types(Counter(table.column("event_type")))
    _count_properties(table, tally)


def _count_properties(table: EventTable, tally: Tally) -> None:
    for block in _PROPERTY_BLOCKS:
        shape = table.shape_of(block)
        if any(name in fields.OPERATORS for name, _ in shape):
            shape = Counter(
                (name, type(value))
                for given in filter(None, table.column(block))
                for name, value in _set_by(given)
            )
        counts: Counter[tuple[str, str, str]] = Counter()
        for (name, kind), count in shape.items():
            counts[block, name, _TYPE_NAMES.get(kind, "text")] += count
        tally.note_properties(counts)


def _set_by(properties: Row) -> Iterator[tuple[str, Any]]:
    for name, value in properties.items():
        if name in ("$unset", "$clearAll"):
            continue
        yield from (
            value.items() if name in fields.OPERATORS and type(value) is dict else [(name, value)]
        )


def _warn_of_empty_identifies(table: EventTable, tally: Tally) -> None:
    for index, kind in enumerate(table.column("event_type")):
        event = table.row(index) if kind == fields.IDENTIFY else {}
        links_ids = all(name in event for name in fields.ID_FIELDS)
        if event and not links_ids and _SET_BY_IDENTIFY.isdisjoint(event):
            tally.warn("empty_identify", show(event.get("user_id") or event.get("device_id")))


def count_columns(shape: Shape, binding: Binding, mapping: Mapping, tally: Tally) -> None:
    wanted = mapping.wanted_columns
    if mapping.excluded:
        tally.columns_excluded.note(
            name for name in shape.columns if fold(name) in mapping.excluded
        )
    tally.columns_seen.note(shape.columns)
    tally.columns_used.note(binding.used)
    tally.paths_wanted.note(wanted)
    if unfound := wanted - tally.paths_found:
        tally.paths_found.note(filter(Columns(shape.columns).locate, unfound))
