"""What is counted about valid events, for the summary and the verdict."""

from collections import Counter

import numpy as np

from transforms.core.arrays import Indexes, numbered
from transforms.core.columns.kinds import BOOL, FLOAT, INT, LIST, OBJECT
from transforms.core.doubts import NAME, Doubt
from transforms.core.event_table import EventTable
from transforms.core.tally import MAX_NAMES, Tally
from transforms.core.upload_hours import DAY_MS
from transforms.destinations.destination import EventRules
from transforms.events.validation.properties import Properties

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
