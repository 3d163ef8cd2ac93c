"""Events that wait to be sent, in lanes. A lane is a queue whose later events may be on disk.

Every event enters the shared lane that its device's digest picks. A device that is throttled, over
its share or far busier than the others is then moved to a lane of its own, so that it delays
nobody. A user's devices share one, if it is the user that has to wait.

A device is out from when a request takes some of its events until they are released, and no other
request takes any meanwhile. That keeps its events in order. A lane that has given what it can
rests until one of its devices is answered, or the pacer's next window begins.

When several devices must stay in order together, their whole group counts as one device here.
"""

from collections import deque
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from ampfill.transforms.core.arrays import Digests, Indexes, is_in
from ampfill.transforms.core.events import Events, Page
from ampfill.transforms.deliver.scheduling.pacer import Pacer
from ampfill.transforms.deliver.scheduling.request import size_of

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
        """The device or user that the lane's events wait for. None if many share the lane."""
        self.devices: set[int] = set()
        """The devices that were moved to it from a shared lane."""
        self.length = 0
        self.weight = 0
        """The weight of its events that are in memory."""
        self._parts: deque[Events | Page] = deque()

    def append(self, events: Events, *, in_front: bool = False) -> None:
        if events:
            (self._parts.appendleft if in_front else self._parts.append)(events)
            self.length += len(events)
            self.weight += events.weight

    def pop(self, count: int, store: PageStore) -> list[Events]:
        """Take its first `count` events, or fewer if they are very large."""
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
        """Move to disk the events that have come since the last spill."""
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


_SORTED_AT_ONCE_BYTES = 1_500_000
_LOOKED_AHEAD = 600
_CELLS_A_LANE = 1_024
_ONE = np.int32(1)
_CROWD = 256
"""A device with this many events at the front of a shared lane is in the others' way."""
_LONG_LANE = 4_000
_MOST_SHARES = 2.5


