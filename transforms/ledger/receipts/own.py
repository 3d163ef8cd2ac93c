"""A run's own receipts, so that a bundle that is tried again does not send again."""

from functools import partial

import numpy as np
from numpy.typing import NDArray

from transforms.core.arrays import Flags, among
from transforms.core.events import Events
from transforms.core.receipt import SLOTS, Receipts, slots_in
from transforms.ledger.faults import storage_errors
from transforms.ledger.receipts.files import (
    SENT_EVENTS,
    SLOTS_PER_BIT,
    Family,
    list_receipt_files,
)
from transforms.runtime import storage


class OwnReceipts:
    """For one bundle. A marker says which partitions were begun, so a first try reads nothing."""

    def __init__(self, folder: str, run_id: str, scratch: str, partitions: int | None) -> None:
        """With no number of `partitions`, any partition may have any device."""
        self._folder = folder
        self._run_id = run_id
        self._scratch = scratch
        self._partitions = partitions
        self._known: dict[int, NDArray[np.uint64]] = {}

    def are_delivered(self, partition: int, events: Events) -> Flags:
        if partition not in self._known:
            with storage_errors(self._folder, "read"):
                self._known[partition] = storage.retrying_vanished(partial(self._load, partition))
        if not len(self._known[partition]):
            return np.zeros(len(events), bool)
        return among(_digests(events.facts), self._known[partition])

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
    """The last part tells a profile's acknowledgement from the note that went before it."""
    digests: NDArray[np.uint64] = receipts["low"] ^ receipts["occurrence"]
    return digests
