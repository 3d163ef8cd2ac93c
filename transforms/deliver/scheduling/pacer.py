"""How many more events each device and user may send in the current second.

Ids are counted in a table, by their digests, so that counting costs no object for an id. Two that
share a cell share one allowance, which can only slow them. Each window mixes the digests anew, so
they do not meet again.
"""

import math
from dataclasses import dataclass

import numpy as np

from ampfill.transforms.core.arrays import (
    Digests,
    Indexes,
    Mask,
    first_of_run,
    ranks_among_equals,
    run_starts,
)
from ampfill.transforms.core.columns import texts
from ampfill.transforms.core.events import Events
from ampfill.transforms.destinations.destination import RATE_MARGIN, Ids

_UNLIMITED = 1 << 30
_RECOVERY = 1.1
_CELL_BITS = 18
_MIXER = 0x9E3779B97F4A7C15
_ONE = np.int32(1)


@dataclass
class _Penalty:
    until: float
    share: float
    """The id's allowance once its wait is over. It grows back while the id is not throttled."""


class Allowances:
    """How many more events each id may send in this window, for either devices or users."""

    def __init__(self) -> None:
        self.penalties: dict[int, _Penalty] = {}
        self._left = np.zeros(1 << _CELL_BITS, np.int32)
        self._factor = 1

    def renew(self, now: float, quota: int) -> None:
        self._factor = self._factor * _MIXER % 2**64
        self._left.fill(quota)
        for name, penalty in list(self.penalties.items()):
            if now < penalty.until:
                self._lower(name, 0)
            elif penalty.share < min(quota, 100_000):
                self._lower(name, max(1, int(penalty.share)))
                penalty.share = max(1, penalty.share) * _RECOVERY
            else:
                del self.penalties[name]

    def left_for(self, name: int) -> int:
        return int(self._left[self._cell(name)])

    def are_spent(self, ids: Digests, wanted: Mask) -> Mask:
        """Mark each wanted event whose id's allowance is used up by the events before it."""
        cells, is_spent = self._cells(ids[wanted]), np.zeros(len(ids), bool)
        left = self._left.take(cells)
        ordered, least = np.sort(cells.astype(np.int32)), int(left.min(initial=_UNLIMITED))
        if least < len(cells) and np.any(ordered[least:] == ordered[: len(cells) - least]):
            is_spent[wanted] = ranks_among_equals(cells) >= left
        return is_spent

    def charge(self, ids: Digests) -> None:
        np.subtract.at(self._left, self._cells(ids), _ONE)

    def refund(self, ids: Digests, quota: int) -> None:
        cells = self._cells(ids)
        cells = cells[~np.isin(cells, list(map(self._cell, self.penalties)))]
        np.add.at(self._left, cells, _ONE)
        self._left[cells] = np.minimum(self._left[cells], quota)

    def limit(self, quota: int) -> None:
        np.minimum(self._left, quota, out=self._left)

    def penalise(self, name: int, until: float, share: float) -> None:
        self.penalties[name] = _Penalty(until, share)
        self._lower(name, 0)

    def _lower(self, name: int, left: int) -> None:
        self._left[self._cell(name)] = min(left, self.left_for(name))

    def _cell(self, name: int) -> int:
        return name * self._factor % 2**64 >> 64 - _CELL_BITS

    def _cells(self, ids: Digests) -> Indexes:
        return (ids * np.uint64(self._factor) >> 64 - _CELL_BITS).astype(np.intp)


class Pacer:
    def __init__(self, rate: float | None) -> None:
        self.devices = Allowances()
        self.users = Allowances()
        self.window_end = -math.inf
        self._set_rate(rate or math.inf)

    def _set_rate(self, rate: float) -> None:
        self._rate = rate
        self.quota = max(1, int(min(rate, _UNLIMITED)))
        self._window = 1.0 if math.isinf(rate) else self.quota / rate

    def advance(self, now: float) -> bool:
        """Move on to the present, and return whether a new window began."""
        if now < self.window_end:
            return False
        self.window_end = now + self._window
        self.devices.renew(now, self.quota)
        self.users.renew(now, self.quota)
        return True

    def left_for(self, name: int) -> int:
        """How many more events an id may send, as a device or as a user, whichever is less."""
        return min(self.devices.left_for(name), self.users.left_for(name))

    def holders_of(self, events: Events, wanted: Mask) -> Digests:
        """Name the device or user that each wanted event must wait for, or 0 if it may go."""
        devices, users = events.facts["device"], events.facts["user"]
        holders = np.where(self.devices.are_spent(devices, wanted), devices, 0)
        is_spent = self.users.are_spent(users, wanted & (holders == 0) & (users != 0))
        holders[is_spent] = users[is_spent]
        groups = events.facts["group"]
        if is_spent.any() or (holders.any() and np.any(groups != devices)):
            # A group's later events wait too, whatever their user or device.
            order = np.argsort(groups, kind="stable")
            latest = np.maximum.accumulate(np.where(holders[order] > 0, np.arange(len(order)), -1))
            is_behind = latest >= first_of_run(run_starts(groups[order]))
            holders[order[is_behind]] = holders[order[latest[is_behind]]]
        return holders

    def charge(self, events: Events) -> None:
        users = events.facts["user"]
        self.devices.charge(events.facts["device"])
        self.users.charge(users[users != 0])

    def throttle(self, ids: Ids, sent: Events, limit: float | None, until: float) -> None:
        """Hold these ids. Adopt a limit that is news; otherwise halve their share of a request."""
        is_news = limit is not None and limit * RATE_MARGIN < self._rate
        if limit is not None and is_news:
            self._set_rate(limit * RATE_MARGIN)
            self.devices.limit(self.quota)
            self.users.limit(self.quota)
        for allowances, names, given in (
            (self.devices, ids.devices, sent.facts["device"]),
            (self.users, ids.users, sent.facts["user"]),
        ):
            for name in texts.digests_of(texts.texts_of(list(map(str.encode, names)))):
                share = self.quota if is_news else min(int(np.sum(given == name)), self.quota) / 2
                allowances.penalise(int(name), until, share)

    def refund(self, events: Events) -> None:
        """Give back the allowance of events that failed through no fault of their ids."""
        self.devices.refund(events.facts["device"], self.quota)
        self.users.refund(events.facts["user"], self.quota)

    def held_ids(self, now: float) -> int:
        penalties = (*self.devices.penalties.values(), *self.users.penalties.values())
        return sum(now < penalty.until for penalty in penalties)
