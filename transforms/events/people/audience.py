"""Whose events a run takes: not those of suppressed ids and, with --sample, only some devices'."""

import re
from collections.abc import Iterable
from functools import lru_cache, reduce
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from ampfill.transforms.core.arrays import Indexes, Mask, indexes_of
from ampfill.transforms.core.columns import texts
from ampfill.transforms.core.columns.column import Column, Store
from ampfill.transforms.core.columns.kinds import INT, WORDS
from ampfill.transforms.core.columns.scope import Scope, Warn
from ampfill.transforms.core.columns.text_stores import Strings
from ampfill.transforms.core.errors import Refused
from ampfill.transforms.core.event_table import EventTable
from ampfill.transforms.core.fields import PLACEHOLDER_IDS
from ampfill.transforms.core.names import fold
from ampfill.transforms.core.receipts import mixed
from ampfill.transforms.core.suppressed import Suppressed
from ampfill.transforms.events.values.conversions import without_padding
from ampfill.transforms.events.values.ids import id_text

BODY_IDS = {"user_id": ("user_id", "userId"), "device_id": ("device_id", "anonymousId")}
"""Where an event, and a gateway's message, have their ids."""
_NO_IDS = pa.array(["", *PLACEHOLDER_IDS], pa.large_string())
_ID_NAME = re.compile(
    r"((domain|network)?user|userpseudo|device|anonymous|distinct)id|(user)?email(address)?"
)


@lru_cache(maxsize=20_000)
def is_id_name(name: str) -> bool:
    """Whether a column of this name says whose its row is, even if the mapping does not use it."""
    return bool(_ID_NAME.fullmatch(fold(name)))


def as_id(value: Any) -> str:
    """Spell a value as the id that would be sent. What is no id gives empty text."""
    try:
        text = id_text("id", without_padding(value) if type(value) is str else value, True) or ""
    except Refused:
        return ""
    return "" if text.lower() in PLACEHOLDER_IDS else text


def ids_in(store: Store) -> Store:
    """Convert a store's values to ids as text. Mostly, that is the same store."""
    if store.may_hold == INT and store.integers.min() >= 0:
        return Strings(store.json)
    data, offsets = texts.buffer_of(store.utf8)
    is_plain = store.kinds == WORDS
    if len(data):
        first, last = data.take(offsets[:-1], mode="clip"), data.take(offsets[1:] - 1, mode="clip")
        is_plain &= (np.minimum(first, last) > ord(" ")) & (np.maximum(first, last) <= ord("~"))
        has_point_zero = texts.counts_between(texts.places_of(data, b".0"), offsets) > 0
        is_plain &= ~(has_point_zero & (last == ord("0")))
    if is_plain.all():
        return store
    places, at = store.every.copy(), indexes_of(~is_plain)
    places[at] = store.size + np.arange(len(at))
    mended = Store(list(map(as_id, store.read(at)))).utf8
    return Strings(texts.taken(pa.concat_arrays([store.utf8, mended]), places))


def are_absent(ids: Store) -> Mask:
    """Mark the empty ids and placeholders in a store that `ids_in` made."""
    return texts.as_mask(pc.is_in(pc.ascii_lower(ids.utf8.view(pa.large_string())), _NO_IDS))


_NO_ID = np.uint64(0)


class Audience:
    def __init__(self, suppressed: Suppressed, sample: float | None, is_of_users: bool) -> None:
        """A table of users is sampled by user, as each profile's rows must go together."""
        self.suppresses = bool(suppressed)
        self._suppressed = suppressed
        self._sample = sample
        self._sampled_by = ("user_id", "device_id") if is_of_users else ("device_id", "user_id")
        self._are_listed: WeakKeyDictionary[Store, Mask] = WeakKeyDictionary()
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
        """Leave out suppressed and unsampled events.

        One with no id stays, to become a dead letter.
        """
        if self.suppresses:
            self.leave_out_suppressed((table["user_id"], table["device_id"]), scope)
        if self._sample is not None:
            first, second = (_digests(table[name]) for name in self._sampled_by)
            digests = np.where(first == _NO_ID, second, first)
            # Mixed, as the digest's own top bits choose the partition.
            is_outside = (mixed(digests) >> 11) >= self._sample * 2**53
            scope.leave_out(is_outside & (digests != _NO_ID))

    def places_among(self, bodies: Column, warn: Warn) -> Indexes:
        """Pick the wanted ones of replayed bodies, which may have any destination's form."""
        table, scope = EventTable.of_rows(np.arange(len(bodies))), Scope(len(bodies), warn)
        for field, names in BODY_IDS.items():
            table[field] = reduce(Column.otherwise, map(bodies.child, names))
        self.leave_out(table, scope)
        warn.tally.filtered += int(np.sum(~scope.is_open))
        return indexes_of(scope.is_open)


def _digests(ids: Column) -> NDArray[np.uint64]:
    if not ids.store.size:
        return np.full(len(ids), _NO_ID)
    known = ids_in(ids.store)
    return np.append(np.where(are_absent(known), _NO_ID, known.digests), _NO_ID)[ids.codes]