class Backlog:
    def __init__(self, spill: PageStore, lanes: int) -> None:
        self.spill = spill
        self._arrivals: list[Events] = []
        self._shared = [Lane() for _ in range(lanes)]
        self._own: dict[int, Lane] = {}
        self._routes: dict[int, Lane] = {}
        """The lane of each device that has left its shared one."""
        self._out = np.zeros(lanes * _CELLS_A_LANE, np.int32)
        """How many events are out, by device. Those that share a cell wait for each other."""
        self._out_in_all = 0
        self._ready: dict[Lane, None] = {}
        """The lanes that can give events, in their turn. None of them is empty."""
        self._resting: dict[Lane, None] = {}
        self._just_gave: set[Lane] = set()
        self._unspilled: set[Lane] = set()
        self.waiting = 0
        """How many events are not out with a request."""
        self.weight = 0
        """The weight of the unfinished events in memory, including those out with a request."""

    def is_empty(self) -> bool:
        return not (self.waiting or self._out_in_all)

    def has_ready(self) -> bool:
        return bool(self._ready or self._arrivals)

    def has_resting(self) -> bool:
        return bool(self._resting and self.waiting)

    def held_devices(self) -> int:
        return len(self._routes)

    def ready_events(self, enough: int) -> int:
        """How many events could be taken, counting no further than needed to reach `enough`."""
        count = 0
        for lane in self._ready:
            if (count := count + lane.length) >= enough:
                return count
        return self.ready_events(enough) if self._sort_arrivals() else count

    def add(self, events: Events) -> None:
        """Take events. They are sorted into lanes only when needed, as each piece has a cost."""
        self._arrivals.append(events)
        self.waiting += len(events)
        self.weight += events.weight
        if sum(one.weight for one in self._arrivals) > _SORTED_AT_ONCE_BYTES:
            self._sort_arrivals()

    def take(self, pacer: Pacer, room: int, bytes_left: int) -> Events:
        """Take events for one request. Their devices count as out until they are released."""
        taken: list[Events] = []
        self.ready_events(room)
        bytes_left += 1  # The last event needs no comma.
        while self._ready and room:
            lanes = self._next_lanes(room, bytes_left)
            events, is_cut_short = self._take_from(lanes, pacer, room, bytes_left, bool(taken))
            taken += filter(None, [events])
            room, bytes_left = room - len(events), bytes_left - size_of(events)
            if is_cut_short:
                break
        events = Events.concat(taken)
        np.add.at(self._out, self._cells(events), _ONE)
        self._out_in_all += len(events)
        self.waiting -= len(events)
        return events

    def put_back(self, events: Events) -> None:
        """Return a request's events to the front of their lanes."""
        self.waiting += len(events)
        routed, others = self._divided(events)
        for lane, some in (*routed, *self._by_shared_lane(others)):
            lane.append(some, in_front=True)
        self.release(events)

    def release(self, events: Events) -> None:
        """Note that events are no longer out. A device is free once none of its events is."""
        np.subtract.at(self._out, self._cells(events), _ONE)
        self._out_in_all -= len(events)
        self.wake_lanes_of(events)
        for device in self._routes.keys() & events.facts["group"].tolist() if self._routes else ():
            self._wake(self._routes[device])

    def wake_lanes_of(self, events: Events) -> None:
        for number in np.flatnonzero(np.bincount(self._lane_numbers(events))).tolist():
            self._wake(self._shared[number])

    def wake_all(self) -> None:
        # They go first, because the slowest device decides when the run ends.
        slowest = [lane for lane in self._resting if lane.owner is not None and lane.length]
        self._ready = dict.fromkeys(slowest) | self._ready
        # A shared lane that has only just given its events will soon be woken by their reply.
        for lane in [one for one in self._resting if one not in self._just_gave]:
            self._wake(lane)
        self._just_gave.clear()

    def spill_own_lanes(self) -> None:
        """Spill the own lanes that are long or must wait. A shared lane soon empties by itself."""
        for lane in [
            one for one in self._unspilled if one in self._resting or one.length > _LONG_LANE
        ]:
            self._unspilled.remove(lane)
            self.weight -= lane.weight
            lane.spill(self.spill)
            self.weight += lane.weight

    def _next_lanes(self, room: int, bytes_left: int) -> list[Lane]:
        """Choose the next lane or, as it costs no more, enough shared ones to fill the room."""
        lanes = []
        for lane in self._ready:
            if lane.owner is not None or room <= 0 or lane.weight > bytes_left:
                break
            room, bytes_left = room - lane.length, bytes_left - lane.weight
            lanes.append(lane)
        return lanes or [next(iter(self._ready))]

    def _take_from(
        self, lanes: list[Lane], pacer: Pacer, room: int, bytes_left: int, has_some: bool
    ) -> tuple[Events, bool]:
        """Take what may go of the lanes' first events, and say whether the request is full."""
        lane = lanes[-1]
        is_shared = lane.owner is None
        count = room if lane.owner is None else min(room, pacer.left_for(lane.owner))
        events = self._pop(lanes, count)
        if is_shared and lane.length and self._out.take(self._cells(events)).any():
            events = Events.concat([events, self._pop([lane], _LOOKED_AHEAD)])
        is_free = self._out.take(self._cells(events)) == 0
        waits_for = pacer.holders_of(events, is_free)
        may_go = is_free & (waits_for == 0)
        counts, sizes = np.cumsum(may_go), np.cumsum(np.where(may_go, events.sizes + 1, 0))
        goes = (
            may_go & (counts <= room) & ((sizes <= bytes_left) | ((counts == 1) & (not has_some)))
        )
        going, left = events.only(goes), events.only(~goes)
        pacer.charge(going)
        if is_shared and (left or lane.length):
            self._give_own_lanes(events.facts["group"], waits_for)
            left = self._forwarded(left)
        for its_lane, some in self._by_shared_lane(left) if lanes[1:] else [(lane, left)]:
            its_lane.append(some, in_front=True)
        is_cut_short = len(going) < np.count_nonzero(may_go)
        has_more = is_shared and lane.length and not (left or len(going) == room)
        for one in lanes[:-1] if has_more or (is_cut_short and not going) else lanes:
            self._rest(one)
        if is_shared and going and not left:
            self._just_gave.update(lanes)
        return going, bool(is_cut_short)

    def _pop(self, lanes: list[Lane], count: int) -> Events:
        parts: list[Events] = []
        for lane in lanes:
            length, weight = lane.length, lane.weight
            parts += lane.pop(count, self.spill)
            count -= length - lane.length
            self.weight += lane.weight - weight
        events = Events.concat(parts)
        self.weight += events.weight
        return self._forwarded(events) if lanes[0].owner is None else events

    def _cells(self, events: Events) -> Indexes:
        return np.asarray(events.facts["group"] % len(self._out), np.intp)

    def _give_own_lanes(self, devices: Digests, waits_for: Digests) -> None:
        ordered = np.sort(devices)
        crowding = ordered[_CROWD:][ordered[_CROWD:] == ordered[:-_CROWD]]
        if not (len(crowding) or waits_for.any()):
            return
        owners = np.where(is_in(devices, crowding), devices, 0)
        owners = np.where(waits_for > 0, waits_for, owners)
        at = np.flatnonzero(owners)
        at = at[np.unique(devices[at], return_index=True)[1]]
        for device, owner in zip(devices[at].tolist(), owners[at].tolist(), strict=True):
            if owner not in self._own:
                self._own[owner] = Lane(owner)
                self._resting[self._own[owner]] = None
            self._routes[device] = self._own[owner]
            self._own[owner].devices.add(device)

    def _forwarded(self, events: Events) -> Events:
        """Move events to their devices' own lanes, and return those whose devices have none."""
        routed, others = self._divided(events)
        for lane, some in routed:
            self._append(lane, some)
            self._unspilled.add(lane)
        return others

    def _divided(self, events: Events) -> tuple[list[tuple[Lane, Events]], Events]:
        devices = events.facts["group"].tolist() if self._routes else ()
        if self._routes.keys().isdisjoint(devices):
            return [], events
        lanes = map(self._routes.get, devices)
        owners = np.array([lane.owner if lane else 0 for lane in lanes], np.uint64)
        by_owner = dict(events.by(owners))
        others = by_owner.pop(0, events[:0])
        return [(self._own[owner], some) for owner, some in by_owner.items()], others

    def _sort_arrivals(self) -> bool:
        arrivals, self._arrivals = Events.concat(self._arrivals), []
        for lane, events in self._by_shared_lane(arrivals):
            # A lane that has fallen behind must not keep the others' events in memory.
            is_behind = lane.length * len(self._shared) > _MOST_SHARES * self.waiting
            self._append(lane, events.take(np.arange(len(events))) if is_behind else events)
        return bool(arrivals)

    def _by_shared_lane(self, events: Events) -> list[tuple[Lane, Events]]:
        """Divide events among the shared lanes.

        One copy serves all, as they empty at about the same time.
        """
        if not events:
            return []
        numbers = self._lane_numbers(events)
        ordered = events.take(np.argsort(numbers, kind="stable"))
        return [(self._shared[n], run) for n, run in ordered.in_runs(np.bincount(numbers))]

    def _lane_numbers(self, events: Events) -> NDArray[np.uint16]:
        """Pick each event's lane by its digest's low bits, as the high ones pick the partition."""
        return np.asarray(events.facts["group"] % len(self._shared), np.uint16)

    def _append(self, lane: Lane, events: Events) -> None:
        lane.append(events)
        if lane not in self._resting:
            self._ready[lane] = None

    def _rest(self, lane: Lane) -> None:
        del self._ready[lane]
        if lane.owner is None or lane.length:
            self._resting[lane] = None
        else:
            del self._own[lane.owner]
            self._unspilled.discard(lane)
            for device in lane.devices:
                del self._routes[device]

    def _wake(self, lane: Lane) -> None:
        self._resting.pop(lane, None)
        if lane.length:
            self._ready[lane] = None
