"""Keeping the ledger to few files, and counting what is in them."""

import contextlib
from collections import defaultdict

import numpy as np

from transforms.core.arrays import run_starts
from transforms.core.profile_receipt import latest_only
from transforms.core.receipt import SLOTS, slots_in
from transforms.ledger.receipts.files import (
    SENT_EVENTS,
    Family,
    ReceiptFile,
    list_receipt_files,
    write_receipts,
    write_sendings,
)
from transforms.ledger.receipts.journal import FULL_FILE_RECEIPTS
from transforms.ledger.receipts.lookup import ReceiptLookup
from transforms.runtime import storage

_SMALL_FILES_ALLOWED = 8
_COUNTED_AT_ONCE = 20_000_000


def merge_small_files(folder: str, run_id: str) -> None:
    """Safe beside other runs: a file is deleted only once another holds all its receipts.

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
    """Keeps one receipt for each profile, so that the state does not grow with the runs."""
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
    """An event that has several receipts counts once."""
    files = [file for file in list_receipt_files(folder) if file.family in SENT_EVENTS]
    passes, total = 1 + sum(file.length for file in files) // _COUNTED_AT_ONCE, 0
    for share in range(passes if files else 0):
        names = (receipts["low"] + receipts["day"] for receipts in map(ReceiptFile.read, files))
        chosen = np.concatenate([some[some % passes == share] for some in names])
        chosen.sort()
        total += int(run_starts(chosen).sum())
    return total
