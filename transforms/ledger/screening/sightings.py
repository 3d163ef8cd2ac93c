"""Every event that a run has seen, in bounded memory: roughly at once, and exactly at the end."""

from collections.abc import Iterator

import numpy as np

from transforms.core.arrays import Flags, run_starts
from transforms.core.events import FOR_LEDGER
from transforms.core.receipt import Receipts, occurrences_of
from transforms.ledger.screening.buckets import Buckets

NO_TICKET = 2**32 - 1
SIGHTING = np.dtype([*FOR_LEDGER.descr, ("file", "u4"), ("standing", "u1"), ("ticket", "u4")])
"""An event that waits for its fate has a ticket. Its `marks` are only those that hold it back."""

_FILTER_WORDS = 1 << 22
_SIEVE_PLACES = 1 << 22


class Sightings:
    def __init__(self, slots: range) -> None:
        self._filter = np.zeros(_FILTER_WORDS, np.uint64)
        self._awaited = np.zeros(_SIEVE_PLACES, bool)
        self._buckets = Buckets(slots, SIGHTING)

    def may_repeat(self, seen: Receipts) -> Flags:
        """A Bloom filter, which also learns these: true for each repeat, and for a few others."""
        lows = seen["low"].astype(np.uint64)
        words, one = (lows % _FILTER_WORDS).astype(np.intp), np.uint64(1)
        bits = np.bitwise_or.reduce([one << (lows >> shift & 63) for shift in (34, 40, 46, 52)])
        repeats: Flags = self._filter[words] & bits == bits
        np.bitwise_or.at(self._filter, words, bits)
        if not run_starts(np.sort(lows)).all():
            order = np.argsort(lows, kind="stable")
            repeats[order] |= ~run_starts(lows[order])
        return repeats

    def add(self, sightings: Receipts) -> None:
        for places in _sieve_places(sightings.compress(sightings["ticket"] != NO_TICKET)):
            self._awaited[places] = True
        self._buckets.add(sightings)

    def by_slots(self, only_awaited: bool) -> Iterator[tuple[range, Receipts]]:
        """Each slot's in the order of arrival. `only_awaited` may omit what decides nothing."""
        self._filter = np.zeros(0, np.uint64)
        return self._buckets.by_slots(self._may_be_awaited if only_awaited else None)

    def close(self) -> None:
        self._buckets.close()

    def _may_be_awaited(self, sightings: Receipts) -> Flags:
        by_digest, by_occurrence = _sieve_places(sightings)
        return np.asarray(self._awaited[by_digest] | self._awaited[by_occurrence])


def _sieve_places(sightings: Receipts) -> tuple[Receipts, Receipts]:
    return sightings["low"] % _SIEVE_PLACES, occurrences_of(sightings) % _SIEVE_PLACES
