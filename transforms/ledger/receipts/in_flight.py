"""Notes of the events that a request may have delivered, kept until they have receipts.

A note is stored before its request is made. It is the event's receipt, except that a `key`'s has
the device in place of the occurrence: Amplitude drops a repeated id only on the same device. A
mapped insert_id needs no note, as it is known together with its device.
"""

import contextlib
import threading
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from transforms.core.arrays import Flags, among, joined
from transforms.core.events import FOR_LEDGER, Events
from transforms.core.receipt import (
    KIND_BITS,
    RECEIPT,
    SLOTS,
    IdKind,
    Receipts,
    as_type,
    kinds_of,
    only_receipts,
)
from transforms.ledger.faults import storage_errors
from transforms.ledger.receipts.files import Family, list_receipt_files, write_receipts
from transforms.ledger.receipts.lookup import ReceiptLookup, were_sent
from transforms.runtime import storage

_NONE = np.empty(0, RECEIPT)


def notes_folder(receipts: str) -> str:
    """Apart from the receipts, as a note binds no ledger to a key."""
    return storage.join(receipts.rpartition("/")[0], "in_flight")


def notes_of(facts: Receipts) -> Receipts:
    """One for each of the events."""
    notes = only_receipts(facts)
    if (is_keyed := kinds_of(notes) == IdKind.KEYED).any():
        devices = facts["device_slot"][is_keyed].astype(np.uint64)
        notes["occurrence"][is_keyed] = devices << KIND_BITS | np.uint64(IdKind.KEYED)
    return notes


class Outstanding(NamedTuple):
    notes: Receipts
    paths: list[str]
    """The files that these replace, once the receipts so far are stored."""


class FlightLog:
    """One sender's notes. Threads that ask at the same time share one write."""

    def __init__(self, folder: str, run_id: str) -> None:
        self._folder = folder
        self._run_id = run_id
        self._lock, self._writing = threading.Lock(), threading.Lock()
        self._under_way: dict[Events, Receipts] = {}
        self._unwritten: dict[Events, Receipts] = {}
        self._unanswered = _NONE
        self._paths: list[str] = []

    def note(self, events: Events) -> None:
        """Returns once they are stored."""
        kinds = kinds_of(events.facts)
        if not (is_wanted := (kinds == IdKind.CONTENT) | (kinds == IdKind.KEYED)).any():
            return
        notes = notes_of(events.facts).compress(is_wanted)
        with self._lock:
            self._under_way[events] = self._unwritten[events] = notes
        with self._writing, storage_errors(self._folder, "write to"):
            with self._lock:
                batch = dict(self._unwritten) if events in self._unwritten else {}
            if batch:
                path = write_receipts(self._folder, self._run_id, Family.IN_FLIGHT, batch.values())
                with self._lock:
                    self._paths.append(path)
                    for one in batch:
                        del self._unwritten[one]

    def end(self, events: Events, is_unsure: bool) -> None:
        """Their request is over. If it may have delivered them, their notes stay."""
        with self._lock:
            notes = self._under_way.pop(events, _NONE)
            if is_unsure:
                self._unanswered = joined([_without(self._unanswered, notes), notes], RECEIPT)

    def settle(self, events: Events) -> None:
        """They were acknowledged, or became dead letters."""
        with self._lock:
            self._unanswered = _without(self._unanswered, events.facts)

    def outstanding(self) -> Outstanding:
        with self._lock:
            # A request that is still to be noted may yet be called off.
            noted = (one for key, one in self._under_way.items() if key not in self._unwritten)
            return Outstanding(joined([self._unanswered, *noted], RECEIPT), self._paths.copy())

    def keep_only(self, outstanding: Outstanding) -> None:
        notes, old = outstanding
        new = []
        if old and len(notes):
            new.append(write_receipts(self._folder, self._run_id, Family.IN_FLIGHT, [notes]))
        with self._lock:
            self._paths = [*new, *(path for path in self._paths if path not in old)]
        storage.delete(*old)


def _without(notes: Receipts, others: Receipts) -> Receipts:
    return notes.compress(~among(notes["low"], np.sort(others["low"]))) if len(notes) else notes


def earlier_notes(folder: str, run_id: str) -> Receipts:
    """Those that other runs have left."""

    def read() -> Receipts:
        files = list_receipt_files(folder)
        return joined([file.read() for file in files if file.run_id != run_id], RECEIPT)

    return storage.retrying_vanished(read)


def clear_notes(receipts: str, run_id: str, days: Collection[int]) -> None:
    """For a run that has finished: its own, and others' for events that now have receipts."""
    folder = notes_folder(receipts)
    with contextlib.suppress(FileNotFoundError):
        files = list_receipt_files(folder)
        others = [file for file in files if file.run_id != run_id]
        notes = joined([file.read() for file in others], RECEIPT)
        kept = notes.compress(~_have_receipts(notes, receipts, days))
        if len(kept) == len(notes) and not files[1:]:
            files = [file for file in files if file not in others]
        elif len(kept):
            write_receipts(folder, max(file.run_id for file in others), Family.IN_FLIGHT, [kept])
        storage.delete(*(file.path for file in files))


def _have_receipts(notes: Receipts, receipts: str, days: Collection[int]) -> Flags:
    """Only the run's own days are looked at, so that an old note costs later runs nothing."""
    lookup, have = ReceiptLookup(receipts, "", 1), np.zeros(len(notes), bool)
    is_keyed = kinds_of(notes) == IdKind.KEYED
    is_asked = ~is_keyed & np.isin(notes["day"], list(days))
    asked = as_type(notes.compress(is_asked), FOR_LEDGER)
    asked["device_slot"] = asked["slot"]
    have[is_asked] = were_sent(lookup.look(asked)[0])
    if days and is_keyed.any():
        found = lookup.on_any_day([Family.IDS], range(SLOTS), notes.compress(is_keyed))
        have |= among(notes["low"], np.sort(found["low"]))
    return have
