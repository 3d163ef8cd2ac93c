"""A first-in, first-out queue of events, of which the later ones may be on disk."""

from collections import deque
from typing import Protocol

from transforms.core.events import Events, Page

_PAGE_WEIGHT = 300
_MOST_LOADED_BYTES = 4_000_000


class PageStore(Protocol):
    """Keeps events out of memory. Each page is taken once."""

    size: int

    def put(self, events: Events) -> list[Page]: ...

    def take(self, page: Page) -> Events: ...


class Lane:
    def __init__(self, owner: int | None = None) -> None:
        self.owner = owner
        """The device or user that its events wait for. None for a lane that many share."""
        self.devices: set[int] = set()
        """Those that were sent to it from a shared lane."""
        self.length = 0
        self.weight = 0
        """Of what is in memory."""
        self._parts: deque[Events | Page] = deque()

    def append(self, events: Events, *, in_front: bool = False) -> None:
        if events:
            (self._parts.appendleft if in_front else self._parts.append)(events)
            self.length += len(events)
            self.weight += events.weight

    def pop(self, count: int, store: PageStore) -> list[Events]:
        """Its first events: `count` of them, unless they are very large."""
        taken: list[Events] = []
        size = 0
        while self._parts and count and (size < _MOST_LOADED_BYTES or self._is_next_in_memory()):
            part = self._parts.popleft()
            if isinstance(part, Page):
                part = store.take(part)
                self.weight += part.weight - _PAGE_WEIGHT
            if len(part) > count:
                self._parts.appendleft(part[count:])
                part = part[:count]
            taken.append(part)
            count, size = count - len(part), size + part.weight
        self.length -= sum(map(len, taken))
        self.weight -= size
        return taken

    def spill(self, store: PageStore) -> None:
        """What has come since the last time."""
        tail: deque[Events] = deque()
        while self._parts and isinstance(last := self._parts[-1], Events):
            tail.appendleft(last)
            self._parts.pop()
        events = Events.concat(tail)
        pages = store.put(events)
        self._parts.extend(pages)
        self.weight += _PAGE_WEIGHT * len(pages) - events.weight

    def _is_next_in_memory(self) -> bool:
        return isinstance(self._parts[0], Events)
