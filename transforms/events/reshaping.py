"""Giving finished events to a mapping's `reshape`, and identifying the events that it gives.

An event has its insert_id before any code sees it. The first event that the code makes of it keeps
that id, and the others get ids that are made from it. So no edit of a value makes an event look
new, and the further events of a repeat are repeats too.
"""

from collections import Counter
from dataclasses import replace
from itertools import chain

import numpy as np
from xxhash import xxh3_64_intdigest

from ampfill.transforms.core import jsontext
from ampfill.transforms.core.arrays import (
    Indexes,
    Mask,
    first_of_run,
    indexes_of,
    ranks_among_equals,
    run_starts,
)
from ampfill.transforms.core.columns import texts
from ampfill.transforms.core.columns.builders import numbers
from ampfill.transforms.core.columns.column import Column, Store, as_column, choose
from ampfill.transforms.core.columns.scope import Scope, Warn
from ampfill.transforms.core.dead_letters import DeadLetter
from ampfill.transforms.core.doubts import COPIED_REVENUE, OUTCOMES, RENAMED_EVENTS, Doubt, Outcome
from ampfill.transforms.core.errors import Refused
from ampfill.transforms.core.event_table import EventTable
from ampfill.transforms.core.events import AMOUNT_BITS, Hint
from ampfill.transforms.core.rows import RowSet
from ampfill.transforms.core.scalars import Millis, Row
from ampfill.transforms.core.tally import Tally
from ampfill.transforms.events.insert_ids import from_key
from ampfill.transforms.events.mapping.python.code import Code, copy_of
from ampfill.transforms.events.mending import mend_fields
from ampfill.transforms.events.settings import EventSettings
from ampfill.transforms.events.validator import Validator


class Reshaper:
    def __init__(self, code: Code, settings: EventSettings, warn: Warn) -> None:
        self._code = code
        self._settings = settings
        self._warn = warn
        # These flags are about the input's own times, to which they have been applied.
        self._validator = Validator(
            replace(settings, since=None, until=None, time_format=None), warn
        )

    def apply(self, table: EventTable, scope: Scope, rows: RowSet) -> tuple[EventTable, Indexes]:
        """Return what the code makes of the events, and the index of the source of each.

        The scope refuses the events for which the code raises.
        """
        mend_fields(table, scope, self._settings)
        given = [as_column(Store(texts.to_list(table.whole_text())))]
        if self._code.takes_row:
            given.append(Column(Store(rows.rows), table.rows))
        made = scope.each(self._reshape, *given).to_list()
        sources = np.arange(len(table)).repeat([len(events or ()) for events in made])
        own = EventTable.of_events(list(chain.from_iterable(filter(None, made))), sources)
        reshaped = replace(table.copy(), columns={}, source_type=table["event_type"])
        reshaped.keep(sources)
        reshaped.columns, reshaped.property_name = own.columns, str
        reshaped.hint(np.ones(len(reshaped), bool), Hint.IS_RESHAPED)
        return reshaped, sources

    def _reshape(self, written: bytes, *row: Row) -> list[Row]:
        event = jsontext.loads(written)
        event.setdefault("event_properties", {})
        insert_id, time, event_id = event["insert_id"], event["time"], event.get("event_id")
        events = self._code.events_from(event, *map(copy_of, row))
        for place, one in enumerate(events):
            if one.get("insert_id") == insert_id:
                del one["insert_id"]
            if one.get("time") == time:
                one["time"] = Millis(time)
            if place and one.get("event_id") == event_id:  # Amplitude would drop it as a repeat.
                one.pop("event_id", None)
        return events

    def clean(self, table: EventTable, scope: Scope) -> None:
        """Validate reshaped events. A warning that their sources raised is not counted again."""
        tally, self._warn.tally = self._warn.tally, Tally()
        self._validator.clean(table, scope, has_float32=False)
        again, self._warn.tally = self._warn.tally, tally
        for kind in (one for one in tally.warnings if OUTCOMES.get(one) is not Outcome.MENDED):
            again.warnings -= Counter({kind: tally.warnings[kind]})
        tally.merge(again)

    def identify(self, table: EventTable, sources: Indexes, were_mapped: Mask) -> None:
        """Give valid events their ids. `were_mapped` marks those whose source had its own."""
        types, is_further = table["event_type"], ~run_starts(sources)
        names, codes = types.distinct()
        turns = numbers(ranks_among_equals((sources * len(names) + codes) * 2 + is_further))
        further = Scope(len(table)).where(is_further)
        ids = further.each(_further_id, table.final_id, turns, types).otherwise(table.final_id)
        has_own_id = table["insert_id"].is_present()
        table.final_id = choose(has_own_id, table["insert_id"], ids)
        table["insert_id"] = table.final_id.where(has_own_id | were_mapped)
        table.source_type = table.source_type.where(~is_further)
        table.page_name = table.page_name.where(~is_further)
        orders = table.order_digest
        booking = further.where(orders.is_present())
        table.order_digest = booking.each(_further_order, orders, turns, types).otherwise(orders)
        self._look_for_repeats(table, is_further)

    def _look_for_repeats(self, table: EventTable, is_further: Mask) -> None:
        """Doubt the further events that may book revenue again, or have gone under another name."""
        types, scope = table["event_type"], Scope(len(table))
        firsts = first_of_run(~is_further)
        revenue = table["revenue"]
        booking = scope.where(is_further & revenue.is_present())
        theirs = types.take(firsts), revenue.take(firsts)
        is_copy = booking.each(_copies_revenue, types, revenue, *theirs).test(bool)
        for name in _among(types, is_copy):
            table.doubt(types.is_among(name) & is_copy, Doubt(COPIED_REVENUE, name))
        given = [(name, one) for one in (False, True) for name in _among(types, is_further == one)]
        self._warn.tally.note_reshaped(self._settings.input_name, given)
        earlier = self._settings.earlier_types
        is_old = is_further & (table["time"].integers() <= self._settings.newest_sent)
        for name in _among(types, is_old) if earlier else ():
            if (name, True) not in earlier:
                table.doubt(types.is_among(name) & is_old, Doubt(RENAMED_EVENTS, name))


def _among(types: Column, wanted: Mask) -> list[str]:
    return types.take(indexes_of(wanted)).distinct()[0]


def _further_id(source_id: str, turn: int, event_type: str) -> str:
    return from_key(f"{source_id}\n{turn}", event_type)


def _further_order(order: int, turn: int, event_type: str) -> int:
    """Let each further event book an order of its own, so that a repeat's stay out with it."""
    digest = xxh3_64_intdigest(f"{turn}\n{event_type}".encode())
    return order ^ (digest >> AMOUNT_BITS + 1 << AMOUNT_BITS)


def _copies_revenue(
    kind: str, revenue: float, first_kind: str, first_revenue: float | None
) -> bool:
    return kind != first_kind and revenue == first_revenue != 0


_BLAME = "The event that reshape gave cannot be sent."


def blaming_reshape(refusal: Refused) -> Refused:
    return Refused(refusal.reason, f"{_BLAME} {refusal.message}")


def is_of_reshape(letter: DeadLetter) -> bool:
    return letter.reason == "mapping_error" or letter.message.startswith(_BLAME)
