"""What `check` learns by seeing all of a partition's events, in bounded memory."""

from collections import Counter

from transforms.core.records import Event
from transforms.core.tally import MAX_NAMES, Tally, busiest

EXACT_IDS = 300_000


class Profiler:
    def __init__(self, exact_ids: int = EXACT_IDS) -> None:
        self._exact_ids = exact_ids
        self._devices: Counter[str] = Counter()
        self._users: Counter[str] = Counter()
        self._latest: dict[str, tuple[int, str | None]] = {}
        self._tally = Tally()

    def add(self, events: list[Event]) -> None:
        self._devices.update([event.key for event in events if event.key != event.user])
        self._users.update([event.user for event in events if event.user is not None])
        if max(len(self._devices), len(self._users), len(self._latest)) > self._exact_ids:
            self._devices = busiest(self._devices, self._exact_ids // 4)
            self._users = busiest(self._users, self._exact_ids // 4)
            self._latest.clear()
            self._tally.ids_are_estimated = True
        self._tally.event_bytes += sum([len(event.body) for event in events])
        self._note_order(events)

    def _note_order(self, events: list[Event]) -> None:
        latest = self._latest
        for event in events:
            time, user = latest.get(event.key) or (event.time, event.user)
            if event.time >= time:
                latest[event.key] = event.time, event.user
            else:
                self._tally.out_of_order += 1
                self._tally.order_sensitive += user != event.user

    def add_to(self, tally: Tally) -> None:
        tally.devices.update(busiest(self._devices, MAX_NAMES))
        tally.users.update(busiest(self._users, MAX_NAMES))
        tally.merge(self._tally)
