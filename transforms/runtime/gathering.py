"""Cutting events into chunks of one partition each, as Beam's cost is by the element."""

from collections.abc import Iterator

from transforms.core.events import Events
from transforms.core.receipt import partitions_of

_CHUNK_EVENTS = 600
_CHUNK_BYTES = 330_000
_LARGEST_CHUNK_BYTES = 8_000_000
_MOST_HELD_BYTES = 24_000_000


class Gatherer:
    def __init__(self, partitions: int, slot: str) -> None:
        """`slot` names the fact that places an event: its device's slot, or its receipt's."""
        self._partitions = partitions
        self._slot = slot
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
        events, self._held, self._length, self._weight = Events.joined(self._held), [], 0, 0
        numbers = partitions_of(events.facts[self._slot], self._partitions)
        for partition, some in events.by(numbers) if self._partitions > 1 else [(0, events)]:
            for chunk in some.in_parts(len(some), _LARGEST_CHUNK_BYTES):
                yield partition, chunk
