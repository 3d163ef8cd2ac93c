"""Finding events among earlier runs' receipts, loading only the days and devices asked about."""

import threading
from functools import partial
from itertools import compress

import numpy as np
from cachetools import LRUCache

from transforms.core.receipt import SLOTS, Receipts, places_of, receipts_of
from transforms.core.records import Event
from transforms.ledger.receipt_files import (
    SLOTS_PER_BIT,
    Index,
    ReceiptFile,
    list_receipt_files,
    merged,
)
from transforms.runtime import storage

_CACHED_RECEIPT_BYTES = 256_000_000
_CACHED_BLOCKS = 1_000


class ReceiptLookup:
    """A run's own receipts are left out, so that a retried bundle counts as the first try did."""

    def __init__(self, folder: str, run_id: str) -> None:
        self._folder = folder
        self._run_id = run_id
        self._lock = threading.Lock()
        self._files: list[ReceiptFile] | None = None
        self._indexes: dict[ReceiptFile, Index] = {}
        self._blocks: LRUCache[tuple[ReceiptFile, int], Receipts] = LRUCache(_CACHED_BLOCKS)
        self._known: LRUCache[tuple[int, range], Receipts] = LRUCache(
            _CACHED_RECEIPT_BYTES,
            getsizeof=lambda known: min(known.nbytes + 500, _CACHED_RECEIPT_BYTES),
        )

    def unsent(self, slots: range, events: list[Event]) -> list[Event]:
        """Those of the events, all in these slots, that have no receipt."""
        with self._lock:
            if not events or not self._listing():
                return events
        receipts = receipts_of(events)
        days = places_of(receipts) // SLOTS
        by_day = np.argsort(days, kind="stable")
        is_unsent = np.ones(len(events), bool)
        for chosen in np.split(by_day, np.flatnonzero(np.diff(days[by_day])) + 1):
            known = self._known_on(int(days[chosen[0]]), slots)
            if len(known):
                asked = receipts[chosen]
                is_unsent[chosen] = known.take(known.searchsorted(asked), mode="clip") != asked
        return list(compress(events, is_unsent.tolist()))

    def _listing(self) -> list[ReceiptFile]:
        if self._files is None:
            files = storage.retrying_vanished(partial(list_receipt_files, self._folder))
            self._files = [file for file in files if file.run_id != self._run_id]
        return self._files

    def _known_on(self, day: int, slots: range) -> Receipts:
        with self._lock:
            known = self._known.get((day, slots))
            if known is None:
                known = storage.retrying_vanished(partial(self._load, day, slots))
                self._known[day, slots] = known
            return known

    def _load(self, day: int, slots: range) -> Receipts:
        try:
            files = (file for file in self._listing() if file.first_day <= day <= file.last_day)
            return merged(part for file in files for part in self._parts(file, day, slots))
        except FileNotFoundError:
            self._files = None
            raise

    def _parts(self, file: ReceiptFile, day: int, slots: range) -> list[Receipts]:
        if file not in self._indexes:
            self._indexes[file] = file.read_index()
        index = self._indexes[file]
        if not index.has_slots[slots[0] // SLOTS_PER_BIT : slots[-1] // SLOTS_PER_BIT + 1].any():
            return []
        low, high = day * SLOTS + slots[0], day * SLOTS + slots[-1]
        parts = []
        for number in range(
            index.lasts.searchsorted(low), index.firsts.searchsorted(high, "right")
        ):
            block = self._blocks.get((file, number))
            if block is None:
                block = self._blocks[file, number] = file.read_block(index, number)
            start = block.searchsorted(low.to_bytes(4))
            parts.append(
                block[start : block.searchsorted(high.to_bytes(4) + b"\xff" * 12, "right")]
            )
        return parts
