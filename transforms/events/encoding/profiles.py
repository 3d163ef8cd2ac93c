"""Profile updates as the bytes that go on the wire. The ledger gives them their insert_ids."""

from collections.abc import Callable
from dataclasses import replace
from itertools import repeat

from transforms.core import fields, jsontext
from transforms.core.event_table import EventTable
from transforms.core.profile_receipt import profile_receipts
from transforms.core.receipt import IdKind, as_bytes, kind_of
from transforms.core.records import Event, Row, RowSet
from transforms.events.encoding import insert_id
from transforms.events.encoding.wire import BODY, Wire
from transforms.events.settings import EventSettings

_CONTENT_ID = "#content_id"


class ProfileWire(Wire):
    # With no time of its own, an update is the same from one run to the next.
    _hashed = Wire._hashed - {"time"}

    def __init__(
        self, settings: EventSettings, warn: Callable[[str, str], None], kind: str
    ) -> None:
        is_group = kind == "groups"
        destination = settings.destination.for_groups() if is_group else settings.destination
        super().__init__(replace(settings, destination=destination), warn)
        self._kind = IdKind.GROUP if is_group else IdKind.USER

    def encode(
        self, table: EventTable, row_set: RowSet, positions: list[int], finish: object
    ) -> list[Event]:
        self._write_canonical(table)
        table.columns[_CONTENT_ID] = self._content_ids(table)
        table.columns[fields.FINAL_ID] = [fields.PENDING_ID] * len(table)
        self._write_bodies(table)
        users, devices = map(table.column, fields.ID_FIELDS)
        # Amplitude keeps one profile for a user, whatever the device.
        names = [f"u{u}" if u else f"d{d}" for u, d in zip(users, devices, strict=True)]
        keys = [user or device for user, device in zip(users, devices, strict=True)]
        receipts = as_bytes(profile_receipts(names, table.column(_CONTENT_ID), self._kind))
        ranks = [rank or 0 for rank in table.column(fields.RANK)]
        places, origins = map(positions.__getitem__, table.numbers), repeat(row_set.origin)
        bodies = table.column(BODY)
        return list(
            map(
                Event,
                bodies,
                keys,
                users,
                ranks,
                receipts,
                places,
                repeat(b""),
                origins,
                repeat(False),
            )
        )

    def _content_ids(self, table: EventTable) -> list[str]:
        """What is cleared does not count: one format names its nulls, and another cannot."""
        name = "group_properties" if self._kind == IdKind.GROUP else "user_properties"
        texts = list(table.column(fields.CANONICAL))
        for index, properties in enumerate(table.column(name)):
            if properties and "$unset" in properties:
                kept = {key: value for key, value in properties.items() if key != "$unset"}
                event = {k: v for k, v in table.row(index).items() if k in self._hashed - {name}}
                texts[index] = jsontext.canonical(event | ({name: kept} if kept else {}))
        return insert_id.derive_all(texts, [])


def resent_profiles(row_set: RowSet) -> list[Event]:
    """Updates from dead letters go as they are, unless the ledger knows of later ones."""
    events = []
    for body, receipt, position in zip(
        row_set.rows, row_set.receipts, row_set.positions, strict=True
    ):
        user = _first_text(body, "user_id", "userId") if kind_of(receipt) == IdKind.USER else None
        key = user or _first_text(body, "device_id", "anonymousId", "group_value") or ""
        text = jsontext.canonical(body)
        events.append(Event(text, key, user, 0, receipt, position, b"", row_set.origin))
    return events


def _first_text(body: Row, *names: str) -> str | None:
    return next((str(body[name]) for name in names if body.get(name)), None)
