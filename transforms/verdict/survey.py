"""What the verdict must know about users: which devices they share, and who has many updates.

Amplitude gives an anonymous event to the last user seen on its device, and applies properties to a
user in their order of arrival. So a user's devices must stay in order together, as must a device's
users.
"""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from ampfill.transforms.core.arrays import (
    Digests,
    Indexes,
    concat_records,
    first_of_run,
    indexes_of,
    is_in,
    run_starts,
)
from ampfill.transforms.core.events import NO_EVENTS, Events, Hint
from ampfill.transforms.core.pairs import PAIR
from ampfill.transforms.core.receipts import Receipts
from ampfill.transforms.core.tally import Tally

_SEEN_AS_USER, _UNMARKED = 1, 2
"""In a pair, these stand in place of a user, and say something about the id that is its device."""


def roles_in(facts: Receipts) -> Receipts:
    """Make pairs that say which ids of a mixed column are users, and which are unmarked."""
    facts = facts.compress(facts["hints"] & Hint.HAS_ONE_ID_COLUMN > 0)
    users, is_unmarked = facts["user"], facts["hints"] & Hint.HAS_UNMARKED_ID > 0
    ids = users[users != 0], np.where(users, users, facts["device"])[is_unmarked]
    roles = np.zeros(sum(map(len, ids)), PAIR)
    roles["device"] = np.concatenate(ids)
    roles["user"] = np.repeat([_SEEN_AS_USER, _UNMARKED], list(map(len, ids)))
    return roles


def without_roles(pairs: Receipts) -> tuple[Receipts, int]:
    """Take out what `roles_in` made, and count the unmarked ids that are a user and a device."""
    ids, roles = pairs["device"], pairs["user"]
    is_role = np.isin(roles, (_SEEN_AS_USER, _UNMARKED))
    users = np.intersect1d(ids[roles == _SEEN_AS_USER], ids[roles == _UNMARKED])
    devices = ids[~is_role & (roles != ids) & is_in(ids, users)]
    return pairs.compress(~is_role), len(np.unique(devices))


def links_among(pairs: Receipts) -> tuple[Receipts, int]:
    """Of all the pairs of some devices, keep those that an event's own user does not imply.

    They are the users of each device that has another user or anonymous events. It also counts the
    devices that have both, as only their order changes whose an event is.
    """
    pairs = pairs.take(np.lexsort((pairs["user"], pairs["device"])))
    pairs = pairs.compress(run_starts(pairs["device"], pairs["user"]))
    starts = run_starts(pairs["device"])
    firsts = first_of_run(starts)
    sizes = np.bincount(firsts, minlength=len(pairs))[firsts]
    shared = int(np.sum(starts & (pairs["user"] == 0) & (sizes > 2)))
    return pairs.compress((sizes > 1) & (pairs["user"] != 0)), shared


class Groups:
    """Users who are joined by the devices that they share. A group is named by one of its users."""

    def __init__(self, links: Iterable[bytes]) -> None:
        pairs = concat_records([np.frombuffer(one, PAIR) for one in links], PAIR)
        pairs = pairs.take(np.argsort(pairs["device"]))
        self._users, users = np.unique(pairs["user"], return_inverse=True)
        starts = run_starts(pairs["device"])
        self._of_users = self._users[_roots(len(self._users), users, users[first_of_run(starts)])]
        self._devices, self._of_devices = pairs["device"][starts], self._of_users[users[starts]]

    def of(self, facts: Receipts) -> Digests:
        users, devices = facts["user"], facts["device"]
        return np.where(
            users,
            _looked_up(users, self._users, self._of_users),
            _looked_up(devices, self._devices, self._of_devices),
        )


def _looked_up(asked: Digests, known: Digests, values: Digests) -> Digests:
    """Look up the value of each digest. One that is not known stands for itself."""
    if not len(known):
        return asked
    return np.where(is_in(asked, known), values.take(known.searchsorted(asked), mode="clip"), asked)


def _roots(count: int, left: Indexes, right: Indexes) -> Indexes:
    """Find, for each of `count` nodes, the lowest node that these edges join it to."""
    roots = np.arange(count)
    while np.any((ours := roots[left]) != (theirs := roots[right])):
        np.minimum.at(roots, np.maximum(ours, theirs), np.minimum(ours, theirs))
        while not np.array_equal(roots, higher := roots[roots]):
            roots = higher
    return roots


_UPDATES_WORTH_TELLING = 100
_USERS_FOLLOWED = 200_000


def owners_of(events: Events) -> NDArray[np.uint64]:
    """Return the digest of each event's user, or else of its device."""
    return np.where(events.facts["user"], events.facts["user"], events.facts["device"])


class UpdateCounts:
    def __init__(self) -> None:
        self._users = np.array([2**64 - 1], np.uint64)
        """The sorted digests of the users. The last is only there to end every search."""
        self._counts = np.zeros(1, np.int32)

    def add(self, events: Events, tally: Tally) -> None:
        updates = indexes_of(events.facts["hints"] & Hint.SETS_USER_PROPERTIES > 0)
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
        many = indexes_of(after > _UPDATES_WORTH_TELLING)
        untold = np.where(before > _UPDATES_WORTH_TELLING, counts, after)[many].tolist()
        examples = events.take(updates[firsts[many]]) if untold else NO_EVENTS
        for user, key, count in zip(*map(examples.names, ("user", "key")), untold, strict=True):
            tally.property_updates[user or key] += count
        if len(self._users) > _USERS_FOLLOWED:
            busiest = np.sort(np.argsort(self._counts[:-1])[-_USERS_FOLLOWED // 10 :])
            kept = np.append(busiest, -1)
            self._users, self._counts = self._users[kept], self._counts[kept]
