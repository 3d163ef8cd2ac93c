"""Whether given events have been delivered, for the commands that look back."""

import numpy as np

from transforms.core.arrays import Flags, among
from transforms.core.profile_receipt import states_of, stored_for
from transforms.core.receipt import SLOTS, IdKind, Receipts, are_profiles, kinds_of, occurrences_of
from transforms.ledger.receipts.files import SENT_EVENTS, Family
from transforms.ledger.receipts.lookup import ReceiptLookup


def are_delivered(folder: str, asked: Receipts) -> Flags:
    if not len(asked):
        return np.zeros(0, bool)
    lookup = ReceiptLookup(folder, "", 1)
    found = lookup.on_any_day(SENT_EVENTS, range(SLOTS), asked)
    has_id = among(asked["low"], np.sort(found["low"]))
    is_same = among(
        asked["low"] ^ occurrences_of(asked), np.sort(found["low"] ^ occurrences_of(found))
    )
    delivered = np.where(kinds_of(asked) == IdKind.MAPPED, is_same, has_id)
    if are_profiles(asked).any():
        stored = stored_for(asked, lookup.on_any_day([Family.PROFILES], range(SLOTS), asked))
        # A later update makes a letter as needless as its own delivery does.
        is_numbered = are_profiles(asked) & (states_of(asked) > 0)
        delivered |= is_numbered & (states_of(stored) >= states_of(asked))
    return delivered
