"""Valid events as the bytes that go on the wire, with their insert_ids."""

import re
from collections.abc import Callable, Iterable
from functools import lru_cache, partial
from itertools import repeat
from typing import Any

import msgspec

from transforms.core import fields, jsontext
from transforms.core.errors import Refused
from transforms.core.event_table import EventTable
from transforms.core.receipt import IdKind, as_bytes, kind_of, make_receipts
from transforms.core.records import DeadLetter, Event, RowSet, sort_key
from transforms.destinations.destination import Destination
from transforms.events.encoding import insert_id
from transforms.events.settings import EventSettings
from transforms.events.values.times import TimeReader

BODY = "#body"
_IDS = (*fields.ID_FIELDS, "insert_id")
# The surrogates that are left out stand for bytes that were not UTF-8.
_HALF_CHARACTER = re.compile("[\ud800-\udc7f\udd00-\udfff]")
_BOOKING_PROPERTIES = ("$revenue", "$price", "revenue")
_OCCURRENCE_AT = 16


class Wire:
    # The sync flag is not hashed, so that a rerun with it changed is not a new history.
    _hashed = frozenset(fields.FIELDS) - {fields.SKIP_SYNC}

    def __init__(self, settings: EventSettings, warn: Callable[[str, str], None]) -> None:
        self._warn = warn
        insert_id.check_encoder()
        self._settings = settings
        self._max_bytes = settings.destination.limits.max_event_bytes

    def encode(
        self,
        table: EventTable,
        row_set: RowSet,
        positions: list[int],
        finish: Callable[[EventTable], bool] | None,
    ) -> list[Event]:
        """An event for each row that stays in the table. `positions` are by the rows' numbers."""
        if self._settings.skip_user_properties_sync:
            flags = table.column(fields.SKIP_SYNC)
            table.columns[fields.SKIP_SYNC] = [flag is not False for flag in flags]
        self._write_canonical(table)
        self._identify(table)
        if finish and finish(table):
            self._write_canonical(table)
        self._write_bodies(table)

        bodies, ids, times = map(table.column, (BODY, fields.FINAL_ID, "time"))
        users, keys = map(table.column, fields.ID_FIELDS)
        if not all(keys):
            keys = [device or user for device, user in zip(keys, users, strict=True)]
        kinds = _id_kinds(table, row_set)
        receipts = as_bytes(make_receipts(keys, ids, times, table.column("event_type"), kinds))
        places, origin = map(positions.__getitem__, table.numbers), row_set.origin
        return list(
            map(
                Event,
                bodies,
                keys,
                users,
                times,
                receipts,
                places,
                repeat(b""),
                repeat(origin),
                _may_book(table),
            )
        )

    def _write_bodies(self, table: EventTable) -> None:
        bodies = table.columns[BODY] = self._settings.destination.wire_form(table)
        if max(map(len, filter(None, bodies)), default=0) > self._max_bytes:
            table.each(self._check_size, bodies)
        table.drop_refused()

    def _write_canonical(self, table: EventTable) -> None:
        names = tuple(sorted(table.columns.keys() & self._hashed))
        encoded = {"event_properties": fields.ENCODED_PROPERTIES}
        events = list(
            map(
                _event_type(names),
                *(table.columns.get(encoded.get(n, n)) or table.column(n) for n in names),
            )
        )
        try:
            table.columns[fields.CANONICAL] = list(map(jsontext.canonical, events))
        except (UnicodeError, RecursionError):
            table.columns.pop(fields.ENCODED_PROPERTIES, None)
            for name, values in table.columns.items():
                table.columns[name] = table.each(partial(self._mended, name), values)
            events = list(map(_event_type(names), *map(table.column, names)))
            table.columns[fields.CANONICAL] = table.each(jsontext.canonical, events)
            table.drop_refused()

    def _mended(self, name: str, value: Any) -> Any:
        """Text that was cut in the middle of an emoji. In an id, the lost half would matter."""
        if isinstance(value, dict):
            return {self._mended(name, k): self._mended(name, v) for k, v in value.items()}
        if isinstance(value, list):
            return [self._mended(name, item) for item in value]
        if not isinstance(value, str) or name in _IDS or not _HALF_CHARACTER.search(value):
            return value
        self._warn("half_character", name)
        return _HALF_CHARACTER.sub("\ufffd", value)

    def _identify(self, table: EventTable) -> None:
        bodies, given, salts = map(table.column, (fields.CANONICAL, "insert_id", fields.ID_SALT))
        if all(keys := table.column(fields.KEY)):
            given = list(map(insert_id.from_key, keys, table.column("event_type")))
        if all(given):
            table.columns[fields.FINAL_ID] = given
            return
        ids = insert_id.derive_all(bodies, salts)
        if any(kept := table.column(fields.FINAL_ID)):
            ids = [former or derived for former, derived in zip(kept, ids, strict=True)]
        if any(given):
            ids = [own or derived for own, derived in zip(given, ids, strict=True)]
        table.columns[fields.FINAL_ID] = ids

    def _check_size(self, body: bytes | None) -> None:
        if body and len(body) > self._max_bytes:
            raise Refused(
                "event_too_large",
                f"The event is {len(body):,} bytes, and the destination takes "
                f"{self._max_bytes:,} at most. Exclude its largest properties.",
            )


