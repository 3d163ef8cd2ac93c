"""Writing receipts soon after each acknowledgement, into few files."""

import contextlib
import math
import time
from collections.abc import Callable

from transforms.core.receipt import Receipts, receipts_of
from transforms.core.records import Event
from transforms.ledger.faults import storage_errors
from transforms.ledger.owner import Claim
from transforms.ledger.receipt_files import (
    ReceiptFile,
    list_receipt_files,
    merged,
    write_receipts,
)
from transforms.runtime import storage

WRITE_AFTER_SECONDS = 2.0
FULL_FILE_RECEIPTS = 500_000
_SMALL_FILES_ALLOWED = 8


class Journal:
    """Each write replaces the last with a file that holds both, until that file is full."""

    def __init__(
        self,
        folder: str,
        run_id: str,
        claim: Claim | None = None,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._folder = folder
        self._run_id = run_id
        self._clock = clock
        self._unconfirmed = claim
        self._receipts: list[Receipts] = []
        self._previous_file: str | None = None
        self._due = math.inf
        self.unwritten = 0

    def record(self, events: list[Event]) -> None:
        if events:
            self._receipts.append(receipts_of(events))
            self.unwritten += len(events)
            self._due = min(self._due, self._clock() + WRITE_AFTER_SECONDS)

    def write_if_due(self) -> None:
        if self._clock() >= self._due:
            self.write()

    def write(self) -> None:
        if self._due == math.inf:
            return
        receipts = merged(self._receipts)
        with storage_errors(self._folder, "write to"):
            if self._unconfirmed:
                self._unconfirmed.confirm()
                self._unconfirmed = None
            path = write_receipts(self._folder, self._run_id, receipts)
            self.unwritten = 0
            if self._previous_file:
                storage.delete(self._previous_file)
        is_full = len(receipts) >= FULL_FILE_RECEIPTS
        self._receipts, self._previous_file = ([], None) if is_full else ([receipts], path)
        self._due = math.inf


def merge_small_files(folder: str, run_id: str) -> None:
    """Safe beside other runs: a file is deleted only once another holds all its receipts."""
    with contextlib.suppress(FileNotFoundError):
        small = [f for f in list_receipt_files(folder) if f.length < FULL_FILE_RECEIPTS // 2]
        if len(small) <= _SMALL_FILES_ALLOWED:
            return
        group: list[ReceiptFile] = []
        for file in sorted(small):
            group.append(file)
            if sum(member.length for member in group) >= FULL_FILE_RECEIPTS:
                _merge(group, folder, run_id)
                group = []
        _merge(group, folder, run_id)


def _merge(files: list[ReceiptFile], folder: str, run_id: str) -> None:
    if len(files) > 1:
        write_receipts(folder, run_id, merged(file.read() for file in files))
        for file in files:
            storage.delete(file.path)
