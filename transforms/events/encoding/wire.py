"""Valid events as the bytes that go on the wire, with their insert_ids."""

from collections.abc import Iterable
from functools import lru_cache, partial
from itertools import repeat
from operator import itemgetter
from typing import Any

import msgspec

from transforms.core import fields
from transforms.core.errors import Refused
from transforms.core.event_table import EventTable
from transforms.core.receipt import make_receipts
from transforms.core.records import DeadLetter, Event, Origin, RowSet, sort_key
from transforms.events.encoding import insert_id
from transforms.events.encoding.insert_id import canonical_json
from transforms.events.messages import to_message
from transforms.events.settings import EventSettings
from transforms.events.values.times import TimeReader

# The sync flag is not hashed, so that a rerun with it changed is not a new history.
_HASHED = frozenset(fields.FIELDS) - {fields.SKIP_SYNC}
_ENDINGS = {
    None: b"}",
    True: f',"{fields.SKIP_SYNC}":true}}'.encode(),
    False: f',"{fields.SKIP_SYNC}":false}}'.encode(),
}
_BODY, _ID = "#body", "#id"


class Wire:
    def __init__(self, settings: EventSettings) -> None:
        insert_id.check_encoder()
        self._settings = settings

    def encode(self, table: EventTable, origin: Origin, positions: list[int]) -> list[Event]:
        """An event for each row that stays in the table. `positions` are by the rows' numbers."""
        if self._settings.skip_user_properties_sync:
            flags = table.column(fields.SKIP_SYNC)
            table.columns[fields.SKIP_SYNC] = [flag is not False for flag in flags]
        self._identify(table)
        if self._settings.for_gateway:
            bodies = table.each(partial(self._message, table), range(len(table)))
        else:
            bodies = _with_endings(table)
        table.columns[_BODY] = bodies
        if max(map(len, filter(None, bodies)), default=0) > self._settings.max_event_bytes:
            table.each(self._check_size, bodies)
        table.drop_refused()

        bodies, ids, times = map(table.column, (_BODY, _ID, "time"))
        users, keys = map(table.column, fields.ID_FIELDS)
        if not all(keys):
            keys = [device or user for device, user in zip(keys, users, strict=True)]
        receipts, places = (
            make_receipts(keys, ids, times),
            map(positions.__getitem__, table.numbers),
        )
        return list(
            map(Event, bodies, keys, users, times, receipts, places, repeat(b""), repeat(origin))
        )

    def _identify(self, table: EventTable) -> None:
        names = tuple(sorted(table.columns.keys() & _HASHED))
        events = list(map(_event_type(names), *map(table.column, names)))
        try:
            table.columns[_BODY] = list(map(canonical_json, events))
        except (UnicodeError, RecursionError):
            table.columns[_BODY] = table.each(canonical_json, events)
            table.drop_refused()
        bodies, given, salts = map(table.column, (_BODY, "insert_id", fields.ID_SALT))
        if all(given):
            table.columns[_ID] = given
            return
        ids = insert_id.derive_all(bodies, salts)
        if any(given):
            ids = [own or derived for own, derived in zip(given, ids, strict=True)]
        table.columns[_ID] = ids

    def _message(self, table: EventTable, index: int) -> bytes:
        event = table.row(index)
        page_name = event.get(fields.PAGE_NAME)
        if page_name is None and event["event_type"] in self._settings.page_events:
            names = map(event.get("event_properties", {}).get, ("name", "page_title", "title"))
            page_name = str(next(filter(None, names), event["event_type"]))
        return canonical_json(to_message(event, event[_ID], page_name))

    def _check_size(self, body: bytes | None) -> None:
        if body and len(body) > self._settings.max_event_bytes:
            raise Refused(
                "event_too_large",
                f"The event is {len(body):,} bytes, and the destination takes "
                f"{self._settings.max_event_bytes:,} at most. Exclude its largest properties.",
            )


@lru_cache(maxsize=64)
def _event_type(names: tuple[str, ...]) -> Any:
    """Encodes as the object of its fields that are not None."""
    declared = [(name, Any, None) for name in names]
    return msgspec.defstruct("Fields", declared, omit_defaults=True, gc=False)


def _with_endings(table: EventTable) -> list[bytes]:
    """Amplitude's form is the hashed text with its end rewritten, so it is encoded only once."""
    openings = map(itemgetter(slice(-1)), table.column(_BODY))
    ids: Iterable[str] = map(',"insert_id":"%s"'.__mod__, table.column(_ID))
    if any(given := table.column("insert_id")):
        ids = ("" if is_in_body else text for is_in_body, text in zip(given, ids, strict=True))
    endings = map(_ENDINGS.__getitem__, table.column(fields.SKIP_SYNC))
    return list(map(b"".join, zip(openings, map(str.encode, ids), endings, strict=True)))


def resent_messages(row_set: RowSet) -> tuple[list[Event], list[DeadLetter]]:
    """Gateway messages from dead letters, which go again as they are."""
    events, letters, times = [], [], TimeReader()
    for index, (message, position) in enumerate(zip(row_set.rows, row_set.positions, strict=True)):
        try:
            key = str(message.get("anonymousId") or message["userId"])
            user = str(message["userId"]) if "userId" in message else None
            time, body = times.millis(message["timestamp"]), canonical_json(message)
            [receipt] = make_receipts([key], [str(message["messageId"])], [time])
            order = sort_key(time, (*row_set.rank, index))
            events.append(Event(body, key, user, time, receipt, position, order, row_set.origin))
        except (KeyError, Refused, UnicodeError, OverflowError):
            problem = "The message needs a messageId, an id and a timestamp. Restore them."
            letter = DeadLetter("deliver", "missing_field", problem, row_set.origin, position)
            letter.event = message
            letters.append(letter)
    return events, letters
