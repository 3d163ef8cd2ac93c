"""Changing receipt files once written: merging them, and taking receipts back for a repair."""

import contextlib
from collections import defaultdict
from collections.abc import Callable
from operator import itemgetter

import numpy as np

from ampfill.transforms.core.arrays import Mask, concat_records, is_in, run_starts
from ampfill.transforms.core.receipts import (
    KIND_BITS,
    RECEIPT,
    SLOTS,
    IdKind,
    Receipts,
    id_kinds_of,
    latest_only,
    slots_in,
    under_any_name,
)
from ampfill.transforms.ledger.folder import orders_folder, receipts_folder
from ampfill.transforms.ledger.history import History
from ampfill.transforms.ledger.receipts.files import (
    SENT_EVENTS,
    Family,
    ReceiptFile,
    Sending,
    list_receipt_files,
    write_receipts,
    write_sendings,
)
from ampfill.transforms.ledger.receipts.journal import FULL_FILE_RECEIPTS
from ampfill.transforms.ledger.receipts.lookup import ReceiptLookup
from ampfill.transforms.runtime import storage

_SMALL_FILES_ALLOWED = 8
_COUNTED_AT_ONCE = 20_000_000


def merge_small_files(folder: str, run_id: str) -> None:
    """Merge small files. One is deleted only once another has its receipts, so other runs are safe.

    A merged file bears the name of this run, which is ending. One that is still going passes over
    the files that bear its own.
    """
    with contextlib.suppress(FileNotFoundError):
        small = defaultdict(list)
        for file in list_receipt_files(folder):
            if file.length < FULL_FILE_RECEIPTS // 2 and file.family is not Family.PROFILES:
                small[file.family].append(file)
        for files in small.values():
            if len(files) > _SMALL_FILES_ALLOWED:
                _merge_in_groups(files, folder, run_id)


def _merge_in_groups(files: list[ReceiptFile], folder: str, run_id: str) -> None:
    group: list[ReceiptFile] = []
    for file in sorted(files):
        group.append(file)
        if sum(member.length for member in group) >= FULL_FILE_RECEIPTS:
            _merge(group, folder, run_id)
            group = []
    _merge(group, folder, run_id)


def _merge(files: list[ReceiptFile], folder: str, run_id: str) -> None:
    if len(files) <= 1:
        return
    family = files[0].family
    if family in SENT_EVENTS:
        # Two files have the same sending only if one was to replace the other.
        parts = {one: some for file in files for one, some in file.read_sendings().items()}
        write_sendings(folder, run_id, family, parts)
    else:
        write_receipts(folder, run_id, family, (file.read() for file in files))
    storage.delete(*(file.path for file in files))


def compact_profiles(folder: str, run_id: str) -> None:
    """Keep one receipt for each profile, so that the state does not grow with the runs."""
    with contextlib.suppress(FileNotFoundError):
        files = [file for file in list_receipt_files(folder) if file.family is Family.PROFILES]
        if not any(file.run_id == run_id for file in files):
            return
        shares = -(-sum(file.length for file in files) // FULL_FILE_RECEIPTS)
        lookup = ReceiptLookup(folder, "", shares)
        for share in range(min(shares, SLOTS)):
            receipts = latest_only(lookup.in_slots(files, slots_in(share, min(shares, SLOTS))))
            if len(receipts):
                write_receipts(folder, run_id, Family.PROFILES, [receipts])
        storage.delete(*(file.path for file in files))


def count_sent_events(folder: str) -> int:
    """Count the sent events. One that has several receipts counts once."""
    files = [file for file in list_receipt_files(folder) if file.family in SENT_EVENTS]
    passes, total = 1 + sum(file.length for file in files) // _COUNTED_AT_ONCE, 0
    for share in range(passes if files else 0):
        names = (receipts["low"] + receipts["day"] for receipts in map(ReceiptFile.read, files))
        chosen = np.concatenate([some[some % passes == share] for some in names])
        chosen.sort()
        total += int(run_starts(chosen).sum())
    return total


class Repair:
    """Takes receipts back, so that the next run sends their events again.

    Its steps are in such an order that a repair which is cut short leaves only more to read.
    """

    def __init__(self, ledger: str, run_id: str) -> None:
        self._folder, self._run_id = receipts_folder(ledger), run_id
        History(ledger, run_id).reopen()
        files = list_receipt_files(self._folder)
        self._held = [file for file in files if file.family is Family.HELD]
        self._orders = list_receipt_files(orders_folder(ledger))

    def forget_occurrences(self, lost: Receipts) -> None:
        """Let other versions of these events go, which were held or would not book their orders."""
        self._held = _without(self._held, lost, _occurrences)
        self._orders = _without(self._orders, lost, _occurrences)

    def forget(self, file: ReceiptFile, parts: dict[Sending, tuple[Receipts, Mask]]) -> None:
        """Take receipts back. `parts` are all of the file's, each with a mask of those to take."""
        lost = concat_records(
            [receipts.compress(is_lost) for receipts, is_lost in parts.values()], RECEIPT
        )
        if not len(lost):
            return
        # Or they could be held as other versions of events that still have receipts.
        if len(unkeyed := lost.compress(id_kinds_of(lost) != IdKind.KEYED)):
            write_receipts(self._folder, self._run_id, Family.REFUSED, [unkeyed])
        self._held = _without(self._held, lost, itemgetter("low"))
        kept = {one: some.compress(~is_lost) for one, (some, is_lost) in parts.items()}
        if kept := {one: some for one, some in kept.items() if len(some)}:
            write_sendings(self._folder, file.run_id, file.family, kept)
        storage.delete(file.path)


def _occurrences(receipts: Receipts) -> Receipts:
    return under_any_name(receipts["occurrence"]) >> KIND_BITS


def _without(
    files: list[ReceiptFile], lost: Receipts, known_by: Callable[[Receipts], Receipts]
) -> list[ReceiptFile]:
    """Write files again without the receipts that are like lost ones, and list what is left."""
    left, gone = [], np.sort(known_by(lost).astype(np.uint64))
    first_day, last_day = lost["day"].min(), lost["day"].max()
    for file in files:
        receipts = (
            file.read() if file.first_day <= last_day and first_day <= file.last_day else lost[:0]
        )
        kept = receipts.compress(~is_in(known_by(receipts), gone))
        if len(kept) == len(receipts):
            left.append(file)
            continue
        if len(kept):
            left.append(
                write_receipts(file.path.rpartition("/")[0], file.run_id, file.family, [kept])
            )
        storage.delete(file.path)
    return left
