"""Finding events among receipts, while loading only the days and slots that are asked about."""

import enum
import threading
from collections.abc import Callable, Collection, Iterator
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
from cachetools import LRUCache
from numpy.typing import NDArray

from ampfill.transforms.core.arrays import Indexes, Mask, concat_records, grouped, is_in
from ampfill.transforms.core.events import FOR_LEDGER, Events
from ampfill.transforms.core.receipts import (
    DAYS,
    RECEIPT,
    SLOTS,
    IdKind,
    Receipts,
    are_profiles,
    as_type,
    id_kinds_of,
    occurrences_of,
    partitions_of,
    slots_in,
    states_of,
    stored_for,
)
from ampfill.transforms.ledger.folder import storage_errors
from ampfill.transforms.ledger.receipts.files import (
    SENT_EVENTS,
    SLOTS_PER_BIT,
    Family,
    Index,
    ReceiptFile,
    Sending,
    list_receipt_files,
)
from ampfill.transforms.runtime import storage

_CACHED_DAY_BYTES = 200_000_000
_SHARES_OF_A_DAY = 8
"""With one partition, a day is cut into so many parts, so that each fits in the cache."""
_CACHED_BLOCKS = 700
_BLOCKS_PER_READ = 64
_T = TypeVar("_T")


class Standing(enum.IntEnum):
    """What the ledger says of one event. The lowest that applies counts."""

    SENT = 1
    HELD = 2
    REFUSED = 3
    UNKNOWN = 4


_STANDINGS = {
    Family.CONTENT: Standing.SENT,
    Family.HELD: Standing.HELD,
    Family.REFUSED: Standing.REFUSED,
}


class Day(NamedTuple):
    """The receipts of one day and partition, one for each event, in the order of `lows`."""

    receipts: Receipts
    lows: NDArray[np.uint64]
    standings: NDArray[np.uint8]
    occurrences: NDArray[np.uint64]
    """The sorted occurrences of the events that were sent or refused."""

    def standings_of(self, asked: Receipts) -> NDArray[np.uint8]:
        at = self.lows.searchsorted(asked["low"]).clip(max=len(self.lows) - 1)
        is_found = (self.lows[at] == asked["low"]) & (self.receipts["high"][at] == asked["high"])
        return np.where(is_found, self.standings[at], np.uint8(Standing.UNKNOWN))


def were_sent(standings: NDArray[np.uint8]) -> Mask:
    return np.asarray(standings == Standing.SENT)


def _are_in(receipts: Receipts, slots: range) -> Mask:
    are_in: Mask = (receipts["slot"] >= slots[0]) & (receipts["slot"] <= slots[-1])
    return are_in


