"""What `check` learns by seeing all of a partition's events, in bounded memory."""

from collections import Counter

import numpy as np
from numpy.typing import NDArray
from xxhash import xxh3_64_intdigest

from transforms.core.records import Event
from transforms.core.tally import MAX_NAMES, Tally, busiest

EXACT_EVENTS = 4_000_000
EXACT_IDS = 300_000


class Profiler:
    def __init__(self, exact_events: int = EXACT_EVENTS, exact_ids: int = EXACT_IDS) -> None:
        self._exact_events = exact_events
        self._exact_ids = exact_ids
        self._devices: Counter[str] = Counter()
        self._users: Counter[str] = Counter()
        self._latest: dict[str, tuple[int, str | None]] = {}
        self._tally = Tally()
        self._hashes: list[NDArray[np.uint64]] = []
        self._kept = 0
        self._one_in = 1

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
        self._sample(events)

    def _note_order(self, events: list[Event]) -> None:
        latest = self._latest
        for event in events:
            time, user = latest.get(event.key) or (event.time, event.user)
            if event.time >= time:
                latest[event.key] = event.time, event.user
            else:
                self._tally.out_of_order += 1
                self._tally.order_sensitive += user != event.user

    def _sample(self, events: list[Event]) -> None:
        """Sampling by the id's hash keeps all or none of the events that share it."""
        ids = [int.from_bytes(event.receipt[-8:]) for event in events]
        contents = [xxh3_64_intdigest(event.body) for event in events]
        self._hashes.append(self._sampled(np.array([ids, contents], np.uint64)))
        self._kept += self._hashes[-1].shape[1]
        if self._kept > self._exact_events and self._one_in < 2**32:
            self._one_in *= 2
            self._hashes = list(map(self._sampled, self._hashes))
            self._kept = sum(pairs.shape[1] for pairs in self._hashes)
            self._tally.repeats_are_estimated = True

    def _sampled(self, pairs: NDArray[np.uint64]) -> NDArray[np.uint64]:
        return pairs[:, pairs[0] % np.uint64(self._one_in) == 0]

    def add_to(self, tally: Tally) -> None:
        tally.devices.update(busiest(self._devices, MAX_NAMES))
        tally.users.update(busiest(self._users, MAX_NAMES))
        tally.merge(self._tally)
        if self._hashes:
            pairs = np.concatenate(self._hashes, axis=1)
            pairs = pairs[:, np.lexsort(pairs[::-1])]
            same_id, same_content = pairs[:, 1:] == pairs[:, :-1]
            tally.identical_rows += int(np.sum(same_id & same_content)) * self._one_in
            tally.shared_insert_ids += int(np.sum(same_id & ~same_content)) * self._one_in
