"""The order in which a partition's events are offered for delivery."""

import heapq
from collections.abc import Iterable, Iterator
from contextlib import closing
from itertools import chain
from operator import attrgetter

from transforms.core.chunk import Chunk, in_parts
from transforms.core.records import Event
from transforms.runtime.spill import Spill

_RUN_BYTES = 160_000_000
_EVENT_OVERHEAD_BYTES = 550
_OFFERED_EVENTS = 2_000
_OFFERED_BYTES = 8_000_000
_by_time = attrgetter("order")


class AsTheyCome:
    def arrange(self, chunks: Iterable[Chunk]) -> Iterator[list[Event]]:
        yield list(chain.from_iterable(chunk.events() for chunk in chunks))


class InTimeOrder:
    def arrange(self, chunks: Iterable[Chunk]) -> Iterator[list[Event]]:
        return sorted_by_time(chunks)


def sorted_by_time(chunks: Iterable[Chunk], run_bytes: int = _RUN_BYTES) -> Iterator[list[Event]]:
    """A merge sort that keeps sorted runs on disk, as one partition may not fit in memory."""
    with closing(Spill()) as spill:
        runs = []
        held: list[Event] = []
        size = 0
        for chunk in chunks:
            events = chunk.events()
            held += events
            size += sum([len(event.body) for event in events]) + _EVENT_OVERHEAD_BYTES * len(events)
            if size > run_bytes:
                runs.append(spill.put(sorted(held, key=_by_time)))
                held, size = [], 0
        held.sort(key=_by_time)
        stored = (chain.from_iterable(map(spill.take, pages)) for pages in runs)
        merged = heapq.merge(held, *stored, key=_by_time)
        yield from in_parts(merged, _OFFERED_EVENTS, _OFFERED_BYTES)
