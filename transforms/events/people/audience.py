"""Whose events a run takes: not those of suppressed ids and, with --sample, only some devices'."""

from collections.abc import Iterable
from functools import reduce
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from transforms.core.arrays import Flags, Indexes, places_in
from transforms.core.columns.column import Column, Store
from transforms.core.columns.scope import Scope, Warn
from transforms.core.event_table import EventTable
from transforms.core.receipt import mixed
from transforms.core.suppressed import Suppressed
from transforms.events.people.ids import BODY_IDS, are_absent, ids_in

_NO_ID = np.uint64(0)


class Audience:
    def __init__(self, suppressed: Suppressed, sample: float | None, is_of_users: bool) -> None:
        """A table of users is sampled by user, as each profile's rows must go together."""
        self.suppresses = bool(suppressed)
        self._suppressed = suppressed
        self._sample = sample
        self._sampled_by = ("user_id", "device_id") if is_of_users else ("device_id", "user_id")
        self._are_listed: WeakKeyDictionary[Store, Flags] = WeakKeyDictionary()
        """A row's id is mostly its event's too, in the same store."""

    def leave_out_suppressed(self, ids: Iterable[Column], scope: Scope) -> None:
        is_theirs = np.zeros(len(scope), bool)
        for column in ids:
            if (store := column.store).size:
                if store not in self._are_listed:
                    known = ids_in(store)
                    are_listed = self._suppressed.has(known.utf8, known.digests)
                    self._are_listed[store] = np.append(are_listed, False)
                is_theirs |= self._are_listed[store][column.codes]
        scope.warn.tally.suppressed += int(np.sum(is_theirs & scope.active()))
        scope.leave_out(is_theirs)

    def leave_out(self, table: EventTable, scope: Scope) -> None:
        """An event with no id stays, to become a dead letter."""
        if self.suppresses:
            self.leave_out_suppressed((table["user_id"], table["device_id"]), scope)
        if self._sample is not None:
            first, second = (_digests(table[name]) for name in self._sampled_by)
            digests = np.where(first == _NO_ID, second, first)
            # Mixed, as the digest's own top bits choose the partition.
            is_outside = (mixed(digests) >> 11) >= self._sample * 2**53
            scope.leave_out(is_outside & (digests != _NO_ID))

    def places_among(self, bodies: Column, warn: Warn) -> Indexes:
        """Of the bodies that go again as they are, in any destination's form."""
        table, scope = EventTable.of_rows(np.arange(len(bodies))), Scope(len(bodies), warn)
        for field, names in BODY_IDS.items():
            table[field] = reduce(Column.otherwise, map(bodies.child, names))
        self.leave_out(table, scope)
        warn.tally.filtered += int(np.sum(~scope.is_open))
        return places_in(scope.is_open)


def _digests(ids: Column) -> NDArray[np.uint64]:
    if not ids.store.size:
        return np.full(len(ids), _NO_ID)
    known = ids_in(ids.store)
    return np.append(np.where(are_absent(known), _NO_ID, known.digests), _NO_ID)[ids.codes]
