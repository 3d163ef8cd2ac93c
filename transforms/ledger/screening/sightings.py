"""What the screen keeps of every event until it has seen them all."""

import numpy as np

from transforms.core.arrays import Indexes, among, run_starts
from transforms.core.events import FOR_LEDGER
from transforms.core.receipt import Receipts

SIGHTING = np.dtype(
    [*FOR_LEDGER.descr, ("file", "u4"), ("ticket", "u4"), ("standing", "u1"), ("traits", "u1")]
)
"""A ticket numbers events in their order of arrival."""

MAY_BE_CHANGED = 1
"""A trait: the ledger knows of something that it could be another version of."""
BOOKS_REVENUE = 2
IS_FINISHED = 4
"""A trait: `send` would not read its file again, as `check` does."""


MAY_BE_MISREAD = 8
"""A trait: an earlier release may have sent its row as another event."""


def repeated_in(digests: Receipts) -> Indexes:
    """The places of the digests that come more than once."""
    native = digests.astype(np.uint64)
    ordered = np.sort(native)
    return np.flatnonzero(among(native, ordered[~run_starts(ordered)]))


def in_input_order(seen: Receipts, *first_by: Receipts) -> Indexes:
    """Sorts by these keys in turn, and then as the input has them, whichever arrived first."""
    return np.lexsort((seen["rank_low"], seen["rank_high"], *reversed(first_by)))
