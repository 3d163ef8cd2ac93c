"""The last step of encoding, which turns a table of valid events into `Events`.

Profile updates take the same way. So do bodies from dead letters, which go again as they are.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from xxhash import xxh32_intdigest

from ampfill.transforms.core import fields, jsontext
from ampfill.transforms.core.arrays import Indexes, indexes_of, mask_at, ranks_among_equals
from ampfill.transforms.core.columns import texts
from ampfill.transforms.core.columns.builders import named_entries, objects, objects_or_nulls
from ampfill.transforms.core.columns.column import Column, choose, constant, nulls
from ampfill.transforms.core.columns.kinds import NULL
from ampfill.transforms.core.columns.scope import Scope
from ampfill.transforms.core.columns.texts import Texts, side_by_side
from ampfill.transforms.core.dead_letters import DeadLetter
from ampfill.transforms.core.errors import Refused
from ampfill.transforms.core.event_table import EventTable
from ampfill.transforms.core.events import BESIDE_A_KEY, FACTS, NEEDS_SESSION, Events, Hint
from ampfill.transforms.core.names import name_code
from ampfill.transforms.core.receipts import (
    RECEIPT,
    IdKind,
    Receipts,
    are_profiles,
    as_type,
    digests_in,
    id_kinds_of,
    make_receipts,
    mixed,
    profile_receipts,
    slots_of,
    type_codes_of,
)
from ampfill.transforms.core.rows import Rank, RowSet
from ampfill.transforms.core.scalars import Row
from ampfill.transforms.core.tally import Tally
from ampfill.transforms.destinations.destination import Destination
from ampfill.transforms.events.insert_ids import check_encoder, derive_all, digest_all, from_key
from ampfill.transforms.events.mending import have_profile_fields, may_be_starts, mend
from ampfill.transforms.events.settings import EventSettings
from ampfill.transforms.events.values.times import TimeReader

_LONGEST_CURRENCY = 20
_SESSION_BYTES = 40
"""The most that a body grows when it gets its session."""


def events_of(
    bodies: Texts,
    receipts: Receipts,
    rows: RowSet,
    at: Indexes,
    *,
    keys: Column,
    users: Column,
    times: NDArray[np.int64],
    devices: NDArray[np.uint64] | None = None,
    are_reshaped: bool = False,
) -> Events:
    """Put bodies and facts together as `Events`.

    `at` are the events' rows, and `devices` the digests of their keys. A profile's time is its
    rank.
    """
    facts = as_type(receipts, FACTS)
    facts["device"] = digests_in(keys) if devices is None else devices
    facts["user"] = facts["device"] if keys is users else digests_in(users)
    facts["time"], facts["position"] = times, rows.positions[at]
    facts["group"], facts["event_id"] = facts["device"], -1
    _set_ranks(facts, rows.rank, at)
    if are_profiles(receipts).any():
        facts["device_slot"], facts["detail"] = facts["slot"], times
    else:
        facts["device_slot"] = slots_of(facts["device"])
        # Code that reads their rows can make different events of ones with the same derived id.
        if are_reshaped or np.any(id_kinds_of(receipts) != IdKind.CONTENT):
            facts["detail"] = np.fromiter(map(xxh32_intdigest, texts.one_by_one(bodies)), "i8")
    return Events.of(
        rows.origin,
        facts,
        body=bodies,
        key=keys.utf8(),
        user=users.where(users.is_present()).utf8(),
    )


def note_revenue(
    events: Events, at: Indexes, booking: list[Row], destination: Destination, tally: Tally
) -> None:
    """Note what the events in these places book. `booking` has their types and revenue fields."""
    amounts, codes = events.facts["revenue_micros"], events.facts["booking"]
    for place, event in zip(at.tolist(), booking, strict=True):
        currency, amount = destination.revenue_of(event)
        if amount and math.isfinite(amount * 1e6):
            currency, event_type = currency[:_LONGEST_CURRENCY], str(event["event_type"])
            amounts[place] = round(amount * 1e6)
            codes[place] = name_code(currency) << 32 | name_code(event_type)
            tally.currencies.note([currency])
            tally.types_with_revenue.note([event_type])


def _set_ranks(facts: NDArray[Any], rank: Rank, at: Indexes) -> None:
    """Rank events by file, range and row, and then by their turn among the events of their row."""
    file, start, number = rank
    turns = np.minimum(ranks_among_equals(at), 255) if np.any(at[1:] <= at[:-1]) else 0
    facts["rank_high"] = min(file, 2**22 - 1) << 42 | min(start, 2**42 - 1)
    facts["rank_low"] = number + at << 8 | turns


_REVENUE_FIELDS = ("price", "quantity", "revenue", "currency")
_REVENUE_PROPERTIES = (*(f"${name}" for name in _REVENUE_FIELDS), "revenue", "currency")
_AMOUNT_PROPERTIES = ("$revenue", "$price", "revenue")


class EventWriter:
    def __init__(
        self, settings: EventSettings, destination: Destination, makes_sessions: bool = False
    ) -> None:
        check_encoder()
        self._makes_sessions = makes_sessions
        self._settings = settings
        self._destination = destination

    def encode(self, table: EventTable, scope: Scope, rows: RowSet) -> Events:
        """Encode events that have their ids. Those that the scope refuses leave the table."""
        mend(table, scope, self._settings)
        bodies = self._destination.bodies_of(table, scope)
        self._check_sizes(bodies, scope)
        if len(kept := indexes_of(scope.active())) < len(table):
            table.keep(kept)
            bodies = bodies.take(kept)
        events = self._events(table, bodies, rows)
        note_revenue(events, *_revenue_fields(table), self._destination, scope.warn.tally)
        return events

    def identify(self, table: EventTable) -> None:
        """Give each event its id: that of its key, else its own, else one of its content."""
        keyed = Scope(len(table)).where(table.key.is_present())
        ids = keyed.each(from_key, table.key, table["event_type"])
        ids = ids.otherwise(table["insert_id"])
        if (is_derived := ids.are(NULL)).any():
            derived = derive_all(table.text(), table.salt)
            ids = choose(is_derived, derived, ids)
        table.final_id = ids

    def _check_sizes(self, bodies: Texts, scope: Scope) -> None:
        sizes, most = texts.lengths_of(bodies), self._destination.limits.max_event_bytes
        sizes = sizes + _SESSION_BYTES * self._makes_sessions
        for place in indexes_of(sizes > most).tolist():
            message = (
                f"The event is {sizes[place]:,} bytes, and the destination takes {most:,} at most. "
                "Exclude its largest properties."
            )
            scope.refuse_place(place, Refused("event_too_large", message))

    def _events(self, table: EventTable, bodies: Texts, rows: RowSet) -> Events:
        users, times = table["user_id"], table["time"].integers()
        keys = table["device_id"].otherwise(users)
        kinds = _id_kinds(table, rows)
        hints = table.hints.integers()
        are_reshaped = bool(np.any(hints & Hint.IS_RESHAPED))
        receipts, devices = make_receipts(
            keys,
            table.final_id,
            times,
            table["event_type"],
            kinds,
            table.source_type if are_reshaped else None,
        )
        _keep_occurrences(receipts, rows, table.rows)
        events = events_of(
            bodies,
            receipts,
            rows,
            table.rows,
            keys=keys,
            users=users,
            times=times,
            devices=devices,
            are_reshaped=are_reshaped,
        )
        if self._makes_sessions:
            events.facts["session"] = _sessions(table["session_id"], times)
        if table.key.is_present().any():  # A key alone says which rows are one.
            hints = hints & BESIDE_A_KEY.value
        else:
            events.facts["order_digest"] = table.order_digest.integers()
        is_untracked = table["event_type"].is_among(*self._destination.rules.untracked_types)
        hints = hints | is_untracked * Hint.TRACKS_NO_USER.value
        events.facts["hints"] = hints | self._profile_hints(table)
        numbers, facts = table["event_id"], events.facts
        facts["event_id"] = np.where(numbers.is_present(), numbers.integers(), -1)
        if self._destination.rules.keeps_profiles and "event_id" in table.columns:
            # Amplitude also tells events apart by device, time and event_id.
            twins = mixed(mixed(facts["device"] ^ times.view("u8")) ^ numbers.integers().view("u8"))
            facts["twin"] = np.where(numbers.is_present(), twins, 0)
        return events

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


def _sessions(own: Column, times: NDArray[np.int64]) -> NDArray[np.int64]:
    """Say what events bring to the making of sessions. An id that is no start, like -1, gives 0."""
    starts = own.integers().clip(0)
    return np.where(own.is_present(), starts * may_be_starts(starts, times), NEEDS_SESSION)


def _keep_occurrences(receipts: Receipts, rows: RowSet, at: Indexes) -> None:
    """Give replayed events their letters' occurrences, as a body lacks the type that it had."""
    if rows.replay and rows.replay.receipts:
        stored = np.frombuffer(b"".join(rows.replay.receipts), RECEIPT)[at]
        is_same = (stored["low"] == receipts["low"]) & (stored["day"] == receipts["day"])
        is_same &= (type_codes_of(stored) == type_codes_of(receipts)) & (id_kinds_of(stored) > 0)
        receipts["occurrence"][is_same] = stored["occurrence"][is_same]


