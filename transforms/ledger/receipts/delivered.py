"""Whether given events have been delivered, for the commands that look back."""

import numpy as np

from transforms.core.arrays import Flags, among
from transforms.core.receipt import SLOTS, IdKind, Receipts, kinds_of, occurrences_of
from transforms.ledger.receipts.files import SENT_EVENTS
from transforms.ledger.receipts.lookup import ReceiptLookup


def are_delivered(folder: str, asked: Receipts) -> Flags:
    if not len(asked):
        return np.zeros(0, bool)
    found = ReceiptLookup(folder, "", 1).on_any_day(SENT_EVENTS, range(SLOTS), asked)
    has_id = among(asked["low"], np.sort(found["low"]))
    is_same = among(
        asked["low"] ^ occurrences_of(asked), np.sort(found["low"] ^ occurrences_of(found))
    )
    return np.where(kinds_of(asked) == IdKind.MAPPED, is_same, has_id)
