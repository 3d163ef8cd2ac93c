"""Where events wait, compressed and cut by partition, while the rest of the run is read and judged.

The local runner holds in memory all that crosses from one stage to the next. So when the whole run
is in one process, the bytes go to a temporary file, and only a reference to them crosses. The file
has no name: nobody else can open it, and it is gone however the process ends. On a cluster the
bytes themselves cross, and the runner stores them.
"""

import threading
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import apache_beam as beam
import numpy as np
from numpy.typing import NDArray

from ampfill.transforms.core.arrays import Mask
from ampfill.transforms.core.events import Events, Page, unpacked
from ampfill.transforms.core.receipts import Receipts, partitions_of
from ampfill.transforms.runtime.context import RunContext
from ampfill.transforms.runtime.spill import Spill
from ampfill.transforms.runtime.stage import StageFn

SpoolRef = bytes | Page


class Waiting(NamedTuple):
    """The events of a ref that are still to be sent."""

    ref: SpoolRef
    wanted: bytes | None = None
    """A bit for each event that is wanted, or None if all are. That saves writing them again."""

    @classmethod
    def of_some(cls, ref: SpoolRef, wanted: Mask) -> "Waiting":
        return cls(ref, None if wanted.all() else np.packbits(wanted).tobytes())


class _SharedFile:
    def __init__(self) -> None:
        self.spill = Spill()
        self.lock = threading.Lock()  # The local runner may have several worker threads.


@dataclass(frozen=True)
class Spool:
    run: RunContext
    is_in_process: bool

    def put(self, data: bytes) -> SpoolRef:
        """Store bytes, and return their reference. Raises RunStopped if the disk is full."""
        if not self.is_in_process:
            return data
        file = self.run.shared(_SharedFile)
        with file.lock:
            return file.spill.put_bytes(data)

    def read(self, ref: SpoolRef) -> bytes:
        if isinstance(ref, bytes):
            return ref
        file = self.run.shared(_SharedFile)
        with file.lock:
            return file.spill.read(ref)

    def kept(self, ref: SpoolRef, spill: Spill) -> Page:
        """Keep a ref for `again`. A partition may not fit in memory, and may be given only once."""
        return ref if isinstance(ref, Page) else spill.put_bytes(ref)

    def again(self, page: Page, spill: Spill) -> SpoolRef:
        return page if self.is_in_process else spill.read(page)

    def events(self, waiting: Waiting) -> Events:
        events = unpacked(self.read(waiting.ref))
        if waiting.wanted is None:
            return events
        bits = np.unpackbits(np.frombuffer(waiting.wanted, np.uint8), count=len(events))
        return events.at(np.flatnonzero(bits))

    def close(self) -> None:
        self.run.shared(_SharedFile).spill.close()


SlotsOf = Callable[[Receipts], NDArray[Any]]
"""A function that finds events' slots, by their receipts, their devices or their groups."""

_CHUNK_EVENTS = 600
_CHUNK_BYTES = 330_000
_LARGEST_CHUNK_BYTES = 8_000_000
_MOST_HELD_BYTES = 24_000_000


class Chunker:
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
        self._gatherer = Chunker(self._partitions, self._slots_of)

    def process(self, events: Events) -> Iterator[tuple[int, SpoolRef]]:
        # With nothing to cut apart, they are stored as a helper process compressed them.
        return self._stored(self._gatherer.add(events) if self._partitions > 1 else [(0, events)])

    def end(self) -> Iterator[tuple[int, SpoolRef]]:
        return self._stored(self._gatherer.rest())

    def _stored(self, chunks: Iterable[tuple[int, Events]]) -> Iterator[tuple[int, SpoolRef]]:
        with self.stopping_run():
            yield from [(number, self._spool.put(chunk.packed())) for number, chunk in chunks]
