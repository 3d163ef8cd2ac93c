"""Valid events as the bytes that go on the wire, with their insert_ids and receipts."""

from collections.abc import Callable

import numpy as np

from transforms.core import fields
from transforms.core.arrays import Indexes, places_in
from transforms.core.columns import texts
from transforms.core.columns.column import choose
from transforms.core.columns.kinds import NULL
from transforms.core.columns.scope import Scope
from transforms.core.columns.texts import Texts
from transforms.core.errors import Refused
from transforms.core.event_table import EventTable
from transforms.core.events import Events
from transforms.core.hints import Hint
from transforms.core.receipt import IdKind, kind_of, make_receipts, mixed
from transforms.core.rows import RowSet
from transforms.destinations.destination import Destination
from transforms.events.encoding import insert_id
from transforms.events.encoding.facts import events_of, with_revenue
from transforms.events.mending import have_profile_fields, mend
from transforms.events.settings import EventSettings

_BOOKING_PROPERTIES = ("$revenue", "$price", "revenue")


class Wire:
    def __init__(self, settings: EventSettings, destination: Destination) -> None:
        insert_id.check_encoder()
        self._settings = settings
        self._destination = destination

    def encode(
        self, table: EventTable, scope: Scope, rows: RowSet, finish: Callable[[EventTable], None]
    ) -> Events:
        """One for each event that stays in the table. The scope refuses the others."""
        self._identify(table)
        finish(table)
        mend(table, scope, self._settings)
        bodies = self._destination.wire_form(table, scope)
        self._check_sizes(bodies, scope)
        if len(kept := places_in(scope.active())) < len(table):
            table.keep(kept)
            bodies = bodies.take(kept)
        return self._events(table, bodies, rows)

    def _identify(self, table: EventTable) -> None:
        """An event that has a final id already keeps it, unless it has one of its own."""
        keyed = Scope(len(table)).where(table.key.is_given())
        ids = keyed.each(insert_id.from_key, table.key, table["event_type"])
        ids = ids.otherwise(table["insert_id"]).otherwise(table.final_id)
        if (is_derived := ids.are(NULL)).any():
            derived = insert_id.derive_all(table.text(), table.salt)
            ids = choose(is_derived, derived, ids)
        table.final_id = ids

    def _check_sizes(self, bodies: Texts, scope: Scope) -> None:
        sizes, most = texts.lengths_of(bodies), self._destination.limits.max_event_bytes
        for place in places_in(sizes > most).tolist():
            message = (
                f"The event is {sizes[place]:,} bytes, and the destination takes {most:,} at most. "
                "Exclude its largest properties."
            )
            scope.refuse_place(place, Refused("event_too_large", message))

    def _events(self, table: EventTable, bodies: Texts, rows: RowSet) -> Events:
        users, times = table["user_id"], table["time"].integers()
        keys = table["device_id"].otherwise(users)
        kinds = _id_kinds(table, rows)
        receipts, devices = make_receipts(keys, table.final_id, times, table["event_type"], kinds)
        events = events_of(
            bodies, receipts, rows, table.rows, keys=keys, users=users, times=times, devices=devices
        )
        events.facts["marks"] |= table.marks
        hints = table.hints.integers()
        if table.key.is_given().any():  # A key alone says which rows are one.
            hints = hints & Hint.IS_UPDATE.value
        else:
            events.facts["order_digest"] = table.order.integers()
        events.facts["hints"] = hints | self._profile_hints(table)
        numbers, facts = table["event_id"], events.facts
        facts["event_id"] = np.where(numbers.is_given(), numbers.integers(), -1)
        if self._destination.rules.keeps_profiles and "event_id" in table.columns:
            # Amplitude also tells events apart by device, time and event_id.
            twins = mixed(mixed(facts["device"] ^ times.view("u8")) ^ numbers.integers().view("u8"))
            facts["twin"] = np.where(numbers.is_given(), twins, 0)
        may_book = table["price"].is_given() | table["revenue"].is_given()
        for name in _BOOKING_PROPERTIES:
            may_book |= table["event_properties"].has(name)
        return with_revenue(events, may_book, self._destination)

    def _profile_hints(self, table: EventTable) -> Indexes:
        is_identify = table["event_type"].is_among(fields.IDENTIFY)
        if not self._destination.rules.keeps_profiles:
            return is_identify * Hint.CHANGES_PROFILE.value
        syncs = ~table[fields.SKIP_SYNC].test(bool)
        sets = syncs & table["user_properties"].is_given()
        changes = sets | syncs & (
            have_profile_fields(table) | is_identify & table["groups"].is_given()
        )
        return sets * Hint.SETS_USER_PROPERTIES.value | changes * Hint.CHANGES_PROFILE.value


def _id_kinds(table: EventTable, rows: RowSet) -> int | Indexes:
    if rows.mapped_by == "deliver":
        # A letter with no receipt does not say. Every kind of event looks among this kind.
        return kind_of(rows.receipts[0]) if rows.receipts else IdKind.CONTENT
    own = np.where(table["insert_id"].is_given(), IdKind.MAPPED, IdKind.CONTENT)
    return np.where(table.key.is_given(), IdKind.KEYED, own)
