"""Taking receipts back, so that the next run sends their events again."""

import numpy as np

from transforms.core.arrays import Flags, among, joined
from transforms.core.receipt import RECEIPT, IdKind, Receipts, kinds_of
from transforms.ledger.faults import receipts_folder
from transforms.ledger.inputs.history import History
from transforms.ledger.receipts.files import (
    Family,
    ReceiptFile,
    list_receipt_files,
    write_receipts,
    write_sendings,
)
from transforms.ledger.receipts.sendings import Sending
from transforms.runtime import storage


class Repair:
    """Its steps are in such an order that one which is cut short leaves only more to read."""

    def __init__(self, ledger: str, run_id: str) -> None:
        self._folder, self._run_id = receipts_folder(ledger), run_id
        History(ledger, run_id).reopen()
        files = list_receipt_files(self._folder)
        self._held = [file for file in files if file.family is Family.HELD]

    def forget(self, file: ReceiptFile, parts: dict[Sending, tuple[Receipts, Flags]]) -> None:
        """`parts` are all of the file's receipts, with which of them to take back."""
        lost = joined([receipts.compress(is_lost) for receipts, is_lost in parts.values()], RECEIPT)
        if not len(lost):
            return
        # Or they could be held as other versions of events that still have receipts.
        if len(unkeyed := lost.compress(kinds_of(lost) != IdKind.KEYED)):
            write_receipts(self._folder, self._run_id, Family.REFUSED, [unkeyed])
        self._held = [left for held in self._held for left in self._without(held, lost)]
        kept = {one: some.compress(~is_lost) for one, (some, is_lost) in parts.items()}
        if kept := {one: some for one, some in kept.items() if len(some)}:
            write_sendings(self._folder, file.run_id, file.family, kept)
        storage.delete(file.path)

    def _without(self, file: ReceiptFile, lost: Receipts) -> list[ReceiptFile]:
        if file.last_day < lost["day"].min() or lost["day"].max() < file.first_day:
            return [file]
        receipts = file.read()
        kept = receipts.compress(~among(receipts["low"], np.sort(lost["low"].astype(np.uint64))))
        if len(kept) == len(receipts):
            return [file]
        left = [write_receipts(self._folder, file.run_id, file.family, [kept])] if len(kept) else []
        storage.delete(file.path)
        return left
