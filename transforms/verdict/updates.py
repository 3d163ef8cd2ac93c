"""Which users have many updates of their properties. Only they reach the tally, which is small."""

import numpy as np
from numpy.typing import NDArray

from transforms.core.arrays import places_in
from transforms.core.events import NO_EVENTS, Events
from transforms.core.hints import Hint
from transforms.core.tally import Tally

_MANY_UPDATES = 100
_USERS_FOLLOWED = 200_000


def owners_of(events: Events) -> NDArray[np.uint64]:
    """The digest of each one's user, or else of its device."""
    return np.where(events.facts["user"], events.facts["user"], events.facts["device"])


class UpdateCounts:
    def __init__(self) -> None:
        self._users = np.array([2**64 - 1], np.uint64)
        """Their digests, in order. The last is only there to end every search."""
        self._counts = np.zeros(1, np.int32)

    def add(self, events: Events, tally: Tally) -> None:
        updates = places_in(events.facts["hints"] & Hint.SETS_USER_PROPERTIES > 0)
        if not len(updates):
            return
        digests = owners_of(events)[updates]
        users, firsts, counts = np.unique(digests, return_index=True, return_counts=True)
        at = self._users.searchsorted(users)
        if (is_new := self._users[at] != users).any():
            self._users = np.insert(self._users, at[is_new], users[is_new])
            self._counts = np.insert(self._counts, at[is_new], 0)
            at += is_new.cumsum() - is_new
        before = self._counts[at]
        self._counts[at] = after = before + counts
        many = places_in(after > _MANY_UPDATES)
        untold = np.where(before > _MANY_UPDATES, counts, after)[many].tolist()
        examples = events.take(updates[firsts[many]]) if untold else NO_EVENTS
        for user, key, count in zip(*map(examples.names, ("user", "key")), untold, strict=True):
            tally.property_updates[user or key] += count
        if len(self._users) > _USERS_FOLLOWED:
            busiest = np.sort(np.argsort(self._counts[:-1])[-_USERS_FOLLOWED // 10 :])
            kept = np.append(busiest, -1)
            self._users, self._counts = self._users[kept], self._counts[kept]
