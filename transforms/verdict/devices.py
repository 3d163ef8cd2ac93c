"""Which users were seen on which devices, and so which events must stay in order together.

Amplitude gives an anonymous event to the last user seen on its device, and applies properties to a
user in their order of arrival. So a user's devices belong together, as do a device's users.
"""

from collections.abc import Iterable

import numpy as np

from transforms.core.arrays import Digests, Indexes, among, first_of_run, joined, run_starts
from transforms.core.receipt import Receipts, mixed, slots_of

PAIR = np.dtype([("device", "u8"), ("user", "u8"), ("slot", "u2")])
"""A device and a user who was seen on it. The user is 0 for an anonymous event."""

_REMEMBERED_PAIRS = 1 << 20


class NewPairs:
    """Gives most pairs only once, in fixed memory."""

    def __init__(self) -> None:
        self._latest = np.zeros(_REMEMBERED_PAIRS, np.uint64)

    def among(self, facts: Receipts) -> Receipts:
        digests = facts["device"] ^ mixed(facts["user"])
        cells = (digests % _REMEMBERED_PAIRS).astype(np.intp)
        at = np.flatnonzero(self._latest[cells] != digests)
        at = at[np.unique(digests[at], return_index=True)[1]]
        self._latest[cells[at]] = digests[at]
        pairs = np.empty(len(at), PAIR)
        pairs["device"], pairs["user"] = facts["device"][at], facts["user"][at]
        pairs["slot"] = slots_of(pairs["device"])
        return pairs


def links_among(pairs: Receipts) -> tuple[Receipts, int]:
    """For all pairs of some devices, gives those that an event's own user does not imply.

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
        pairs = joined([np.frombuffer(one, PAIR) for one in links], PAIR)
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
    """One that is not known stands for itself."""
    if not len(known):
        return asked
    return np.where(among(asked, known), values.take(known.searchsorted(asked), mode="clip"), asked)


def _roots(count: int, left: Indexes, right: Indexes) -> Indexes:
    """For each of so many nodes, the lowest that these edges join it to."""
    roots = np.arange(count)
    while np.any((ours := roots[left]) != (theirs := roots[right])):
        np.minimum.at(roots, np.maximum(ours, theirs), np.minimum(ours, theirs))
        while not np.array_equal(roots, higher := roots[roots]):
            roots = higher
    return roots