def _may_book(table: EventTable) -> Iterable[bool]:
    if any(name in _BOOKING_PROPERTIES for name, _ in table.shape_of("event_properties")):
        return repeat(True)
    amounts = [table.columns[name] for name in ("price", "revenue") if name in table.columns]
    return map(any, zip(*amounts, strict=True)) if amounts else repeat(False)


def _id_kinds(table: EventTable, row_set: RowSet) -> int | list[int]:
    if row_set.mapped_by == "deliver":
        # A first release's letter does not say. Every kind of event looks among this kind.
        return kind_of(row_set.receipts[0]) if row_set.receipts else IdKind.CONTENT
    if any(table.column(fields.KEY)):
        return IdKind.KEYED
    given = table.column("insert_id")
    if not any(given):
        return IdKind.CONTENT
    return [IdKind.MAPPED if own else IdKind.CONTENT for own in given]


@lru_cache(maxsize=64)
def _event_type(names: tuple[str, ...]) -> Any:
    """Encodes as the object of its fields that are not None."""
    declared = [(name, Any, None) for name in names]
    return msgspec.defstruct("Fields", declared, omit_defaults=True, gc=False)


def resent_messages(
    row_set: RowSet, destination: Destination
) -> tuple[list[Event], list[DeadLetter]]:
    """Bodies from dead letters that are not in an event's form, and so go again as they are."""
    events, letters, times = [], [], TimeReader()
    for index, (body, position) in enumerate(zip(row_set.rows, row_set.positions, strict=True)):
        try:
            found = destination.identify(body)
            if not (found and found.insert_id and (found.device_id or found.user_id)):
                raise ValueError
            key, time = str(found.device_id or found.user_id), times.millis(found.time)
            user = None if found.user_id is None else str(found.user_id)
            stored = row_set.receipts[index] if row_set.receipts else b""
            kind, name = kind_of(stored) if stored else IdKind.CONTENT, str(body.get("event"))
            [receipt] = as_bytes(make_receipts([key], [str(found.insert_id)], [time], [name], kind))
            # A message no longer holds the event type, of which its occurrence was made.
            receipt = receipt[:_OCCURRENCE_AT] + (stored or receipt)[_OCCURRENCE_AT:]
            order, text = sort_key(time, (*row_set.rank, index)), jsontext.canonical(body)
            events.append(Event(text, key, user, time, receipt, position, order, row_set.origin))
        except (ValueError, Refused, OverflowError):
            problem = "The message needs a messageId, an id and a timestamp. Restore them."
            letter = DeadLetter("deliver", "missing_field", problem, row_set.origin, position)
            letter.event = body
            letters.append(letter)
    return events, letters
