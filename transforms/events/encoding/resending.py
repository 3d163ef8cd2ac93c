"""Bodies from dead letters that go again as they are."""

from typing import Any

import numpy as np

from transforms.core import jsontext
from transforms.core.arrays import places_in
from transforms.core.columns.column import Column
from transforms.core.columns.scope import Scope
from transforms.core.errors import Refused
from transforms.core.events import Events
from transforms.core.hints import Hint
from transforms.core.receipt import RECEIPT, IdKind, make_receipts
from transforms.core.records import DeadLetter
from transforms.core.rows import RowSet
from transforms.core.scalars import Row
from transforms.destinations.destination import Destination
from transforms.events.encoding.facts import events_of, with_revenue
from transforms.events.values.times import TimeReader

_INCOMPLETE = "The message needs a messageId, an id and a timestamp. Restore them."
_TIMES = TimeReader()


def resent_profiles(rows: RowSet) -> Events:
    """Unless the ledger knows of later updates."""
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
    return events.with_doubts({doubt: places_in(applies) for doubt, applies in rows.doubts.items()})


def _first_text(bodies: Column, *names: str) -> Column:
    return bodies.map(lambda body: next((str(body[n]) for n in names if body.get(n)), None))


def resent_messages(rows: RowSet, destination: Destination) -> tuple[Events, list[DeadLetter]]:
    """Those that are not in an event's form."""
    scope = Scope(len(rows))
    found = scope.each(lambda body: _identity(body, destination), rows.cells)
    at = places_in(scope.is_open)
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
    booking = [{"event_properties": one or {}} for one in bodies.child("properties").to_list()]
    return with_revenue(events, np.arange(len(at)), booking, destination), letters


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
