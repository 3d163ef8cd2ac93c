"""The sessions that earlier runs have made, so that a later run can go on with them.

Each is stored in a receipt's 24 bytes, in files of the same form, under the day on which it ends.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ampfill.transforms.core.clock import DAY_MS
from ampfill.transforms.core.receipts import DAYS, RECEIPT, Receipts
from ampfill.transforms.core.sessions import Spans, slots_of_spans, spans_of
from ampfill.transforms.ledger.folder import storage_errors
from ampfill.transforms.ledger.receipts.files import Family, write_receipts
from ampfill.transforms.ledger.receipts.lookup import ReceiptLookup


@dataclass(frozen=True)
class StoredSessions:
    folder: str
    staged: str | None
    """Where new ones wait for the verdict. It is None for `check`, which stores none."""
    run_id: str

    def find(self, slots: range, first: int, last: int, take: Callable[[Spans], None]) -> None:
        def take_some(stored: Receipts) -> None:
            starts = stored["occurrence"].astype(np.int64)
            ends = stored["day"].astype(np.int64) * DAY_MS + stored["high"]
            spans = spans_of(stored["low"], starts, ends, is_session=True)
            take(spans.compress((starts <= last) & (ends >= first)))

        with storage_errors(self.folder, "read"):
            ReceiptLookup(self.folder, self.run_id, 1).since(
                max(first // DAY_MS, 0), slots, take_some
            )

    def note(self, sessions: Spans) -> None:
        sessions = sessions.compress((sessions["first"] >= 0) & (sessions["last"] < DAYS * DAY_MS))
        if not (self.staged and len(sessions)):
            return
        stored = np.empty(len(sessions), RECEIPT)
        stored["day"], stored["high"] = np.divmod(sessions["last"], DAY_MS)
        stored["slot"], stored["low"] = slots_of_spans(sessions), sessions["device"]
        stored["occurrence"] = sessions["first"]
        with storage_errors(self.folder, "write to"):
            write_receipts(self.staged, self.run_id, Family.SESSIONS, [stored])
