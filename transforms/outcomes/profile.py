"""What `check` learns by seeing all of a partition's events, in bounded memory."""

from collections import Counter
from itertools import compress

from transforms.core.events import Events
from transforms.core.tally import MAX_NAMES, Tally, busiest

EXACT_IDS = 300_000


class Profiler:
    def __init__(self, exact_ids: int = EXACT_IDS) -> None:
        self._exact_ids = exact_ids
        self._devices: Counter[str] = Counter()
        self._users: Counter[str] = Counter()
        self._tally = Tally()

    def add(self, events: Events) -> None:
        keys, users, facts = events.names("key"), events.names("user"), events.facts
        self._devices.update(compress(keys, (facts["device"] != facts["user"]).tolist()))
        self._users.update(filter(None, users))
        if max(len(self._devices), len(self._users)) > self._exact_ids:
            self._devices = busiest(self._devices, self._exact_ids // 4)
            self._users = busiest(self._users, self._exact_ids // 4)
            self._tally.ids_are_estimated = True
        self._tally.event_bytes += int(events.sizes.sum())

    def add_to(self, tally: Tally) -> None:
        tally.devices.update(busiest(self._devices, MAX_NAMES))
        tally.users.update(busiest(self._users, MAX_NAMES))
        tally.merge(self._tally)