class ReceiptLookup:
    """Finds what earlier runs have sent.

    A run's own receipts are left out, so that a retried bundle counts as the first try did.
    """

    def __init__(self, folder: str, run_id: str, partitions: int) -> None:
        self._folder = folder
        self._run_id = run_id
        self._partitions = partitions if partitions > 1 else _SHARES_OF_A_DAY
        self._lock = threading.RLock()
        self._files: list[ReceiptFile] | None = None
        self._indexes: dict[ReceiptFile, Index] = {}
        self._blocks: LRUCache[tuple[ReceiptFile, int], Receipts] = LRUCache(_CACHED_BLOCKS)
        self._days: LRUCache[tuple[int, int], Day] = LRUCache(
            _CACHED_DAY_BYTES,
            getsizeof=lambda day: min(sum(part.nbytes for part in day) + 1_000, _CACHED_DAY_BYTES),
        )

    def has(self, family: Family) -> bool:
        with self._lock:
            return any(file.family is family for file in self._listing())

    def look(self, events: Receipts) -> tuple[NDArray[np.uint8], Mask]:
        """Return each event's standing, and whether an earlier event has its occurrence."""
        standings = np.full(len(events), Standing.UNKNOWN, np.uint8)
        is_shared = np.zeros(len(events), bool)
        for day, places in self.days_of(events):
            asked = events.take(places)
            standings[places] = day.standings_of(asked)
            is_shared[places] = is_in(occurrences_of(asked), day.occurrences)
        return standings, is_shared

    def has_sent(self, receipts: Receipts) -> Mask:
        """Find which receipts were sent. Each must have its device's slot, and not a key's."""
        events = as_type(receipts, FOR_LEDGER)
        events["device_slot"] = events["slot"]
        return were_sent(self.look(events)[0])

    def days_of(self, events: Receipts) -> Iterator[tuple[Day, Indexes]]:
        """Yield each day that has receipts, with the indexes of the asked events on it."""
        days = events["day"].astype(np.int64)
        if not len(days) or not self._dated(int(days.min()), int(days.max())):
            return
        keys = days * self._partitions + partitions_of(events["device_slot"], self._partitions)
        for key, places in grouped(keys):
            day = self._day(*divmod(key, self._partitions))
            if len(day.lows):
                yield day, places

    def on_any_day(self, families: Collection[Family], slots: range, asked: Receipts) -> Receipts:
        """Find the receipts with the digest of an asked event.

        All asked events are in these slots.
        """
        lows = np.sort(asked["low"].astype(np.uint64))
        sieve = np.zeros(1 << (16 * len(lows)).bit_length(), bool)
        sieve[lows % len(sieve)] = True

        def scan() -> Receipts:
            found = []
            for file in self._listing():
                for block in self._blocks_with(file, slots) if file.family in families else ():
                    likely = block.compress(sieve[block["low"] & len(sieve) - 1])
                    found.append(likely.compress(is_in(likely["low"], lows)))
            return concat_records(found, RECEIPT)

        return self._reading(scan)

    def since(self, day: int, slots: range, take: Callable[[Receipts], None]) -> None:
        """Pass on the receipts of these slots from this day on, in parts. Some may come twice."""

        def read() -> None:
            for file in self._dated(day, DAYS):
                for block in self._blocks_with(file, slots):
                    take(block.compress(_are_in(block, slots) & (block["day"] >= day)))
                self._blocks.clear()

        self._reading(read)

    def in_slots(self, files: list[ReceiptFile], slots: range) -> Receipts:
        """Read these files' receipts in a range of slots. Raises FileNotFoundError."""
        with self._lock:
            blocks = (block for file in files for block in self._blocks_with(file, slots))
            return concat_records(
                [block.compress(_are_in(block, slots)) for block in blocks], RECEIPT
            )

    def _listing(self) -> list[ReceiptFile]:
        if self._files is None:
            files = storage.retrying_vanished(partial(list_receipt_files, self._folder))
            self._files = [file for file in files if file.run_id != self._run_id]
        return self._files

    def _dated(self, first: int, last: int) -> list[ReceiptFile]:
        with self._lock:
            files = (f for f in self._listing() if f.first_day <= last and first <= f.last_day)
            return [file for file in files if file.family.is_by_day]

    def _reading(self, action: Callable[[], _T]) -> _T:
        def attempt() -> _T:
            try:
                return action()
            except FileNotFoundError:
                self._files = None
                raise

        with self._lock:
            return storage.retrying_vanished(attempt)

    def _day(self, number: int, partition: int) -> Day:
        with self._lock:
            day = self._days.get((number, partition))
            if day is None:
                slots = slots_in(partition, self._partitions)
                day = self._days[number, partition] = self._reading(
                    partial(self._load, number, slots)
                )
            return day

    def _load(self, number: int, slots: range) -> Day:
        parts, labels = [], [np.empty(0, np.uint8)]
        for file in self._dated(number, number):
            for block in self._blocks_with(file, slots, number):
                parts.append(block.compress(_are_in(block, slots) & (block["day"] == number)))
                labels.append(np.full(len(parts[-1]), _STANDINGS[file.family], np.uint8))
        receipts, standings = concat_records(parts, RECEIPT), np.concatenate(labels)
        by_standing = np.argsort(standings, kind="stable")
        lows, firsts = np.unique(receipts["low"][by_standing].astype(np.uint64), return_index=True)
        receipts, standings = receipts.take(by_standing[firsts]), standings[by_standing[firsts]]
        counted = (standings == Standing.SENT) | (standings == Standing.REFUSED)
        return Day(receipts, lows, standings, np.sort(occurrences_of(receipts)[counted]))

    def _blocks_with(
        self, file: ReceiptFile, slots: range, day: int | None = None
    ) -> Iterator[Receipts]:
        if file not in self._indexes:
            self._indexes[file] = file.read_index()
        index = self._indexes[file]
        if not index.has_slots[slots[0] // SLOTS_PER_BIT : slots[-1] // SLOTS_PER_BIT + 1].any():
            return
        if not file.family.is_by_day:
            low, high = slots[0] * SLOTS, slots.stop * SLOTS - 1
        else:
            first, last = (file.first_day, file.last_day) if day is None else (day, day)
            low, high = first * SLOTS + slots[0], last * SLOTS + slots[-1]
        stop = int(index.firsts.searchsorted(high, "right"))
        for number in range(index.lasts.searchsorted(low), stop):
            if (file, number) not in self._blocks:
                limit = min(stop, number + _BLOCKS_PER_READ)
                end = next((n for n in range(number, limit) if (file, n) in self._blocks), limit)
                for at, block in enumerate(file.read_blocks(index, range(number, end)), number):
                    self._blocks[file, at] = block
            yield self._blocks[file, number]


class OwnReceipts:
    """A run's own receipts, so that a bundle that is tried again does not send again.

    A marker says which partitions were begun, so a first try reads nothing.
    """

    def __init__(self, folder: str, run_id: str, scratch: str, partitions: int | None) -> None:
        """If `partitions` is None, any partition may have any device."""
        self._folder = folder
        self._run_id = run_id
        self._scratch = scratch
        self._partitions = partitions
        self._known: dict[int, NDArray[np.uint64]] = {}

    def are_delivered(self, partition: int, events: Events) -> Mask:
        if partition not in self._known:
            with storage_errors(self._folder, "read"):
                self._known[partition] = storage.retrying_vanished(partial(self._load, partition))
        if not len(self._known[partition]):
            return np.zeros(len(events), bool)
        return is_in(_digests(events.facts), self._known[partition])

    def _load(self, partition: int) -> NDArray[np.uint64]:
        marker, found = storage.join(self._scratch, f"begun-{partition}"), [np.empty(0, np.uint64)]
        if not storage.exists(marker):
            storage.write(marker, b"")
            return found[0]
        slots = slots_in(partition, self._partitions) if self._partitions else range(SLOTS)
        bits = slice(slots[0] // SLOTS_PER_BIT, slots[-1] // SLOTS_PER_BIT + 1)
        for file in list_receipt_files(self._folder):
            if file.run_id != self._run_id or file.family not in (*SENT_EVENTS, Family.PROFILES):
                continue
            # Only a derived id's slot is its device's.
            if file.family is not Family.CONTENT or file.read_index().has_slots[bits].any():
                found.append(_digests(file.read()))
        return np.sort(np.concatenate(found))


def _digests(receipts: Receipts) -> NDArray[np.uint64]:
    """Digest receipts. The last part tells a profile's acknowledgement from its earlier note."""
    digests: NDArray[np.uint64] = receipts["low"] ^ receipts["occurrence"]
    return digests


def are_delivered(folder: str, asked: Receipts) -> Mask:
    if not len(asked):
        return np.zeros(0, bool)
    lookup = ReceiptLookup(folder, "", 1)
    found = lookup.on_any_day(SENT_EVENTS, range(SLOTS), asked)
    has_id = is_in(asked["low"], np.sort(found["low"]))
    is_same = is_in(
        asked["low"] ^ occurrences_of(asked), np.sort(found["low"] ^ occurrences_of(found))
    )
    delivered = np.where(id_kinds_of(asked) == IdKind.MAPPED, is_same, has_id)
    if are_profiles(asked).any():
        stored = stored_for(asked, lookup.on_any_day([Family.PROFILES], range(SLOTS), asked))
        # A later update makes a letter as needless as its own delivery does.
        is_numbered = are_profiles(asked) & (states_of(asked) > 0)
        delivered |= is_numbered & (states_of(stored) >= states_of(asked))
    return delivered


def sendings_of(folder: str, asked: Receipts) -> list[Sending | None]:
    """Find the latest sending of each asked event."""
    lows, days = np.sort(asked["low"].astype(np.uint64)), asked["day"]

    def find() -> dict[int, Sending]:
        found: list[tuple[Sending, Receipts]] = []
        for file in list_receipt_files(folder) if len(asked) else ():
            has_day = np.any((file.first_day <= days) & (days <= file.last_day))
            if file.family is Family.IDS or (file.family is Family.CONTENT and has_day):
                sent = file.read_sendings().items()
                found += [(one, some["low"][is_in(some["low"], lows)]) for one, some in sent]
        found.sort(key=lambda pair: pair[0].span)
        return {low: sending for sending, some in found for low in some.tolist()}

    return list(map(storage.retrying_vanished(find).get, asked["low"].tolist()))