def _id_kinds(table: EventTable, rows: RowSet) -> int | Indexes:
    if rows.replay and rows.replay.stage == "deliver":
        return rows.replay.id_kind
    own = np.where(table["insert_id"].is_present(), IdKind.MAPPED, IdKind.CONTENT)
    return np.where(table.key.is_present(), IdKind.KEYED, own)


def _revenue_fields(table: EventTable) -> tuple[Indexes, list[Row]]:
    """Return the places of the events that may book revenue, and the parts of them that could."""
    entries = table["event_properties"].entries()
    entries = entries.only(entries.keys.is_among(*_REVENUE_PROPERTIES))
    may_book = mask_at(entries.rows[entries.keys.is_among(*_AMOUNT_PROPERTIES)], len(table))
    at = indexes_of(may_book | table["price"].is_present() | table["revenue"].is_present())
    if not len(at):
        return at, []
    parts = {name: table[name].take(at) for name in ("event_type", *_REVENUE_FIELDS)}
    parts["event_properties"] = objects(entries, len(table)).take(at)
    return at, objects(named_entries(parts), len(at)).to_list()


class ProfileWriter(EventWriter):
    def __init__(self, settings: EventSettings, is_group: bool) -> None:
        destination = settings.destination
        super().__init__(settings, destination.for_groups() if is_group else destination)
        self._kind = IdKind.GROUP if is_group else IdKind.USER
        self._properties = "group_properties" if is_group else "user_properties"

    def identify(self, table: EventTable) -> None:
        table.final_id = constant(fields.PENDING_ID, len(table))

    def _events(self, table: EventTable, bodies: Texts, rows: RowSet) -> Events:
        # Amplitude keeps one profile for a user, whatever the device.
        users, ranks = table["user_id"], table.rank.integers()
        keys = users.otherwise(table["device_id"])
        marks = choose(users.is_present(), constant("u", len(table)), constant("d", len(table)))
        names = side_by_side(marks.utf8(), keys.utf8())
        receipts = profile_receipts(names, self._content_ids(table), self._kind)
        return events_of(bodies, receipts, rows, table.rows, keys=keys, users=users, times=ranks)

    def _content_ids(self, table: EventTable) -> NDArray[np.uint64]:
        """Digest each profile's content.

        What it clears does not count, as one format names its nulls and another cannot.
        """
        entries = table[self._properties].entries()
        if (is_cleared := entries.keys.is_among("$unset")).any():
            table = table.copy()
            table[self._properties] = objects_or_nulls(entries.only(~is_cleared), len(table))
        digests = digest_all(table.text(), nulls(len(table)))
        return np.frombuffer(digests, ">u8")[::2].astype(np.uint64)


