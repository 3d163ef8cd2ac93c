"""Every event that a run has seen, in bounded memory: roughly at once, and exactly at the end."""

from collections.abc import Iterator

import numpy as np

from transforms.core.arrays import Flags, joined, run_starts
from transforms.core.events import MARK, Page
from transforms.core.receipt import Receipts, occurrences_of
from transforms.runtime.spill import Spill

NO_TICKET = 2**32 - 1
SIGHTING = np.dtype([*MARK.descr, ("file", "u4"), ("standing", "u1"), ("ticket", "u4")])
"""An event that waits for its fate has a ticket."""
_FILTER_WORDS = 1 << 22
_SIEVE_PLACES = 1 << 22
_HELD_SIGHTINGS = 60_000
_SETTLED_AT_ONCE = 250_000
_BUCKETS = 256


class Sightings:
    def __init__(self, slots: range) -> None:
        self._edges = np.unique(np.linspace(slots.start, slots.stop, _BUCKETS + 1).astype(np.int64))
        self._filter = np.zeros(_FILTER_WORDS, np.uint64)
        self._awaited = np.zeros(_SIEVE_PLACES, bool)
        self._held: list[Receipts] = []
        self._held_count = 0
        self._spill = Spill()
        self._pages: list[list[Page]] = [[] for _ in self._edges[1:]]

    def may_repeat(self, marks: Receipts) -> Flags:
        """A Bloom filter, which also learns these: true for each repeat, and for a few others."""
        lows = marks["low"].astype(np.uint64)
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
        self._held.append(sightings)
        self._held_count += len(sightings)
        if self._held_count >= _HELD_SIGHTINGS:
            self._store()

    def by_slots(self, only_awaited: bool) -> Iterator[tuple[range, Receipts]]:
        """Each slot's in the order of arrival. `only_awaited` may omit what decides nothing."""
        self._filter = np.zeros(0, np.uint64)
        if not self._spill.size:
            yield range(self._edges[0], self._edges[-1]), joined(self._held, SIGHTING)
            return
        self._store()
        parts, start = [], self._edges[0]
        for pages, stop in zip(self._pages, self._edges[1:], strict=True):
            for page in pages:
                part = np.frombuffer(self._spill.take_bytes(page), SIGHTING)
                if only_awaited:
                    by_digest, by_occurrence = _sieve_places(part)
                    part = part.compress(self._awaited[by_digest] | self._awaited[by_occurrence])
                parts.append(part)
            if sum(map(len, parts)) >= _SETTLED_AT_ONCE or stop == self._edges[-1]:
                whole, parts = joined(parts, SIGHTING), []
                yield range(start, stop), whole
                start = stop

    def close(self) -> None:
        self._spill.close()

    def _store(self) -> None:
        held, self._held, self._held_count = joined(self._held, SIGHTING), [], 0
        held = held.take(np.argsort(held["slot"].astype(np.uint16), kind="stable"))
        cuts = held["slot"].astype(np.int64).searchsorted(self._edges[1:-1])
        for pages, part in zip(self._pages, np.split(held, cuts), strict=True):
            if len(part):
                pages.append(self._spill.put_bytes(part.tobytes()))


def _sieve_places(sightings: Receipts) -> tuple[Receipts, Receipts]:
    return sightings["low"] % _SIEVE_PLACES, occurrences_of(sightings) % _SIEVE_PLACES
