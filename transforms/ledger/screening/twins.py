"""Different events with one device, time and event_id, of which Amplitude keeps only the first."""

import numpy as np

from transforms.core.arrays import run_starts
from transforms.core.receipt import Receipts, slots_of
from transforms.ledger.screening.fates import Fate, Fates
from transforms.ledger.screening.sightings import in_input_order, repeated_in
from transforms.runtime.spill import Shuffle

_OF_SIGHTING = {"twin": "u8", "rank_high": "u8", "rank_low": "u8", "ticket": "u4"}
_NUMBERED = np.dtype([*_OF_SIGHTING.items(), ("slot", "u2")])
"""`slot` is the twin's, as two events with different keys have different slots of their own."""


class Twins:
    def __init__(self) -> None:
        self._shuffle = Shuffle(_NUMBERED)

    def add(self, seen: Receipts) -> None:
        if len(at := np.flatnonzero(seen["twin"])):
            numbered = np.empty(len(at), _NUMBERED)
            for name in _OF_SIGHTING:
                numbered[name] = seen[name][at]
            numbered["slot"] = slots_of(numbered["twin"])
            self._shuffle.add(numbered)

    def settle(self, fates: Fates) -> None:
        """Changes the fates, by ticket, of the new events that Amplitude would drop."""
        for _, numbered in self._shuffle.by_slots():
            twins = numbered.take(repeated_in(numbered["twin"]))
            twins = twins.compress(fates[twins["ticket"]] <= Fate.SENT)
            is_new = fates[twins["ticket"]] == Fate.NEW
            order = in_input_order(twins, twins["twin"], is_new)
            is_dropped = ~run_starts(twins["twin"][order]) & is_new[order]
            fates[twins["ticket"][order][is_dropped]] = Fate.TWIN

    def close(self) -> None:
        self._shuffle.close()