_INCOMPLETE = "The message needs a messageId, an id and a timestamp. Restore them."
_TIMES = TimeReader()


def resent_profiles(rows: RowSet) -> Events:
    """Make events of the profile updates in dead letters. The screen drops outdated ones."""
    assert rows.replay
    is_user = rows.replay.id_kind == IdKind.USER
    users = _first_text(rows.cells, *("user_id", "userId") * is_user)
    keys = users.otherwise(_first_text(rows.cells, "device_id", "anonymousId", "group_value"))
    receipts, every = np.frombuffer(b"".join(rows.replay.receipts), RECEIPT), np.arange(len(rows))
    keys, ranks = keys.map(lambda key: key or ""), np.zeros(len(rows), np.int64)
    bodies = rows.cells.json()
    events = events_of(bodies, receipts, rows, every, keys=keys, users=users, times=ranks)
    return _with_doubts_of(rows, events)


def _with_doubts_of(rows: RowSet, events: Events) -> Events:
    return events.with_doubts(
        {doubt: indexes_of(applies) for doubt, applies in rows.doubts.items()}
    )


def _first_text(bodies: Column, *names: str) -> Column:
    return bodies.map(lambda body: next((str(body[n]) for n in names if body.get(n)), None))


def resent_messages(
    rows: RowSet, destination: Destination, makes_sessions: bool, tally: Tally
) -> tuple[Events, list[DeadLetter]]:
    """Make events of dead letters' bodies that have another form, such as the gateway's."""
    scope = Scope(len(rows))
    found = scope.each(lambda body: _identity(body, destination), rows.cells)
    at = indexes_of(scope.is_open)
    found, bodies = found.take(at), rows.cells.take(at)
    keys, users, ids = map(found.child, ("key", "user", "insert_id"))
    times, names = found.child("time").integers(), bodies.child("event").map(str)
    assert rows.replay
    receipts, _ = make_receipts(keys, ids, times, names, rows.replay.id_kind)
    if rows.replay.receipts:
        # A message no longer holds the event type, of which its occurrence was made.
        receipts["occurrence"] = np.frombuffer(b"".join(rows.replay.receipts), RECEIPT)[
            "occurrence"
        ][at]
    events = events_of(bodies.json(), receipts, rows, at, keys=keys, users=users, times=times)
    events = _with_doubts_of(rows.take(at), events)
    events.facts["hints"] = bodies.child("type").is_among("identify") * Hint.CHANGES_PROFILE.value
    if makes_sessions:
        events.facts["session"] = _sessions(bodies.child("context").child("sessionId"), times)
    letters = [
        DeadLetter(
            "deliver",
            "missing_field",
            _INCOMPLETE,
            rows.origin,
            int(rows.positions[n]),
            event=rows.rows[n],
        )
        for n in scope.refusals
    ]
    booking = [
        {"event_type": body.get("event", ""), "event_properties": body.get("properties") or {}}
        for body in bodies.to_list()
    ]
    note_revenue(events, np.arange(len(at)), booking, destination, tally)
    return events, letters


def _identity(body: Row, destination: Destination) -> dict[str, Any]:
    found = destination.identify(body)
    if not (found and found.insert_id and (found.device_id or found.user_id)):
        raise Refused("missing_field", _INCOMPLETE)
    jsontext.canonical(body)  # Raises for text that is not Unicode.
    return {
        "key": str(found.device_id or found.user_id),
        "user": None if found.user_id is None else str(found.user_id),
        "insert_id": str(found.insert_id),
        "time": _TIMES.millis(found.time),
    }
