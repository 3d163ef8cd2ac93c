"""Events that wait to be sent, in one first-in, first-out lane for each device.

A lane is ready, parked until the pacer's next window, or out with a request. Only a ready lane
can join a request. That keeps a device to one request at a time, and its events in order.
"""

from collections import deque
from collections.abc import Iterable
from itertools import groupby
from operator import attrgetter
from typing import NamedTuple, Protocol

from transforms.core.chunk import PAGE_EVENTS, Page
from transforms.core.records import Event
from transforms.deliver.scheduling.pacer import Pacer

_EVENT_OVERHEAD_BYTES = 400
_PAGE_OVERHEAD_BYTES = 300
_LONG_LANE_BYTES = 4_000_000
key_of = attrgetter("key")


def weight(events: list[Event]) -> int:
    """Roughly the memory that these events take."""
    return sum([len(event.body) for event in events]) + _EVENT_OVERHEAD_BYTES * len(events)


class Load(NamedTuple):
    """Events, with what would otherwise take another pass over them to find."""

    events: list[Event]
    keys: list[str]
    weight: int

    @property
    def size(self) -> int:
        """The bytes of the events, and of a comma for each."""
        return self.weight - (_EVENT_OVERHEAD_BYTES - 1) * len(self.events)


def load_of(events: list[Event]) -> Load:
    return Load(events, list(dict.fromkeys(map(key_of, events))), weight(events))


class PageStore(Protocol):
    """Keeps events out of memory. Each page is taken once."""

    size: int

    def put(self, events: list[Event]) -> list[Page]: ...

    def take(self, page: Page) -> list[Event]: ...


class _Stored(NamedTuple):
    page: Page
    user: str | None
    """Of its first event, if known. While that user may send nothing, the page stays on disk."""


class Backlog:
    def __init__(self, spill: PageStore) -> None:
        self._tails: dict[str, list[Event]] = {}
        # What comes before a lane's tail: events that were put back, and pages on disk.
        self._fronts: dict[str, deque[list[Event] | _Stored]] = {}
        self._ready: deque[str] = deque()
        self.parked: list[str] = []
        self._parked_and_spilled = 0
        self.spill = spill
        self.waiting = 0
        """How many events are not out with a request."""
        self.weight = 0
        """Of the events in memory that have not ended, including those out with a request."""

    def is_empty(self) -> bool:
        return not self._tails

    def has_ready(self) -> bool:
        return bool(self._ready)

    def ready_events(self, enough: int) -> int:
        """How many events could be taken, counting no further than needed to reach `enough`."""
        if len(self._ready) >= enough:
            return enough
        if self._fronts and not self._fronts.keys().isdisjoint(self._ready):
            return enough
        return sum(map(len, map(self._tails.__getitem__, self._ready)))

    def add(self, events: list[Event]) -> None:
        tails = self._tails
        for event in events:
            tail = tails.get(event.key)
            if tail is None:
                tails[event.key] = [event]
                self._ready.append(event.key)
            else:
                tail.append(event)
        self.waiting += len(events)
        self.weight += weight(events)
        self._parked_and_spilled = 0

    def take(self, pacer: Pacer, max_events: int, max_bytes: int) -> Load:
        """Events for one request, each lane's together. Their lanes are out until released."""
        taken: list[Event] = []
        keys = []
        ready, tails, fronts = self._ready, self._tails, self._fronts
        device_left, user_left, quota = pacer.devices.left, pacer.users.left, pacer.quota
        room, bytes_left = max_events, max_bytes + 1
        while ready and room:
            key = ready.popleft()
            allowed = device_left.get(key, quota)
            wanted = allowed if allowed < room else room
            lane = self._front(key, wanted, user_left) if key in fronts else tails[key]
            count = 0
            for event in lane:
                if count == wanted:
                    break
                user = event.user
                left = quota if user is None else user_left.get(user, quota)
                if not left:
                    break
                size = len(event.body) + 1
                if size > bytes_left and (count or taken):
                    room = count
                    break
                bytes_left -= size
                if user is not None:
                    user_left[user] = left - 1
                count += 1
            if count:
                keys.append(key)
                taken += lane[:count]
                del lane[:count]
                device_left[key] = allowed - count
                room -= count
            elif room:
                self.parked.append(key)
            else:
                ready.appendleft(key)
        self.waiting -= len(taken)
        size = max_bytes + 1 - bytes_left - len(taken)
        return Load(taken, keys, size + _EVENT_OVERHEAD_BYTES * len(taken))

    def put_back(self, events: list[Event]) -> None:
        """Return events to the front of their lanes, which are still out."""
        self.waiting += len(events)
        for key, run in groupby(events, key_of):
            self._fronts.setdefault(key, deque()).appendleft(list(run))

    def release(self, keys: Iterable[str]) -> None:
        tails, fronts = self._tails, self._fronts
        for key in keys:
            if key in fronts and not any(fronts[key]):
                del fronts[key]
            if tails[key] or key in fronts:
                self._ready.append(key)
            else:
                del tails[key]

    def unpark(self) -> None:
        # They go first, because the slowest device decides when the run ends.
        self._ready.extendleft(reversed(self.parked))
        self.parked.clear()
        self._parked_and_spilled = 0

    def spill_long_lanes(self) -> None:
        for key, tail in self._tails.items():
            if len(tail) >= 4 * PAGE_EVENTS:
                self._spill(key)

    def spill_parked_lanes(self) -> None:
        """A busy user fills memory through many short lanes, none of which may send."""
        for key in self.parked[self._parked_and_spilled :]:
            if self._tails[key]:
                self._spill(key)
        self._parked_and_spilled = len(self.parked)

    def _spill(self, key: str) -> None:
        tail = self._tails[key]
        first, *others = self.spill.put(tail)
        stored = [_Stored(first, tail[0].user), *(_Stored(page, None) for page in others)]
        self._fronts.setdefault(key, deque()).extend(stored)
        self.weight += _PAGE_OVERHEAD_BYTES * len(stored) - weight(tail)
        tail.clear()

    def _front(self, key: str, wanted: int, user_left: dict[str, int]) -> list[Event]:
        """The lane's first events as one list: `wanted` of them, if so many can go now."""
        parts = self._fronts[key]
        joined: list[Event] = []
        while parts and len(joined) < wanted:
            part = parts[0]
            if isinstance(part, _Stored):
                is_held = part.user is not None and user_left.get(part.user) == 0
                if is_held or (joined and weight(joined) > _LONG_LANE_BYTES):
                    break
                part = self.spill.take(part.page)
                self.weight += weight(part) - _PAGE_OVERHEAD_BYTES
            parts.popleft()
            joined += part
        if parts:
            if joined:
                parts.appendleft(joined)
            return joined
        del self._fronts[key]
        self._tails[key][:0] = joined
        return self._tails[key]
