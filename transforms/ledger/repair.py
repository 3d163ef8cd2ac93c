"""Taking receipts back, so that the next run sends their events again."""

import numpy as np

from transforms.core.arrays import among
from transforms.core.receipt import IdKind, Receipts, kinds_of
from transforms.ledger.ledger import history_in, receipts_folder
from transforms.ledger.receipts.files import SENT_EVENTS, Family, list_receipt_files, write_receipts
from transforms.runtime import storage


def forget(ledger: str, run_id: str, missing: Receipts) -> None:
    """In this order, a repair that is cut short leaves only more to read."""
    folder, lows = receipts_folder(ledger), np.sort(missing["low"].astype(np.uint64))
    history_in(ledger, run_id).reopen()
    # They are no changed rows, although their line items have receipts.
    if len(derived := missing.compress(kinds_of(missing) == IdKind.CONTENT)):
        write_receipts(folder, run_id, Family.REFUSED, [derived])
    for file in list_receipt_files(folder):
        if file.family in (*SENT_EVENTS, Family.SEEN, Family.HELD):
            receipts = file.read()
            kept = receipts.compress(~among(receipts["low"], lows))
            if 0 < len(kept) < len(receipts):
                write_receipts(folder, file.run_id, file.family, [kept])
            if len(kept) < len(receipts):
                storage.delete(file.path)
