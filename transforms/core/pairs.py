"""Pairs of a device and a user who was seen on it."""

import numpy as np

from ampfill.transforms.core.receipts import Receipts, mixed, slots_of

PAIR = np.dtype([("device", "u8"), ("user", "u8"), ("slot", "u2")])
"""The digests of both, and the device's slot. The user is 0 for an anonymous event."""

_REMEMBERED_PAIRS = 1 << 20


class NewPairs:
    """Picks out the pairs that are new. Its memory is fixed, so a few come more than once."""

    def __init__(self) -> None:
        self._latest = np.zeros(_REMEMBERED_PAIRS, np.uint64)

    def among(self, facts: Receipts) -> Receipts:
        digests = facts["device"] ^ mixed(facts["user"])
        cells = (digests % _REMEMBERED_PAIRS).astype(np.intp)
        at = np.flatnonzero(self._latest[cells] != digests)
        at = at[np.unique(digests[at], return_index=True)[1]]
        self._latest[cells[at]] = digests[at]
        pairs = np.empty(len(at), PAIR)
        pairs["device"], pairs["user"] = facts["device"][at], facts["user"][at]
        pairs["slot"] = slots_of(pairs["device"])
        return pairs
