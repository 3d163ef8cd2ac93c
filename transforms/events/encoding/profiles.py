"""Profile updates as the bytes that go on the wire. The ledger gives them their insert_ids."""

import numpy as np
from numpy.typing import NDArray

from transforms.core import fields
from transforms.core.columns.built import objects_or_nulls
from transforms.core.columns.column import choose, constant, nulls
from transforms.core.columns.texts import Texts, side_by_side
from transforms.core.event_table import EventTable
from transforms.core.events import Events
from transforms.core.profile_receipt import profile_receipts
from transforms.core.receipt import IdKind
from transforms.core.rows import RowSet
from transforms.events.encoding import insert_id
from transforms.events.encoding.facts import events_of
from transforms.events.encoding.wire import Wire
from transforms.events.settings import EventSettings


class ProfileWire(Wire):
    def __init__(self, settings: EventSettings, is_group: bool) -> None:
        destination = settings.destination
        super().__init__(settings, destination.for_groups() if is_group else destination)
        self._kind = IdKind.GROUP if is_group else IdKind.USER
        self._properties = "group_properties" if is_group else "user_properties"

    def _identify(self, table: EventTable) -> None:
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
        """What is cleared does not count: one format names its nulls, and another cannot."""
        entries = table[self._properties].entries()
        if (is_cleared := entries.keys.is_among("$unset")).any():
            table = table.copy()
            table[self._properties] = objects_or_nulls(entries.only(~is_cleared), len(table))
        digests = insert_id.digest_all(table.text(), nulls(len(table)))
        return np.frombuffer(digests, ">u8")[::2].astype(np.uint64)
