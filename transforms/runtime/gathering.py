"""Cutting events into chunks of one partition each, as Beam's cost is by the element."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import apache_beam as beam
from numpy.typing import NDArray

from transforms.core.events import Events
from transforms.core.receipt import Receipts, partitions_of
from transforms.runtime.spool import Parcel, Spool
from transforms.runtime.stage import StageFn

SlotsOf = Callable[[Receipts], NDArray[Any]]
"""Places events by their facts: by their receipts, their devices or their groups."""

_CHUNK_EVENTS = 600
_CHUNK_BYTES = 330_000
_LARGEST_CHUNK_BYTES = 8_000_000
_MOST_HELD_BYTES = 24_000_000


class Gatherer:
    def __init__(self, partitions: int, slots_of: SlotsOf) -> None:
        self._partitions = partitions
        self._slots_of = slots_of
        self._most_bytes = min(partitions * _CHUNK_BYTES, _MOST_HELD_BYTES)
        self._held: list[Events] = []
        self._length = self._weight = 0

    def add(self, events: Events) -> Iterator[tuple[int, Events]]:
        self._held.append(events)
        self._length += len(events)
        self._weight += events.weight
        if self._length >= _CHUNK_EVENTS * self._partitions or self._weight > self._most_bytes:
            yield from self.rest()

    def rest(self) -> Iterator[tuple[int, Events]]:
        events, self._held, self._length, self._weight = Events.concat(self._held), [], 0, 0
        numbers = partitions_of(self._slots_of(events.facts), self._partitions)
        for partition, some in events.by(numbers) if self._partitions > 1 else [(0, events)]:
            for chunk in some.in_parts(len(some), _LARGEST_CHUNK_BYTES):
                yield partition, chunk


class SpoolFn(StageFn):
    """Events to (partition, ref), to cross a GroupByKey."""

    gives = beam.typehints.KV[int, Any]

    def __init__(self, spool: Spool, partitions: int, slots_of: SlotsOf) -> None:
        super().__init__(spool.run)
        self._spool = spool
        self._partitions = partitions
        self._slots_of = slots_of

    def begin(self) -> None:
        self._gatherer = Gatherer(self._partitions, self._slots_of)

    def process(self, events: Events) -> Iterator[tuple[int, Parcel]]:
        # With nothing to cut apart, they are stored as a helper process compressed them.
        return self._stored(self._gatherer.add(events) if self._partitions > 1 else [(0, events)])

    def end(self) -> Iterator[tuple[int, Parcel]]:
        return self._stored(self._gatherer.rest())

    def _stored(self, chunks: Iterable[tuple[int, Events]]) -> Iterator[tuple[int, Parcel]]:
        with self.stopping_run():
            yield from [(number, self._spool.put(chunk.packed())) for number, chunk in chunks]
