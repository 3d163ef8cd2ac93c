"""Valid events as the bytes that go on the wire, with their insert_ids and receipts."""

from collections.abc import Callable

import numpy as np

from transforms.core import fields
from transforms.core.arrays import Indexes, flags_at, places_in
from transforms.core.columns import texts
from transforms.core.columns.built import named, objects
from transforms.core.columns.column import choose
from transforms.core.columns.kinds import NULL
from transforms.core.columns.scope import Scope
from transforms.core.columns.texts import Texts
from transforms.core.errors import Refused
from transforms.core.event_table import EventTable
from transforms.core.events import Events
from transforms.core.hints import Hint
from transforms.core.receipt import IdKind, make_receipts, mixed
from transforms.core.rows import RowSet
from transforms.core.scalars import Row
from transforms.destinations.destination import Destination
from transforms.events.encoding import insert_id
from transforms.events.encoding.facts import events_of, with_revenue
from transforms.events.mending import have_profile_fields, mend
from transforms.events.settings import EventSettings

_REVENUE_FIELDS = ("price", "quantity", "revenue", "currency")
_REVENUE_PROPERTIES = (*(f"${name}" for name in _REVENUE_FIELDS), "revenue", "currency")
_AMOUNT_PROPERTIES = ("$revenue", "$price", "revenue")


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
        bodies = self._destination.bodies_of(table, scope)
        self._check_sizes(bodies, scope)
        if len(kept := places_in(scope.active())) < len(table):
            table.keep(kept)
            bodies = bodies.take(kept)
        return self._events(table, bodies, rows)

    def _identify(self, table: EventTable) -> None:
        """Give each event its id: that of its key, else its own, else one of its content."""
        keyed = Scope(len(table)).where(table.key.is_present())
        ids = keyed.each(insert_id.from_key, table.key, table["event_type"])
        ids = ids.otherwise(table["insert_id"])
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
        hints = table.hints.integers()
        if table.key.is_present().any():  # A key alone says which rows are one.
            hints = hints & Hint.IS_UPDATE.value
        else:
            events.facts["order_digest"] = table.order_digest.integers()
        events.facts["hints"] = hints | self._profile_hints(table)
        numbers, facts = table["event_id"], events.facts
        facts["event_id"] = np.where(numbers.is_present(), numbers.integers(), -1)
        if self._destination.rules.keeps_profiles and "event_id" in table.columns:
            # Amplitude also tells events apart by device, time and event_id.
            twins = mixed(mixed(facts["device"] ^ times.view("u8")) ^ numbers.integers().view("u8"))
            facts["twin"] = np.where(numbers.is_present(), twins, 0)
        return with_revenue(events, *_revenue_fields(table), self._destination)

    def _profile_hints(self, table: EventTable) -> Indexes:
        is_identify = table["event_type"].is_among(fields.IDENTIFY)
        if not self._destination.rules.keeps_profiles:
            return is_identify * Hint.CHANGES_PROFILE.value
        syncs = ~table[fields.SKIP_SYNC].test(bool)
        sets = syncs & table["user_properties"].is_present()
        changes = sets | syncs & (
            have_profile_fields(table) | is_identify & table["groups"].is_present()
        )
        return sets * Hint.SETS_USER_PROPERTIES.value | changes * Hint.CHANGES_PROFILE.value


def _id_kinds(table: EventTable, rows: RowSet) -> int | Indexes:
    if rows.replay and rows.replay.stage == "deliver":
        return rows.replay.id_kind
    own = np.where(table["insert_id"].is_present(), IdKind.MAPPED, IdKind.CONTENT)
    return np.where(table.key.is_present(), IdKind.KEYED, own)


def _revenue_fields(table: EventTable) -> tuple[Indexes, list[Row]]:
    """Return the places of the events that may book revenue, and the parts of them that could."""
    entries = table["event_properties"].entries()
    entries = entries.only(entries.keys.is_among(*_REVENUE_PROPERTIES))
    may_book = flags_at(entries.rows[entries.keys.is_among(*_AMOUNT_PROPERTIES)], len(table))
    at = places_in(may_book | table["price"].is_present() | table["revenue"].is_present())
    if not len(at):
        return at, []
    parts = {name: table[name].take(at) for name in _REVENUE_FIELDS}
    parts["event_properties"] = objects(entries, len(table)).take(at)
    return at, objects(named(parts), len(at)).to_list()
