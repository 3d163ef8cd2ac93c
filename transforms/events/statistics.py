"""What the summary and the verdict learn from valid events: names, times and samples."""

from collections import Counter
from collections.abc import Collection
from typing import Any

import numpy as np

from ampfill.transforms.core import fields, jsontext
from ampfill.transforms.core.arrays import Indexes, numbered
from ampfill.transforms.core.clock import DAY_MS
from ampfill.transforms.core.columns.kinds import BOOL, FLOAT, INT, LIST, OBJECT
from ampfill.transforms.core.doubts import NAME, Doubt
from ampfill.transforms.core.emails import without_emails
from ampfill.transforms.core.event_table import EventTable
from ampfill.transforms.core.events import Events
from ampfill.transforms.core.names import NO_NAMES, NamePatterns
from ampfill.transforms.core.rows import RowSet
from ampfill.transforms.core.scalars import Row
from ampfill.transforms.core.suppressed import id_digests
from ampfill.transforms.core.tally import MAX_NAMES, SAMPLED_TYPES, Tally
from ampfill.transforms.destinations.destination import EventRules
from ampfill.transforms.events.people.sensitive import (
    HIDDEN,
    SECRETS,
    is_secret_name,
    names_a_secret,
    sensitive_kind,
)
from ampfill.transforms.events.properties import Properties

_TYPE_NAMES = {
    INT: "number",
    FLOAT: "number",
    BOOL: "true or false",
    LIST: "list",
    OBJECT: "object",
}


def count_names(
    table: EventTable, blocks: dict[str, Properties], rules: EventRules, tally: Tally
) -> dict[Doubt, Indexes]:
    """Counts event types and properties. Gives a mark for the first event that has each name.

    If that event goes on to be sent, so does the name. If it was sent before, the name is not new.
    """
    tally.note_event_types(table["event_type"].counted())
    marks = _first_uses("event_type", *table["event_type"].distinct(), np.arange(len(table)))
    for block, (given, names, codes) in blocks.items():
        pairs, counts = np.unique(codes << 16 | given.values.kinds(), return_counts=True)
        found: Counter[tuple[str, str, str]] = Counter()
        for pair, count in zip(pairs.tolist(), counts.tolist(), strict=True):
            found[block, names[pair >> 16], _TYPE_NAMES.get(pair & 0xFFFF, "text")] += count
        tally.note_properties(found)
        # An event that is over the limit by itself is in doubt by itself.
        is_over = np.bincount(given.rows, minlength=len(table)) > rules.most_indexed(block)
        table.doubt(is_over, Doubt("too_many_properties", block))
        is_usual = ~is_over[given.rows] if is_over.any() else slice(None)
        marks |= _first_uses(block, names, codes[is_usual], given.rows[is_usual])
    return marks


def _first_uses(
    field: str, names: list[str], codes: Indexes, rows: Indexes
) -> dict[Doubt, Indexes]:
    backwards, _ = numbered(codes[::-1], len(names))
    firsts = (len(codes) - 1 - backwards)[:MAX_NAMES]
    return {
        Doubt(NAME, f"{field}.{names[code]}"): row
        for code, row in zip(codes[firsts].tolist(), rows[firsts, None], strict=True)
    }


def count_times(table: EventTable, tally: Tally) -> None:
    times = table["time"].integers()
    tally.note_times(int(times.min()), int(times.max()))
    days, counts = np.unique(times // DAY_MS, return_counts=True)
    tally.days.update(dict(zip(days.tolist(), counts.tolist(), strict=True)))


_LONGEST_TEXT = 200
_LONGEST_LIST = 25
_MOST_KEYS = 80


class Sampler:
    def __init__(self, used: Collection[str], excluded: NamePatterns) -> None:
        """Make a sampler. As a report is passed around, it shows no secret or excluded column."""
        self._used = used
        self._excluded = excluded
        self._sampled: set[str] = set()

    def take(self, table: EventTable, events: Events, rows: RowSet, tally: Tally) -> None:
        types = table["event_type"]
        new = set(types.distinct()[0]) - self._sampled if len(self._sampled) < SAMPLED_TYPES else ()
        for kind in sorted(new)[:SAMPLED_TYPES]:
            self._sampled.add(kind)
            at = int(types.is_among(kind).argmax())
            [row] = rows.take(table.rows[[at]]).rows
            shown = {name: value for name, value in row.items() if name in self._used}
            tally.samples[kind] = (
                events.place(at),
                _text(shown, self._excluded),
                _event_text(events.table["body"][at].as_py()),
                _digests_of_ids(events[at : at + 1]),
            )


def _digests_of_ids(event: Events) -> list[str]:
    """Digest an event's ids, so that `suppress` can find its sample even if that hides them."""
    entries = id_digests({*event.names("key"), *event.names("user")} - {None})
    return sorted(
        f"{digest:016x}" for name in ("id", "hashed") for digest in entries[name].tolist()
    )


def _event_text(body: bytes) -> str:
    event = jsontext.loads_object(body.replace(fields.PENDING_ID.encode(), b"..."))
    return _text(event, NO_NAMES) if event else body[:_LONGEST_TEXT].decode(errors="replace")


def _text(value: Row, excluded: NamePatterns) -> str:
    return jsontext.indented(_shortened(value, excluded, depth=6)).decode().rstrip()[:20_000]


def _beginning(text: str) -> str:
    """Cut a text short. An address that the cut would go through is hidden too."""
    return without_emails(text[: 3 * _LONGEST_TEXT])[:_LONGEST_TEXT]


def _shortened(value: Any, excluded: NamePatterns, depth: int) -> Any:
    if sensitive_kind(value) == SECRETS:
        return HIDDEN
    if isinstance(value, str):
        if value.lstrip()[:1] in ("{", "[") and (excluded or names_a_secret(value)):
            return "(JSON text)"
        return _beginning(value) + "..." * (len(value) > _LONGEST_TEXT)
    if not isinstance(value, dict | list):
        return value
    if not depth:
        return "..."
    if isinstance(value, list):
        items = [_shortened(item, excluded, depth - 1) for item in value[:_LONGEST_LIST]]
        return items + ["..."] * (len(value) > _LONGEST_LIST)
    if "key" in value and str(value["key"]) in excluded:
        return "(excluded)"
    if is_secret_name(str(value.get("key"))):
        return HIDDEN
    filled = [(key, item) for key, item in value.items() if item is not None and item != ""]
    return {
        _beginning(key): "(excluded)"
        if key in excluded
        else HIDDEN
        if is_secret_name(key) and type(item) is not bool
        else _shortened(item, excluded, depth - 1)
        for key, item in filled[:_MOST_KEYS]
    }
